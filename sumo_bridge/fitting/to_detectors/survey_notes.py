"""What the user of a survey should know about its fit."""

from collections.abc import Iterator

from sumo_bridge.common.errors import some
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.settings import Settings
from sumo_bridge.detectors.checks import CheckedData
from sumo_bridge.detectors.days import fitted_days
from sumo_bridge.fitting.to_detectors.corridor_fit import MeasuredCorridor
from sumo_bridge.fitting.to_detectors.diagrams import FEWEST_POINTS
from sumo_bridge.fitting.to_detectors.drivers import TunedDrivers
from sumo_bridge.fitting.to_detectors.friction import friction_note
from sumo_bridge.fitting.to_detectors.lane_choice import DEFAULT_SHARE
from sumo_bridge.fitting.to_detectors.road import CELL_LENGTH
from sumo_bridge.results import folder as folders
from sumo_bridge.results.run_notes import misfit_of
from sumo_bridge.road.corridor.model import GP, MANAGED, RampKind
from sumo_bridge.road.policy.rules import Policy
from sumo_bridge.simulation.controls.flow_limits import QUEUE_FROM_BEYOND

SLOW_ROAD = 65 / 3.6  # m/s


def survey_notes(
    data: CheckedData, corridor: MeasuredCorridor, settings: Settings, tuned: TunedDrivers
) -> Iterator[Note]:
    """`settings` are those in force on the surveyed road. What limits its predictions comes first."""
    limits = *_prediction_limits(corridor), *_models_without_vote(settings)
    others = [
        *_road_notes(data, corridor),
        *_ramp_notes(data, corridor),
        *_day_notes(data, corridor),
        *_driver_notes(corridor, settings),
        *tuned.notes(corridor.diagrams.lanes[GP]),
    ]
    yield from Policy(settings).unused_toll_notes()
    if corridor.queues.has_queue_from_beyond:
        yield QUEUE_FROM_BEYOND
    yield from (Note(Topic.CALIBRATION, text, f"survey{k}") for k, text in enumerate(limits))
    yield from (Note(Topic.FIELD, text, f"survey{k}") for k, text in enumerate(others))


def _prediction_limits(corridor: MeasuredCorridor) -> Iterator[str]:
    queues = corridor.queues
    if queues.grow_downstream():
        yield (
            "The queues grow in the driving direction, and real queues grow against it. Check the stations' "
            "order: if traffic runs the other way, give `reverse`, or leave it out."
        )
    if not corridor.diagrams.has_queue:
        yield (
            f"No station was in a queue for {FEWEST_POINTS} intervals or more. So capacity is only known to be at "
            "least the highest flow, and jam density is a default."
        )
    if len(queues.bottlenecks) and any(ramp.kind is RampKind.ON for ramp in corridor.ramps):
        yield (
            "No station sees a queue on an on-ramp, so the ramps' demand is the flow that got onto the road. If "
            "drivers wait there today, a design that relieves the merge gains more than a study shows."
        )
    reaches_first_station = queues.is_queued[corridor.days, :, 0].any(axis=1)
    if reaching := reaches_first_station.sum():
        yield (
            f"A queue reached the first station on {reaching} of the {len(corridor.days)} fitted days. Its delay "
            "further upstream was not measured, so a design that removes the queue may gain more than a study shows."
        )


def _models_without_vote(settings: Settings) -> Iterator[str]:
    models = settings.fit.models if settings.fit else {}
    for model in models:
        if misfit := misfit_of(settings, model):
            yield f"{model} will have no vote in the answer of a study: {misfit}."


def _road_notes(data: CheckedData, corridor: MeasuredCorridor) -> Iterator[str]:
    places = data.measured.places
    if close := [name for k, name in enumerate(places.names) if k not in corridor.road.stations]:
        yield f"These stations share a cell of {CELL_LENGTH} m with the one before, and are only scored: {some(close)}."
    if len(set(places.lanes[:, MANAGED]) - {0}) > 1:
        yield "The number of managed lanes changes along the road. The model has the most common one throughout."
    free = corridor.diagrams.lanes[GP].free_flow_speed
    if free < SLOW_ROAD:
        yield (
            f"The fastest traffic drove {free * 3.6:.0f} km/h, which was taken as free flow. If it was a queue "
            "throughout, the model is wrong: add hours without one."
        )


def _ramp_notes(data: CheckedData, corridor: MeasuredCorridor) -> Iterator[str]:
    listed = {ramp.name for ramp in data.ramps}
    if uncounted := [ramp.name for ramp in data.ramps if ramp.flow is None]:
        yield (
            f"These ramps have no counts, so their flows come from the stations around them: {some(uncounted)}. "
            "That is a net flow. If two of one kind lie between the same stations, the first carries it."
        )
    if added := [ramp.name for ramp in corridor.ramps if ramp.is_estimated and ramp.name not in listed]:
        yield (
            f"The stations' counts differ by more than noise at these places, so ramps were added: {some(added)}. They "
            "carry net flows. To say where the real ramps are, list them in the stations file, with the type OR or FR. "
            "If one lies next to a listed ramp, check the type and the counts of that ramp."
        )


def _day_notes(data: CheckedData, corridor: MeasuredCorridor) -> Iterator[str]:
    names = data.measured.replications
    queues = corridor.queues
    fitted = fitted_days(data.measured)
    if len(corridor.days) < len(fitted):
        yield f"Of {len(fitted)} fitted days, {len(corridor.days)} were kept for studies by day."
    if incidents := sum(record["is_incident"] for record in queues.records()):
        yield (
            f"{incidents} of the queues look like incidents. Runs and studies leave those out, and "
            f"`sumo_bridge.validate` includes them. To run the representative day with its incidents, give "
            f"{folders.INCIDENTS} as `settings`."
        )
    if hidden := [names[day] for day in sorted(corridor.days) if queues.hides_demand(day)]:
        yield (
            f"An incident's queue reached back to the first station on {some(hidden)}. The counts then show what "
            "could pass, and not the demand. So runs of such a day can have far less delay than a normal day. Compare "
            "designs on other days, or add stations upstream."
        )


def _driver_notes(corridor: MeasuredCorridor, settings: Settings) -> Iterator[str]:
    policy = settings.policy
    yield friction_note(corridor.managed_lane)
    if not settings.corridor.access and settings.corridor.access_points_m is None:
        yield "Access is taken to be continuous. If it is not, give the setting access_points_m."
    if not policy.hours and policy.rule != "open":
        yield "The lane is taken to be restricted all the time. Give `hours` if it is not."
    if corridor.shares is None:
        yield (
            "The fitted time has no whole quarter of an hour of restricted traffic, so the eligible share is a "
            f"default, {DEFAULT_SHARE:g}."
        )
    elif policy.rule == "toll":
        yield (
            "Detectors cannot tell who pays. The payers follow from the price and the values of time, and the rest of "
            "the lane's flow is taken to be carpools. Check the settings price and value_of_time_h."
        )
    else:
        yield (
            "Detectors cannot see who is eligible, so each model gets the share that gives the lane its measured flow. "
            "All of them count as carpools. If some pay a toll today, give the settings rule=toll and price. "
            f"The fit allows a share of at most {corridor.shares.high:.0%}."
        )
