"""Notes on a search that may not have looked where the user meant it to."""

from collections.abc import Iterator

from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings, full_key
from sumo_bridge.studies.compare.designs import name_of
from sumo_bridge.studies.search.screening import Screening, Trial
from sumo_bridge.studies.search.space import ACCESS_COUNT, Space, Variable
from sumo_bridge.studies.search.verdict import ALIKE, START, gives_the_same

MOST_PROBED = 5  # Values of a list that are tried, to see whether a setting has any effect.
FIXED_DEMAND = (
    "Demand was held fixed: nobody joined or left a carpool. That favours designs that let more solo drivers into the "
    "lane. `sumo_bridge.compare` can sweep carpool_shift, to show how many new carpools would change the answer."
)
STARTING_PRICE = (
    "With pricing=speed, the setting price is only the first price of the run. To search for a fixed price, add "
    "pricing=fixed to `vary`."
)


def search_notes(
    trials: list[Trial], finalists: list[int], space: Space, screening: Screening, settings: Settings
) -> Iterator[Note]:
    if failed := [trial for trial in trials if trial.error]:
        text = f"{len(failed)} of {len(trials) - 1} designs could not run. With {name_of(failed[0].changes)}:"
        yield Note(Topic.SEARCH, f"{text} {failed[0].error}", "failed")
    keys = {full_key(key) for key in space.keys}
    if any(key.startswith(("policy.", "toll.")) for key in keys):
        yield Note(Topic.SEARCH, FIXED_DEMAND, "fixed_demand")
    if "toll.price" in keys and "toll.pricing" not in keys and settings.toll.pricing == "speed":
        yield Note(Topic.SEARCH, STARTING_PRICE, "starting_price")
    if finalists:
        best = trials[finalists[0]]
    else:
        best = next(trial for trial in trials[START + 1 :] if not trial.error)
    for variable in space.variables:
        if variable.key != ACCESS_COUNT and len(variable.values) > 1:
            yield from _variable_notes(variable, best, screening)


def _variable_notes(variable: Variable, best: Trial, screening: Screening) -> Iterator[Note]:
    key = variable.key
    ends = [variable.values[0], variable.values[-1]]
    probed = ends if variable.is_range else variable.values[:MOST_PROBED]
    probes = screening.run([best.changes | {key: value} for value in probed])
    if all(gives_the_same(best, trial, ALIKE) for trial in probes):
        text = f"The setting {key} has no effect, or almost none, on the best screened design."
        yield Note(Topic.SEARCH, f"{text} It may need another setting, or act only in SUMO.", key)
    elif variable.is_range and len(variable.values) > 2 and best.changes[key] in ends:
        text = f"The best screened design has {key}={best.changes[key]}, which is an end of the range."
        if best.changes[key]:  # No setting goes below 0.
            text += " A wider range may hold a better one."
        yield Note(Topic.SEARCH, text, "end_of_range")
