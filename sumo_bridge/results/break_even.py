"""How many solo drivers would have to join carpools for a design that favours them to equal the best design.

This is the switching value of `carpool_shift`, from a study that sweeps it. The best design keeps today's demand: it is
taken at the lowest swept value.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from sumo_bridge.common.clock import DAY, seconds_in
from sumo_bridge.common.records import CarpoolLaneRecord, DesignRecord, StudyRecord
from sumo_bridge.results.measures import MEASURES, PERSON_HOURS
from sumo_bridge.results.statistics import is_repeated
from sumo_bridge.results.switching import catching_up

SHIFT_KEYS = ("carpool_shift", "demand.carpool_shift")
AFTER_POLICY = re.compile(", | with | on ")  # In a description: the access, the violators, or the corridor.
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
    """Whether carpools might form under this design that do not under the best one, on any corridor."""
    best_lanes = _carpool_lanes(best)
    return any(
        corridor not in best_lanes or _gives_more_reason(lane, best_lanes[corridor])
        for corridor, lane in _carpool_lanes(design).items()
    )


def _gives_more_reason(lane: CarpoolLaneRecord, other: CarpoolLaneRecord) -> bool:
    """New carpools would help two lanes of the same kind alike, unless one of them has longer hours.

    An HOV lane gives a reason that a lane of another kind does not. A HOT lane gives less reason than an HOV lane.
    """
    if lane["name"] == other["name"]:
        return _daily_duration(lane["hours"]) > _daily_duration(other["hours"])
    return not lane["is_tolled"]


def _daily_duration(hours: list[str]) -> int:
    """In seconds. A time that lies in two spans counts once."""
    seconds = {second % DAY for span in hours for second in seconds_in(span)}
    return len(seconds) or DAY


def _carpool_lanes(design: DesignRecord) -> dict[str, CarpoolLaneRecord]:
    """Earlier releases stored none. There, the description begins with the first corridor's rule and hours."""
    if "carpool_lanes" in design:
        return design["carpool_lanes"]
    if not favours_carpools(design):
        return {}
    policy = AFTER_POLICY.split(design["description"])[0]
    name, *hours = re.split(" during | and ", policy)
    return {"c1": {"name": name, "is_tolled": name.startswith("toll"), "hours": hours}}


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
