"""Which uncertain assumptions a study of designs rests on, and the values that it gave them."""

from collections.abc import Iterator

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.settings import full_key
from sumo_bridge.readers.sumo_files.network import CAR_CLASSES, ORDINARY
from sumo_bridge.results import switching
from sumo_bridge.results.reader import Study
from sumo_bridge.results.switching import Assumption
from sumo_bridge.simulation.scenario.spec import read_spec
from sumo_bridge.studies.compare.designs import Design
from sumo_bridge.studies.compare.plan import Case
from sumo_bridge.studies.compare.titles import rules_in


def assumptions_of(designs: list[Design], study: Study) -> Iterator[Assumption]:
    """Those that can matter for these designs."""
    all_settings = [design.scenario.settings for design in designs]
    rules = {rule for settings in all_settings for rule in rules_in(settings)}
    favours_carpools = any(design["favours_carpools"] for design in study.meta["designs"])
    yield switching.DEMAND
    yield switching.CAPACITY
    if favours_carpools:
        yield switching.ELIGIBLE_SHARE
    if "toll" in rules:
        yield switching.VALUE_OF_TIME
    if all_settings[0].managed_lane.max_speed_difference_km_h is None:
        yield switching.FRICTION
    else:
        yield switching.MEASURED_FRICTION
    if any(limit.is_beyond for settings in all_settings for limit in settings.corridor.flow_limits):
        yield switching.QUEUE_FROM_BEYOND
    if "restricted" in rules:
        yield switching.SMOOTHING_EFFECT
    if favours_carpools:
        yield switching.CARPOOL_SHIFT


def assumed_value(assumption: Assumption, designs: list[Design], cases: list[Case], study: Study) -> float:
    """`cases` has one of each design, for one model. An assumption that sets the designs apart cannot be varied."""
    values = {_value_in(assumption, design, case, study) for design, case in zip(designs, cases, strict=True)}
    if len(values) > 1:
        raise InputError("The designs give it different values.")
    return values.pop()


def _value_in(assumption: Assumption, design: Design, case: Case, study: Study) -> float:
    if assumption is switching.DEMAND:
        return case.job.scale
    if assumption is switching.ELIGIBLE_SHARE:
        return _eligible_share(design, case, study)
    return design.scenario.settings.value_of(full_key(assumption.key))


def _eligible_share(design: Design, case: Case, study: Study) -> float:
    """As given or fitted. Otherwise it is counted in the first design's runs."""
    if case.job.files.share is not None:
        return case.job.files.share
    if design.scenario.source:
        demand = read_spec(design.scenario.source).demand
        if "eligible_share" in demand.model_fields_set:
            return demand.eligible_share
    classes = study.classes[study.classes["design"] == study.meta["designs"][0]["name"]]
    cars = classes[classes["vehicle_class"].isin(CAR_CLASSES)]
    eligible = cars.loc[cars["vehicle_class"] != ORDINARY, "vehicles"].sum()
    if not eligible:
        raise InputError("The demand has no carpools.")
    return round(eligible / cars["vehicles"].sum(), 3)
