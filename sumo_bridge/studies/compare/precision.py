"""`seeds="auto"`: adds seeds to a study until its differences are known to a stated precision.

The rule looks only at the width of the confidence intervals, never at whether they contain 0. Stopping at the first
significant difference would find differences that do not exist.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.notes import Note, Topic, as_record, stored_notes
from sumo_bridge.results import folder as folders
from sumo_bridge.results.measures import MEASURES, Measure
from sumo_bridge.results.reader import Study
from sumo_bridge.studies.compare.store import amended

FIRST_SEEDS = 10  # With fewer, a spread that is small by chance would stop the study too often.
# A study tends to stop when its spread is small by chance, so ordinary 95% intervals would cover only 93 to 95%.
# Intervals at this nominal level make up for that.
NOMINAL_CONFIDENCE = 0.965


class Precision(NamedTuple):
    """The largest half-width that a 95% confidence interval may have."""

    size: float
    is_relative: bool  # A share of the baseline's mean. Otherwise it is in the unit of the measure's key.

    @classmethod
    def parse(cls, given: Any) -> "Precision":
        match = re.fullmatch(r"(\d*\.?\d+)\s*(%?)", str(given).strip())
        if not isinstance(given, str | Real) or not match or not float(match[1]):
            raise InputError(
                f"`precision` is {given!r}. Give a percentage such as 2%, or a number in the measure's unit."
            )
        size = float(match[1])
        is_relative = bool(match[2])
        half_width = size / 100 if is_relative else size
        return cls(half_width, is_relative)

    def text(self, measure: Measure, times: float = 1.0) -> str:
        size = times * self.size
        if self.is_relative:
            return f"±{100 * size:.2g}%"
        return f"±{size * measure.scale:.3g} {measure.difference_unit}"


def next_seed_count(count: int, excess: float, most: int) -> int:
    """`excess` is the widest interval over the width that is allowed. The count is unchanged if it is time to stop.

    A width falls with the square root of the count. The count at most doubles, since the spread is only an estimate.
    """
    if excess <= 1:
        return count
    return math.ceil(min(count * excess**2, 2 * count, max(most, count)))


def run_until_precise(
    run: Callable[[list[int], bool], Study], precision: Precision, most: int, out: Path, force: bool
) -> Study:
    """`run` makes or resumes the study with these seeds, and replaces what is in `out` if told to.

    Seeds that are in the folder already count toward `max_seeds`.
    """
    stored = [] if force else _stored_seeds(out)
    seeds = [*stored, *(seed for seed in range(most) if seed not in stored)]
    count = max(min(FIRST_SEEDS, most), len(stored))
    study = run(seeds[:count], force)
    while study.complete and len(study.meta["seeds"]) == count:  # Measured days may run out before the seeds.
        following = next_seed_count(count, _excess(study, precision), most)
        if following == count:
            break
        count = following
        study = run(seeds[:count], False)
    return _with_verdict(study, precision, most)


def _stored_seeds(out: Path) -> list[int]:
    with suppress(InputError):
        return folders.read_record(out / folders.STUDY)["seeds"]
    return []


def _excess(study: Study, precision: Precision) -> float:
    """Over the differences between designs, or else between models. With nothing to compare, over the means."""
    record = study.meta
    if record["designs"]:
        varied = "design"
        table = study.designs
    else:
        varied = "model"
        table = study.comparison
    rows = table if table.empty else table[table["figure"] == record["rank_by"]]
    if rows.empty:
        return 0.0
    is_mean = rows["baseline"].isna()
    means = rows[is_mean]
    differences = rows[~is_mean]
    if differences.empty:
        differences = means.assign(baseline=means[varied])
    held = [key for key in ("model", *record["sweep"]) if key != varied]
    levels = means[[*held, varied, "mean"]].rename(columns={varied: "baseline", "mean": "level"})
    rows = differences.merge(levels, on=[*held, "baseline"])
    unit = rows["level"].abs() if precision.is_relative else 1
    allowed = precision.size * unit
    worst = ((rows["high"] - rows["mean"]) / allowed).max()
    return 0.0 if pd.isna(worst) else float(worst)


def _with_verdict(study: Study, precision: Precision, most: int) -> Study:
    record = study.meta.copy()
    excess = _excess(study, precision)
    measure = MEASURES[record["rank_by"]]
    count = len(record["seeds"])
    wanted = precision.text(measure)
    reached = precision.text(measure, excess)
    record["precision"] = {"wanted": wanted, "reached": reached}
    if excess > 1 and study.complete:
        needed = f"about {math.ceil(count * excess**2):,}" if math.isfinite(excess) else "more"
        if count >= most:
            remedy = f"Repeat the command with {needed} as `max_seeds`."
        else:
            remedy = "There are no more days."
        text = (
            f"After {count} seeds, the widest 95% confidence interval is {reached}. The target was {wanted}. {remedy}"
        )
        record |= as_record([Note(Topic.PRECISION, text), *stored_notes(record)])
    return amended(study, record)
