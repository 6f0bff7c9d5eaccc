"""What an answer assumes, in a few short sentences. Where the designs differ in an assumption, each is named."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.notes import Topic, stored_notes
from sumo_bridge.common.records import SettingsRecord
from sumo_bridge.common.settings import load_settings
from sumo_bridge.lane_choice.models import ModelKind, kind_of
from sumo_bridge.report.findings.cases import case_keys, case_label
from sumo_bridge.report.findings.finding import lower_first
from sumo_bridge.report.findings.rows import finished_runs
from sumo_bridge.results.phrases import counted, is_from_ctm, listed
from sumo_bridge.results.reader import Optimization, Run, Study
from sumo_bridge.results.validated import VALIDATION_CASE

Simulated = Run | Study | Optimization
MOST_CASES = 40  # Whose records are read.
MOST_VARIANTS = 3
MOST_NAMED = 2
CHOOSING = {
    ModelKind.NATIVE: "native is SUMO's own",
    ModelKind.BALANCING: "balancing seeks spare capacity",
    ModelKind.EXACT: "exact loads all lanes equally",
    ModelKind.LOGIT: "logit weighs speed and density",
    ModelKind.FIXED: "fixed has a set share",
    ModelKind.OWN: "one model is your own",
}


def models_of(result: Simulated) -> list[str]:
    return result.meta["models"] if isinstance(result, Study) else [result.meta["model"]]


def assumptions_in(result: Simulated) -> Iterator[str]:
    yield _evidence(result)
    choices = dict.fromkeys(CHOOSING[kind_of(model)] for model in models_of(result))
    yield f"Lane choice: {'; '.join(choices)}."
    by_case = _settings_by_case(result)
    for describe in (_demand, _friction, _persons, _toll, _capacity):
        if sentence := _for_each_case(describe, by_case):
            yield sentence


def _settings_by_case(result: Simulated) -> dict[str, SettingsRecord]:
    """The settings of each design and swept value, as its first run stored them."""
    settings = result.meta["settings"]
    if isinstance(result, Optimization) and result.complete:
        return {"the start": settings, "the best design": load_settings(settings, result.best).model_dump()}
    by_case = {}
    if isinstance(result, Study) and not result.runs.empty:
        keys = case_keys(result, but="model")
        runs = {case_label(row, keys): row["run"] for row in finished_runs(result).to_dict("records")}
        for label, name in list(runs.items())[:MOST_CASES]:
            with suppress(InputError):  # A user may delete the runs to save space.
                by_case[label] = result.run(name).meta["settings"]
    return by_case or {"": settings}


def _for_each_case(describe: Callable[[SettingsRecord], str], by_case: dict[str, SettingsRecord]) -> str:
    """The first case's sentence, and then those that differ from it. A case that has no such assumption is skipped."""
    cases_by_sentence = defaultdict(list)
    for case, settings in by_case.items():
        if sentence := describe(settings):
            cases_by_sentence[sentence].append(case)
    applies_to_all = sum(map(len, cases_by_sentence.values())) == len(by_case)
    sentences: list[str] = []
    for sentence, cases in list(cases_by_sentence.items())[:MOST_VARIANTS]:
        is_exception = describe is _capacity and not applies_to_all  # The other cases have the road as it was built.
        if sentences or is_exception:
            if len(cases) <= MOST_NAMED:
                names = listed(cases)
            else:
                names = f"{cases[0]} and {len(cases) - 1} more"
            sentence = f"With {names}: {lower_first(sentence)}"
        sentences.append(sentence)
    if len(cases_by_sentence) > MOST_VARIANTS:
        sentences.append("Other cases differ too.")
    return " ".join(sentences)


def _demand(settings: SettingsRecord) -> str:
    if shift := settings.get("demand", {}).get("carpool_shift"):
        return f"{shift * 100:g}% of the solo drivers join carpools."
    return "Demand is fixed: nobody changes mode, time or destination. That favours an open lane."


def _friction(settings: SettingsRecord) -> str:
    separation = settings["corridor"].get("separation")
    if separation == "barrier":
        return "Behind a barrier, the managed lane has a lower capacity, and ignores a queue beside it."
    if separation not in (None, "none"):
        return f"Behind a {separation}, drivers in the managed lane slow down beside a queue."
    if friction := settings["macro"].get("friction"):
        return f"In the CTM, the managed lane has a friction of {friction:g} beside a queue."
    return "The managed lane has no friction: its drivers do not slow down beside a queue."


def _persons(settings: SettingsRecord) -> str:
    occupancy = settings["occupancy"]
    carpool = f"a carpool carries {occupancy['eligible']:g} persons"
    classes = [f"a {name} {persons:g}" for name, persons in occupancy.get("by_class", {}).items()]
    other = f"any other vehicle {occupancy['ineligible']:g}"
    return f"By default, {listed([carpool, *classes, other])}."


def _toll(settings: SettingsRecord) -> str:
    policy = settings.get("policy", {})
    if all(rules.get("rule") != "toll" for rules in (policy, *policy.get("by_corridor", {}).values())):
        return ""
    return f"Drivers pay if the toll is worth their time: typically ${settings['toll']['value_of_time_h']:g} an hour."


def _capacity(settings: SettingsRecord) -> str:
    """Only what differs from the road as it was built or measured."""
    factor = settings["macro"].get("capacity_factor", 1)
    gain = settings["macro"].get("smoothing_effect")
    beyond = settings["corridor"].get("beyond_capacity_factor", 1)
    sentences = []
    if factor != 1:
        sentences.append(f"All capacities are multiplied by {factor:g}.")
    if gain:
        sentences.append(f"The GP lanes have {gain * 100:g}% more capacity beside an HOV lane.")
    if beyond != 1:
        sentences.append(f"The road beyond takes {beyond:g} times the measured flow.")
    return " ".join(sentences)


def _evidence(result: Simulated) -> str:
    is_ctm = is_from_ctm(result.meta)
    simulator = "the cell transmission model (CTM)" if is_ctm else "SUMO"
    if isinstance(result, Study):
        runs = f", {counted(len(result.meta['seeds']), 'run')} of each case"
    else:
        runs = ""
    settings = load_settings(result.meta["settings"])
    if settings.fit and settings.fit.to_detectors:
        calibration = "Calibrated to detector data."
        if any(note.topic is Topic.CALIBRATION and note.case == VALIDATION_CASE for note in stored_notes(result.meta)):
            calibration = "Calibrated to detector data, but it has not passed a validation."
    elif settings.is_calibrated and is_ctm:
        calibration = "Calibrated to SUMO, not to measured traffic."
    else:
        calibration = "Not calibrated to measured traffic."
    return f"Simulated in {simulator}{runs}. {calibration}"
