"""Each step of a survey alone, on small observations whose right answer can be worked out by hand.

The road has four stations, 1 km apart, with two GP lanes and one managed lane. A day has 24 intervals of 5 minutes.
"""

from types import SimpleNamespace

import numpy as np
import pytest

from sumo_bridge.detectors.ramps import ListedRamp
from sumo_bridge.fitting.to_detectors.bottlenecks import Queues
from sumo_bridge.fitting.to_detectors.demand import flows_to_fit, flows_to_forecast
from sumo_bridge.fitting.to_detectors.diagrams import fit_diagrams
from sumo_bridge.fitting.to_detectors.ramps import find_ramps
from sumo_bridge.fitting.to_detectors.road import SurveyedRoad
from sumo_bridge.fitting.to_sumo.traffic import _follows_merge
from sumo_bridge.results.observations import Observations, Places
from sumo_bridge.road.corridor.model import GP, MANAGED, RampKind

POSITIONS = np.array([500.0, 1500.0, 2500.0, 3500.0])
INTERVALS = 24
WIDTH = 300.0
FREE_SPEED = 30.0
FREE_SPEEDS = np.full(len(POSITIONS), FREE_SPEED)
MANAGED_FLOW = 600.0  # veh/h
PEAK = slice(8, 16)  # From 07:40 to 08:20.


class Traffic:
    """Steady free flow, for a test to change. The GP lanes' veh/h and m/s are [day, interval, station]."""

    def __init__(self, gp_flow=3000.0, days=1):
        self.flow = np.full((days, INTERVALS, len(POSITIONS)), gp_flow)
        self.speed = np.full(self.flow.shape, FREE_SPEED)

    def add_queue(self, stations, discharge, days=slice(None), during=PEAK):
        self.flow[days, during] = discharge
        self.speed[days, during, stations] = 10.0
        return self

    def observed(self):
        flow = np.stack([self.flow, np.full_like(self.flow, MANAGED_FLOW)], axis=-1) / 3600
        speed = np.stack([self.speed, np.full_like(self.speed, FREE_SPEED)], axis=-1)
        places = Places.of_stations(list("ABCD"), POSITIONS, np.tile([2, 1], (len(POSITIONS), 1)))
        days = [f"day {number + 1}" for number in range(len(flow))]
        return Observations(flow, flow / speed, speed, days, 7 * 3600 + WIDTH * np.arange(INTERVALS), WIDTH, places)

    def road(self):
        return SurveyedRoad.of(self.observed(), [])

    def ramps(self, *listed):
        return find_ramps(self.road(), list(listed), [0])

    def queues(self):
        return Queues(self.road(), FREE_SPEEDS, list(range(len(self.flow))))

    def flows(self):
        return flows_to_fit(self.road(), self.ramps(), 0, self.queues().is_queued[0])


def with_step(change):
    """Stations C and D count this many veh/h more than A and B."""
    traffic = Traffic()
    traffic.flow[..., 2:] += change
    return traffic


def test_a_difference_within_the_error_of_the_counts_is_no_ramp():
    assert with_step(100).ramps() == []  # That is under 3% of the flow.


@pytest.mark.parametrize(("change", "kind"), [(600, RampKind.ON), (-600, RampKind.OFF)])
def test_a_lasting_difference_is_a_ramp_halfway_between_its_stations(change, kind):
    (ramp,) = with_step(change).ramps()
    assert (ramp.kind, ramp.boundary, ramp.is_estimated) == (kind, 2000, True)


def test_a_difference_of_ten_minutes_is_no_ramp():
    traffic = Traffic()
    traffic.flow[:, 10:12, 2:] += 600
    assert traffic.ramps() == []


def test_a_gap_that_first_gains_and_then_loses_traffic_has_both_ramps():
    traffic = with_step(600)
    traffic.flow[:, 12:, 2:] -= 1200
    assert [ramp.kind for ramp in traffic.ramps()] == [RampKind.OFF, RampKind.ON]


