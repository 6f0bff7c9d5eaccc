"""Checks on every run. They produce the notes that a user should read before using the performance measures."""

from collections.abc import Iterator
from pathlib import Path

from sumo_bridge.common.errors import some
from sumo_bridge.common.modes import MPH, Simulator
from sumo_bridge.common.notes import Note, Topic
from sumo_bridge.common.records import Summary
from sumo_bridge.common.settings import Fit, Settings
from sumo_bridge.lane_choice.models import ModelKind, kind_of
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand, Feature
from sumo_bridge.results.phrases import plural
from sumo_bridge.results.thresholds import VEHICLE_HOURS_ERRORS
from sumo_bridge.results.totals import CorridorTotals, ShareErrors, SteeringTotals
from sumo_bridge.results.trip_notes import MANY_WAITING
from sumo_bridge.road.corridor.model import MANAGED, Layout

LARGE_SHARE_ERROR = 0.05  # Differences between models are often no larger.
ROUNDING = 2.0  # Vehicles per interface. Rounding to whole vehicles and the dead band can cause this error.
GROSS_SHARE_ERROR = 0.15  # The limit used instead if the error is within ROUNDING, as with very few vehicles.
# Share of all vehicles. Above it, incomplete trips bias the means by more than a typical difference between models.
MANY = 0.05
LONG_BACKLOG = 200  # Vehicles that wait to enter at one time. They would fill about 1 km of three lanes.
BACKLOG = "backlog"
OUTSIDE_THE_ROAD = (
    "Their wait counts in the trip times. But a real queue there would block other traffic, and drivers would avoid "
    "it, so the size of that delay is uncertain."
)
IMPLAUSIBLE_LEAD = 20 * MPH  # On three measured roads, the managed lane's median lead over a queue was 1 to 16 mph.
OFTEN_BESIDE_QUEUE = 0.03  # A share of the distance driven in the managed lane.
FAR_MORE = 2.0  # Forced lane changes get a note above this multiple of those that the splits need, ...
FEW_CHANGES = 50  # ... plus this number.


def is_long_backlog(backlog: float, vehicles: float) -> bool:
    """Whether the queue outside the road is long in itself, or holds a large share of a small run's vehicles."""
    return backlog >= LONG_BACKLOG or backlog >= max(MANY_WAITING, MANY * vehicles)


def summary_notes(summary: Summary) -> Iterator[Note]:
    if teleports := summary["teleports"]:
        yield Note(
            Topic.TELEPORTS,
            f"SUMO made {teleports:,} {plural(teleports, 'teleport')} of vehicles that were stuck or had collided. "
            "They block lanes before and skip road after, so trip times are off.",
        )
    if collisions := summary["collisions"]:
        yield Note(Topic.COLLISIONS, f"SUMO counted {collisions:,} {plural(collisions, 'collision')}.")
    vehicles = summary["vehicles"] or 0
    backlog = summary["backlog_veh"] or 0
    if is_long_backlog(backlog, vehicles):
        yield Note(Topic.WAITING, f"Up to {backlog:,} vehicles waited outside the road. {OUTSIDE_THE_ROAD}", BACKLOG)
    cut_short = {
        Topic.UNFINISHED: ("unfinished_veh", "did not finish, and each counts with its time so far"),
        Topic.WAITING: ("never_entered_veh", "still waited to enter at the end, and each counts with that wait alone"),
        Topic.DISCARDED: ("discarded_veh", "got discarded under max-depart-delay, and each counts with that delay"),
    }
    for topic, (key, what) in cut_short.items():
        count = summary[key] or 0
        if count > MANY * vehicles:
            yield Note(topic, f"{count:,} of {vehicles:,} vehicles {what}. So the trip times are too short.")


def only_in_ctm_note(settings: Settings) -> Iterator[Note]:
    """For a run in SUMO, whose capacities come from its drivers."""
    if settings.macro.capacity_factor != 1 or settings.macro.smoothing_effect:
        text = "The settings capacity_factor and smoothing_effect act only in the cell transmission model, not in SUMO."
        yield Note(Topic.POLICY, text, "only_in_ctm")


def dropped_note(count: int) -> Note:
    return Note(
        Topic.DROPPED,
        f"{count:,} {plural(count, 'vehicle was', 'vehicles were')} loaded and then dropped before entering. Such "
        "vehicles are in no performance measure. SUMO does that to a departure that it can never make, such as a "
        "departSpeed too high for the lane. A vaporizer or a script can remove them too.",
    )


def not_kept_out_note(demand: DeclaredDemand, layout: Layout) -> Iterator[Note]:
    """Yield a note if eligibility is by type, and the managed lane allows the class of another type."""
    allowed = {name for name in demand.used_types if demand.classes.get(name) in layout.eligible_classes}
    others = sorted(allowed - layout.eligible_types)
    if layout.eligible_types and others:
        yield Note(
            Topic.POLICY,
            f"The types {some(others)} are not eligible, but the managed lane allows their class. So SUMO does not "
            "keep them out, though the cell transmission model does. Give the eligible types a vClass of their own.",
            "not_kept_out",
        )


def share_error_note(shares: ShareErrors) -> Iterator[Note]:
    """Yield a note if the mean share error is large.

    The error is larger in runs of a few minutes, because the smoothed demands lag behind the first traffic.
    """
    error = shares.mean_error()
    if error is None:
        return
    errors = shares.errors()  # By interface.
    beyond_rounding = error * shares.passages / len(errors) > ROUNDING
    limit = LARGE_SHARE_ERROR if beyond_rounding else GROSS_SHARE_ERROR
    if error > limit:
        worst = max(errors, key=errors.__getitem__)
        yield Note(
            Topic.SHARE_ERROR,
            f"The share error is {error:.2f}, and {errors[worst]:.2f} at {worst}: drivers did not end up in the "
            "managed lane as the model asked. So the results are for a slightly different lane use than the model's.",
        )


