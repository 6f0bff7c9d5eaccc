"""A study's notes: those of its runs by kind, and what only a comparison of the runs shows."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from sumo_bridge.results.reader import Run
from sumo_bridge.results.run_notes import Note, Topic, stored_notes
from sumo_bridge.study.plan import Case
from sumo_bridge.version import __version__

NATIVE = "native"
INCIDENTS = {"teleports": "teleports", "collisions": "collisions", "unfinished_veh": "unfinished trips"}


class FinishedRun(NamedTuple):
    """What is kept of a complete run."""

    case: Case
    summary: dict[str, float | None]
    notes: list[Note]
    release: str

    @classmethod
    def of(cls, case: Case, run: Run) -> "FinishedRun":
        return cls(case, run.summary, stored_notes(run.meta), run.meta["versions"]["sumo_bridge"])

    @property
    def conditions(self) -> tuple[object, ...]:
        """Equal for runs that differ only in their model."""
        return self.case.design, self.case.seed, *self.case.values.values()


def study_notes(runs: list[FinishedRun]) -> list[Note]:
    return [
        *_other_demand(runs),
        *_beyond_native(runs),
        *_same_for_every_seed(runs),
        *_other_releases(runs),
        *_gathered(runs),
    ]


def _other_demand(runs: list[FinishedRun]) -> Iterator[Note]:
    """Designs can only be set side by side if they carry the same vehicles and persons."""
    base = runs[0].case.design if runs else ""
    first = {(run.case.model, *run.conditions[1:]): run.summary for run in runs if run.case.design == base}
    for design in dict.fromkeys(run.case.design for run in runs if run.case.design != base):
        keyed = ((r.summary, (r.case.model, *r.conditions[1:])) for r in runs if r.case.design == design)
        pairs = [(own, first[key]) for own, key in keyed if key in first]
        for figure in ("vehicles", "persons"):
            counts = [(own[figure] or 0, other[figure] or 0) for own, other in pairs if other.get(figure)]
            if any(abs(own - other) > 1 for own, other in counts):
                own_mean, other_mean = (sum(side) / len(counts) for side in zip(*counts, strict=True))
                text = (
                    f"The demand differs between designs: {design} has {own_mean:,.0f} {figure} a run, and {base} has "
                    f"{other_mean:,.0f}. Their person-hours are not those of the same trips; compare trip times."
                )
                yield Note(Topic.DEMAND, text, f"design:{design}")
                break


def _beyond_native(runs: list[FinishedRun]) -> Iterator[Note]:
    """Unfinished trips count only where `native` finished all, since a fixed end leaves some under any model."""
    native = {run.conditions: run.summary for run in runs if run.case.model == NATIVE}
    paired = [run for run in runs if run.case.model != NATIVE and run.conditions in native]
    for model in dict.fromkeys(run.case.model for run in paired):
        for key, what in INCIDENTS.items():
            pairs = [(r.summary[key] or 0, native[r.conditions][key] or 0) for r in paired if r.case.model == model]
            worse = sum(own > other and (key != "unfinished_veh" or not other) for own, other in pairs)
            if worse:
                steered, unsteered = map(sum, zip(*pairs, strict=True))
                text = (
                    f"{model} has {what} that native has not, in {worse} of {len(pairs)} runs ({steered:,} against "
                    f"{unsteered:,} in all). Its figures include what they cost."
                )
                yield Note(Topic.INCIDENTS, text, f"{model}:{key}")


def _same_for_every_seed(runs: list[FinishedRun]) -> Iterator[Note]:
    by_case: dict[tuple[object, ...], list[float]] = defaultdict(list)
    for run in runs:
        if hours := run.summary.get("person_hours"):
            by_case[run.case.design, run.case.model, *run.case.values.values()].append(hours)
    repeated = [hours for hours in by_case.values() if len(hours) > 1]
    if repeated and all(len(set(hours)) == 1 for hours in repeated):
        yield Note(
            Topic.DEMAND,
            "Every seed gave the same traffic, so the intervals are 0 and any difference counts as clear. They say "
            "nothing of how days differ. To see whether a result holds, sweep demand_scale.",
            "no_spread",
        )


def _other_releases(runs: list[FinishedRun]) -> Iterator[Note]:
    if earlier := [run.release for run in runs if run.release != __version__]:
        yield Note(
            Topic.RELEASES,
            f"{len(earlier)} of {len(runs)} runs were made by sumo-bridge {' and '.join(sorted(set(earlier)))}, whose "
            f"results differ from those of {__version__}. Add `force=True` to make them again.",
        )


def _gathered(runs: list[FinishedRun]) -> Iterator[Note]:
    by_kind: dict[str, list[tuple[Case, Note]]] = defaultdict(list)
    for run in runs:
        for note in {note.kind: note for note in run.notes}.values():
            by_kind[note.kind].append((run.case, note))
    for found in by_kind.values():
        case, first = found[0]
        if len(found) == len(runs) and all(note == first for _, note in found):
            yield first
            continue
        models = ", ".join(f"{model}: {count}" for model, count in Counter(c.model for c, _ in found).items())
        design = [case.design] if any(run.case.design != case.design for run in runs) else []
        point = (f"{key}={value}" for key, value in case.values.items())
        where = ", ".join([*design, case.model, f"seed {case.seed}", *point])
        yield first._replace(text=f"In {len(found)} of {len(runs)} runs ({models}), first in {where}: {first.text}")