@pytest.mark.parametrize("counts", [np.full((1, INTERVALS), 600 / 3600), None])
def test_a_listed_ramp_that_explains_the_difference_is_the_only_one(counts):
    (ramp,) = with_step(600).ramps(ListedRamp("Main St", RampKind.ON, 1800.0, counts))
    assert (ramp.name, ramp.boundary, ramp.is_estimated) == ("Main St", 1750, counts is None)


def test_a_bottleneck_lies_after_the_last_slow_station():
    (record,) = Traffic(4000.0).add_queue([0, 1], discharge=3600).queues().records()
    assert record == {
        "station": "B",
        "position_m": 2000,
        "first": "07:40",
        "minutes": 40,
        "flow_veh_h": 3600 + MANAGED_FLOW,
        "is_beyond": False,
        "is_incident": False,
        "days": ["day 1"],
    }


def test_a_bottleneck_has_its_discharge_rate_and_its_drop():
    (discharge,), (drop,) = Traffic(4000.0).add_queue([1], discharge=3600).queues().capacities(0)
    assert 3600 * discharge == pytest.approx([1800, 1800])
    assert 0.07 < drop <= 0.1  # From 4,000 to 3,600 veh/h. The flow before the queue is smoothed into its start.


def test_on_a_day_without_its_queue_a_bottleneck_has_the_usual_rate():
    (discharge,), (drop,) = Traffic(days=2).add_queue([1], discharge=3600, days=0).queues().capacities(1)
    assert (3600 * discharge[GP], drop) == pytest.approx((1800, 0))


def test_a_passing_wave_and_slow_light_traffic_are_no_bottlenecks():
    assert list(Traffic().add_queue([1], discharge=3000, during=slice(8, 10)).queues().records()) == []
    assert not Traffic(1000.0).add_queue([1], discharge=1000).queues().is_queued.any()  # It has 14 veh/km in a lane.


def test_a_queue_that_discharges_far_less_than_usual_is_an_incident():
    traffic = Traffic(4000.0, days=2).add_queue([1], discharge=3600).add_queue([1], discharge=2000, days=1)
    assert [(record["days"], record["is_incident"]) for record in traffic.queues().records()] == [
        (["day 1"], False),
        (["day 2"], True),
    ]


def test_a_queue_on_one_day_of_four_is_an_incident():
    (record,) = Traffic(4000.0, days=4).add_queue([1], discharge=3600, days=2).queues().records()
    assert (record["days"], record["is_incident"]) == (["day 3"], True)


def test_a_queue_at_the_last_station_limits_the_road_beyond():
    traffic = Traffic(4000.0).add_queue([2, 3], discharge=3600)
    queues = traffic.queues()
    (limit,) = queues.boundary_limits(0, traffic.observed().total_flow[0, :, -1])
    assert len(queues.bottlenecks) == 0
    assert limit["flow_veh_h"] == [4600, 4200, 4600]
    assert limit["time_s"][1:3] == [7 * 3600 + 8 * WIDTH, 7 * 3600 + 16 * WIDTH]


def test_the_diagram_is_the_triangle_that_the_points_lie_on():
    """Its capacity is 10% over the highest flow, 2,000 veh/h in a lane. Its jam density is 140 veh/km."""
    capacity = 2200 / 3600
    wave_speed = capacity / (0.14 - capacity / FREE_SPEED)
    queued_flow = 1500 / 3600
    traffic = Traffic(4000.0).add_queue([1], discharge=2 * 1500)
    traffic.speed[:, PEAK, 1] = queued_flow / (0.14 - queued_flow / wave_speed)
    diagrams = fit_diagrams(traffic.observed())
    assert diagrams.has_queue
    assert diagrams.lanes[GP] == pytest.approx((FREE_SPEED, FREE_SPEED, capacity, 0.14), rel=1e-3)
    assert diagrams.lanes[MANAGED] == pytest.approx(diagrams.lanes[GP])


