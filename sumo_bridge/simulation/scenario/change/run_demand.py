"""The demand that a run in SUMO gets. Some settings need it as a list of vehicles."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.road.policy.rules import Policies
from sumo_bridge.simulation.scenario.change.carpool_shift import with_carpool_shift
from sumo_bridge.simulation.scenario.change.listed_demand import ListedDemand, why_not_listable
from sumo_bridge.simulation.scenario.scenario import Scenario

# SUMO loads a short list at once, and a long one in batches (s). The first vehicles of a batch depart before
# their right is decided, but every sample of the traffic reads all that are loaded.
SHORT_LIST = 10_000
ALL_AT_ONCE = "0"
BATCH = "1800"


@contextmanager
def demand_of_run(scenario: Scenario, seed: int) -> Iterator[Scenario]:
    """The scenario after any carpool shift, from the start of the warm-up on. Its files last for the `with` block.

    A run that saves a state skips no time. One that loads a state starts at that state's time. Designs may start at
    different times, and still have the same vehicles.
    """
    with ExitStack() as stack:
        scenario = stack.enter_context(with_carpool_shift(scenario, seed))
        options = _later_begin(scenario)
        needs_rights = _needs_rights_at_departure(scenario)
        # A saved state would hold the listed vehicles. A run that resumes it would add those of the flows to them.
        may_list = not scenario.config.saves_state
        if (options or needs_rights) and may_list and not why_not_listable(scenario):
            listed = ListedDemand(scenario, seed)
            if needs_rights:
                options["route-steps"] = ALL_AT_ONCE if len(listed.vehicles) <= SHORT_LIST else BATCH
                _free_departure_lanes(scenario, listed)
            scenario = stack.enter_context(listed.as_scenario(options))
        yield scenario


def _later_begin(scenario: Scenario) -> dict[str, str]:
    """SUMO's option that skips the time before the warm-up. The control periods stay where they are."""
    settings = scenario.settings
    begin = scenario.config.begin
    warm_up = settings.measures.warm_up_s
    period = settings.control.period_s
    skipped = 0.0 if warm_up is None else StudyPeriod.of(settings).begin - warm_up - begin
    if skipped >= period:
        return {"begin": f"{begin + skipped // period * period:.3f}"}
    return {}


def _free_departure_lanes(scenario: Scenario, listed: ListedDemand) -> None:
    """A vehicle that names the managed lane may lack the right to it. It then takes the emptiest lane that it may."""
    layout = scenario.layout
    corridors = zip(layout.corridors, Policies(scenario.settings, layout), strict=True)
    lanes = {lane for corridor, policy in corridors if policy.may_bar_eligible for lane in corridor.managed_lanes}
    for vehicle in listed.vehicles:
        if "departLane" in listed.files.named_lanes(vehicle, lanes):
            vehicle.set("departLane", "free")


def _needs_rights_at_departure(scenario: Scenario) -> bool:
    policies = Policies(scenario.settings, scenario.layout)
    edges = scenario.layout.edges_with_managed_lane
    by_vehicle = {edge for edge, (corridor, _) in edges.items() if policies[corridor].is_by_vehicle}
    return not by_vehicle.isdisjoint(scenario.types.first_edges)
