"""How many solo drivers would have to join carpools for a design that favours them to equal the best design.

This is the switching value of `carpool_shift`, from a study that sweeps it. The best design keeps today's demand: it is
taken at the lowest swept value.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from sumo_bridge.common.records import DesignRecord, StudyRecord
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS
from sumo_bridge.results.statistics import is_repeated
from sumo_bridge.results.switching import catching_up

SHIFT_KEYS = ("carpool_shift", "demand.carpool_shift")
COLUMNS = ("design", "baseline", "model", "figure", "seeds", "carpool_shift", "low", "high")


def swept_key(record: StudyRecord, spellings: Iterable[str]) -> str | None:
    """The spelling under which a study sweeps a setting, if it has several values."""
    return next((key for key in spellings if len(record["sweep"].get(key, ())) > 1), None)


def swept_shift(record: StudyRecord) -> str | None:
    return swept_key(record, SHIFT_KEYS)


def favours_carpools(design: DesignRecord) -> bool:
    """Earlier releases stored only the description."""
    return design.get("favours_carpools", not design["description"].startswith("open to all"))


def attracts_more_carpools(design: DesignRecord, best: DesignRecord) -> bool:
    """Whether carpools might form under this design that do not under the best one.

    They would help two designs with the same rule alike. A HOT lane gives less reason to carpool than an HOV lane does,
    and a lane with hours less than the same lane all day.
    """
    rule, hours = _rule_of(design)
    best_rule, best_hours = _rule_of(best)
    if rule == best_rule:
        return favours_carpools(design) and bool(best_hours) and hours != best_hours
    if rule.startswith("toll") and favours_carpools(best):
        return False
    return favours_carpools(design)


def _rule_of(design: DesignRecord) -> tuple[str, str]:
    """With its hours, if it has any. A description begins with those; access and metering follow them."""
    rule, _, hours = design["description"].partition(", ")[0].partition(" during ")
    return rule, hours


def break_even_table(runs: pd.DataFrame, record: StudyRecord) -> pd.DataFrame:
    """A row for each such design that is behind at the lowest shift. A shift is inf if it lies beyond the sweep."""
    shift = swept_shift(record)
    rows = []
    others = [key for key in record["sweep"] if key not in SHIFT_KEYS]
    if shift and record.get("designs") and not runs.empty:
        for _, case in runs.groupby(["model", *others], sort=False):
            rows += [[*case.iloc[0][others], *row] for row in _rows(case, record, shift)]
    return pd.DataFrame(rows, columns=[*others, *COLUMNS])


def _rows(case: pd.DataFrame, record: StudyRecord, shift: str) -> Iterator[list[Any]]:
    """For one model, at one value of each other swept key."""
    key = record.get("rank_by", PERSON_HOURS)
    sign = -1 if MEASURES[key].more_is_better else 1  # A lower cost is better.
    costs = case.assign(cost=sign * case[key].astype(float))
    by_seed = costs.pivot(index="seed", columns=["design", shift], values="cost")
    if case.groupby(["design", shift])[PERSON_HOURS].agg(is_repeated).all():
        by_seed = by_seed.iloc[:1]
    today = by_seed.xs(case[shift].min(), axis=1, level=shift).dropna(axis=1, how="all")
    if today.empty:
        return
    best = today.mean().idxmin()
    designs = {design["name"]: design for design in record["designs"]}
    for design, candidate in designs.items():
        if design not in today or not attracts_more_carpools(candidate, designs[best]):
            continue
        behind = by_seed[design].sort_index(axis=1).sub(today[best], axis=0).dropna()
        if len(behind) and behind.iloc[:, 0].mean() > 0:
            shifts = catching_up(behind.columns.to_numpy(float), behind.to_numpy())
            yield [design, best, case["model"].iloc[0], key, len(behind), *shifts]