def test_a_road_without_a_queue_is_not_limited_to_the_flow_that_it_had():
    diagrams = fit_diagrams(Traffic(2000.0).observed())
    assert not diagrams.has_queue
    assert 3600 * diagrams.lanes[GP].capacity >= 1800


def test_a_station_that_is_always_slower_has_its_own_free_flow_speed():
    traffic = Traffic()
    traffic.speed[..., 1] = 20.0
    diagrams = fit_diagrams(traffic.observed())
    assert diagrams.free_flow_speeds == pytest.approx([30, 20, 30, 30])
    assert not diagrams.has_queue


def test_an_on_ramp_carries_the_difference_of_the_counts():
    entering = with_step(600).flows().demand.entering
    assert 3600 * entering == pytest.approx(np.tile([3600, 600], (INTERVALS + 1, 1)))


def test_an_off_ramp_takes_its_share_of_the_traffic():
    traffic = with_step(-900)
    demand = traffic.flows().demand
    assert demand.leaving[:, 1] == pytest.approx(900 / 3600)
    assert demand.counts(traffic.ramps()).iloc[-1].tolist() == ["08:55", "09:00", 3600, 900]


def test_the_demand_begins_early_enough_to_fill_the_road():
    """The 4 km take 133 s. One and a half times that is 4 minutes, rounded up."""
    assert Traffic().flows().demand.bounds[:2].tolist() == [7 * 3600 - 240, 7 * 3600]


def test_the_demand_includes_the_vehicles_that_a_queue_stores():
    """The GP lanes get 3,600 veh/h, and 3,480 pass station B. So its kilometre gains 10 vehicles in each interval."""
    traffic = Traffic(3480.0)
    traffic.flow[..., 0] = 3600
    traffic.flow[..., 1] = 3540
    density = 0.04 + 0.01 * np.arange(INTERVALS)
    traffic.speed[..., 1] = 3540 / 3600 / density
    flows = traffic.flows()
    assert traffic.ramps() == []
    assert 3600 * flows.demand.entering[:, 0] == pytest.approx(3600 + MANAGED_FLOW)
    assert 3600 * flows.passing[:, -1] == pytest.approx(3480 + MANAGED_FLOW)


def test_a_forecast_takes_nothing_from_the_measured_speeds():
    traffic = Traffic()
    traffic.speed[:, PEAK, 1] = 10.0
    demand = flows_to_forecast(traffic.road(), [], 0, FREE_SPEEDS).demand
    assert 3600 * demand.entering[:, 0] == pytest.approx(3000 + MANAGED_FLOW)


@pytest.mark.parametrize(
    ("gp_lanes", "ramps", "cell", "follows"),
    [
        ([2, 3, 2, 2], {1: RampKind.ON}, 2, True),
        ([2, 3, 2, 2], {1: RampKind.ON}, 1, False),  # The acceleration lane itself.
        ([2, 3, 2, 2], {1: RampKind.ON}, 0, False),
        ([2, 3, 2, 2], {2: RampKind.OFF}, 2, False),  # The lane before it led to an exit.
        ([2, 3, 2, 2], {1: RampKind.ON, 3: RampKind.OFF}, 2, False),  # A ramp is at its end.
        ([3, 4, 3, 2], {1: RampKind.ON}, 2, False),  # A lane ends with it.
    ],
)
def test_which_cell_follows_a_merge(gp_lanes, ramps, cell, follows):
    """`ramps` are by the cell boundary at which they lie."""
    corridor = SimpleNamespace(
        cells=[SimpleNamespace(lanes=(lanes, 1)) for lanes in gp_lanes],
        ramps=[SimpleNamespace(position=250 * boundary, kind=kind, group=GP) for boundary, kind in ramps.items()],
        boundary_at=lambda position: position // 250,
    )
    assert _follows_merge(corridor, cell, GP) is follows
