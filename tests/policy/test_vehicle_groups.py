"""The table of vehicle groups, against the rules as the manual states them."""

import pytest

from sumo_bridge.common.settings import load_settings
from sumo_bridge.readers.sumo_files.demand import DeclaredDemand
from sumo_bridge.road.policy.occupancy import KnownPersons, Occupancies, drawn, persons_per_vehicle
from sumo_bridge.road.policy.vehicle_groups import Right, group_of, right_to_lane

NO_TRUCKS = {"passenger", "hov", "bus"}  # The classes that may use the GP lane beside the managed lane.
NONE, FREE, TOLL = Right.NONE, Right.FREE, Right.TOLL


def shares(settings, vehicle_class, is_eligible=True, known=None):
    table = Occupancies(load_settings(settings), DeclaredDemand(type_mixes={"mix": [("own", 1.0)]}))
    return table.shares(table.of_type("own", vehicle_class), is_eligible, known)


def groups(settings, vehicle_class, is_eligible):
    """Those of one vehicle type, on a road with one corridor."""
    given, occupancies = load_settings(settings), shares(settings, vehicle_class, is_eligible)
    return [group_of(given.policy, given.toll, vehicle_class, own, is_eligible) for own in occupancies]


@pytest.mark.parametrize(
    ("settings", "is_open", "car", "truck", "carpools", "bus"),
    [
        ({}, False, NONE, NONE, [FREE], FREE),
        ({}, True, FREE, NONE, [FREE], FREE),
        ({"min_occupancy": 3}, False, NONE, NONE, [NONE, FREE], FREE),
        ({"min_occupancy": 4}, False, NONE, NONE, [NONE, NONE], FREE),
        ({"min_occupancy": 3}, True, FREE, NONE, [FREE, FREE], FREE),
        ({"rule": "toll"}, False, TOLL, NONE, [FREE], FREE),
        ({"rule": "toll"}, True, FREE, NONE, [FREE], FREE),
        ({"rule": "toll", "min_occupancy": 3}, False, TOLL, NONE, [TOLL, FREE], FREE),
        ({"rule": "toll", "carpool_price_share": 0.5}, False, TOLL, NONE, [TOLL], FREE),
        ({"rule": "toll", "price_factor_by_class": "passenger=0,bus=2"}, False, Right.EXEMPT, NONE, [FREE], TOLL),
        ({"min_occupancy": 3, "by_class": "{hov=3, bus=1}"}, False, NONE, NONE, [FREE], FREE),
    ],
)
def test_each_groups_right(settings, is_open, car, truck, carpools, bus):
    fleet = {"passenger": False, "truck": False, "hov": True, "bus": True}
    rights = [[right_to_lane(group, NO_TRUCKS, is_open) for group in groups(settings, *own)] for own in fleet.items()]
    assert rights == [[car], [truck], carpools, [bus]]


def test_only_cars_without_a_right_may_violate_and_they_pay_nothing():
    settings = {"rule": "toll", "min_occupancy": 3}
    (car,), (truck,), (small, full) = (
        groups(settings, *own) for own in [("passenger", False), ("truck", False), ("hov", True)]
    )
    assert [group.may_violate for group in (car, truck, small, full)] == [True, False, True, False]
    assert right_to_lane(car.as_violator(), NO_TRUCKS, is_open=False) is Right.VIOLATION
    assert car.as_violator().toll_share == 0


@pytest.mark.parametrize(
    ("settings", "vehicle_class", "known", "persons"),
    [
        ({}, "hov", None, 2.2),
        ({}, "custom1", None, 1),
        ({}, "bus", None, 1),
        ({"eligible": 3}, "custom1", None, 3),
        ({"eligible": 3}, "bus", None, 1),
        ({"eligible": 3, "by_class.hov": 4}, "hov", None, 4),
        ({"by_class.hov": 4, "by_type.mix": 5}, "hov", None, 5),
        ({"by_type.mix": 5, "by_type.own": 6}, "hov", None, 6),
        ({"by_type.own": 6}, "hov", KnownPersons(0), 0),
    ],
)
def test_the_order_in_which_occupancies_apply(settings, vehicle_class, known, persons):
    assert [own.mean_persons for own in shares(settings, vehicle_class, known=known)] == [persons]


def test_single_vehicles_are_drawn_with_the_shares_that_the_ctm_has():
    parts = shares({"min_occupancy": 3}, "hov")
    found = [drawn(parts, 1, f"pool.{k}") for k in range(5000)]
    assert list(parts.values()) == pytest.approx([0.8, 0.2])
    assert [found.count(group) / len(found) for group in parts] == pytest.approx([0.8, 0.2], abs=0.02)


def test_carpools_carry_their_mean_however_the_draws_fell():
    settings = {"min_occupancy": 3, "by_class.bus": 30.5}
    (small, full), (bus,) = shares(settings, "hov"), shares(settings, "bus")
    vehicles = {small: 70, full: 30, bus: 2}
    persons = persons_per_vehicle(vehicles)
    assert sum(count * persons[own] for own, count in vehicles.items()) == pytest.approx(100 * 2.2 + 61)
    assert persons[full] / persons[small] == pytest.approx(1.5)