def forced_changes_note(steering: SteeringTotals, is_net: bool) -> Iterator[Note]:
    if steering.forced > FAR_MORE * steering.needed + FEW_CHANGES:
        if is_net:
            fix = "A higher dead_band_veh or smoothing_s asks for fewer"
        else:
            fix = "With exchange=net they cancel"
        yield Note(
            Topic.FORCED_CHANGES,
            f"Steering forced {steering.forced:,} lane changes between the lane groups, but the splits need only "
            f"{steering.needed:,.0f}. The rest went in opposite directions, and may have slowed the traffic. {fix}.",
        )


def passing_speed_note(totals: CorridorTotals) -> Iterator[Note]:
    """For a run without a separation: yield a note if the managed lane passed a queue faster than real lanes do."""
    lead = totals.lead_over_queue
    is_often_beside_queue = lead.whole > OFTEN_BESIDE_QUEUE * totals.distance[MANAGED]
    speed = lead.value or 0
    if is_often_beside_queue and speed > IMPLAUSIBLE_LEAD:
        yield Note(
            Topic.FRICTION,
            f"Beside queues, the managed lane drove {speed * 3.6:.0f} km/h ({speed / MPH:.0f} mph) faster than the GP "
            "lanes. Real drivers slow down there (friction), so the lane's speed and time savings are probably too "
            "high. Set corridor.separation to line, buffer or barrier.",
        )


def foreign_calibration_note(fit: Fit | None, layout: Layout, scenario: str) -> Iterator[Note]:
    """Yield a note if the calibration is for another road."""
    if fit is None or not _is_of_another_road(fit, layout, scenario):
        return
    if fit.models:
        text = "This is another design of the surveyed road. Its bottlenecks keep their measured capacity per lane."
        yield Note(Topic.ROAD, text, "foreign")
        return
    is_design = fit.scenario == scenario or fit.to_detectors
    if is_design:
        other = "another design of this road"
    else:
        other = f"another scenario, '{fit.scenario}'"
    if fit.to_detectors:
        advice = (
            "Its flow limits hold the measured bottlenecks whatever the number of lanes, so an added lane gains "
            "almost nothing. Survey the road again, and its bottlenecks will follow the lanes."
        )
    else:
        advice = (
            "Its capacities, bottlenecks and coefficients may not hold on this road: `sumo_bridge.calibrate` "
            "fits them to it."
        )
    yield Note(Topic.CALIBRATION, f"The calibration was fitted to {other}. {advice}", "foreign")


def _is_of_another_road(fit: Fit, layout: Layout, scenario: str) -> bool:
    """A calibration file without the road's signature is matched by the scenario's name, if it has one."""
    if fit.road:
        return fit.road != layout.signature
    return bool(fit.scenario) and Path(fit.scenario).stem != Path(scenario).stem


def misfit_of(settings: Settings, model: str) -> str | None:
    """Why a model's results on a surveyed road are not those of the measured road. None if they are."""
    if not settings.fit or not settings.fit.models:
        return None
    fitted = settings.fit_of(model)
    if fitted is None:
        return "it was not fitted to this road"
    error = fitted.vehicle_hours_error
    if abs(error) > (settings.thresholds.vehicle_hours_error or VEHICLE_HOURS_ERRORS[Simulator.MACRO]):
        direction = "more" if error > 0 else "fewer"
        return f"it gives today's road {abs(error):.1%} {direction} vehicle-hours than were measured"
    return None


def other_model_note(settings: Settings, model: str) -> Iterator[Note]:
    """Yield a note if a corridor from detectors runs under a lane choice model that does not reproduce them."""
    fit = settings.fit
    if misfit := misfit_of(settings, model):
        can_be_fitted = kind_of(model) is not ModelKind.NATIVE and not settings.fit_of(model)
        if can_be_fitted:
            advice = " To fit it, name it as a model when you run `sumo_bridge.survey`."
        else:
            advice = ""
        yield Note(
            Topic.CALIBRATION,
            f"Under {model}, the queues may be far from the measured ones: {misfit}.{advice}",
            f"misfit:{model}",
        )
    elif fit and fit.to_detectors and not fit.models and fit.model and model != fit.model:
        yield Note(
            Topic.CALIBRATION,
            f"The corridor's bottlenecks and eligible share were fitted under {fit.model}. Another lane choice model "
            "uses the managed lane differently, so the queues may be far from the measured ones. Check that with "
            "`sumo_bridge.validate`.",
            "other_model",
        )


def unpaired_demand_note(demand: DeclaredDemand) -> Iterator[Note]:
    """Yield a note if runs with the same seed may get different demand.

    SUMO makes these random choices with one random number stream, in an order that depends on the traffic.
    """
    features = demand.features
    draws_routes_at_random_times = Feature.ROUTE_DRAWS in features and Feature.RANDOM_DEPARTURES in features
    causes = {
        "flows draw routes from a distribution while departures are random": draws_routes_at_random_times,
        "rerouters draw routes as vehicles pass": Feature.RANDOM_DESTINATIONS in features,
        "calibrators add, remove or retype vehicles": Feature.CALIBRATED_DEMAND in features,
    }
    if present := [cause for cause, applies in causes.items() if applies]:
        yield Note(
            Topic.DEMAND,
            f"With one seed, models do not face the very same vehicles and destinations here: {' and '.join(present)}. "
            "That adds noise to differences that are paired by seed.",
        )
