"""The table of vehicle groups, against the rules as the manual states them."""

import pytest

from sumo_bridge.policy.vehicle_groups import Right, VehicleGroups, persons_per_vehicle, right_to_lane
from sumo_bridge.settings import load_settings

NO_TRUCKS = {"passenger", "hov", "bus"}  # The classes that may use the GP lane beside the managed lane.
NONE, FREE, TOLL = Right.NONE, Right.FREE, Right.TOLL


def groups(settings, vehicle_class, is_eligible):
    """Those of one vehicle type, on a road with one corridor."""
    table, policy = VehicleGroups(load_settings(settings)), load_settings(settings).policy
    return [
        table.group(policy, vehicle_class, own, is_eligible) for own in table.occupancies(vehicle_class, is_eligible)
    ]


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


def test_single_vehicles_are_drawn_with_the_shares_that_the_ctm_has():
    table = VehicleGroups(load_settings({"min_occupancy": 3}))
    drawn = [table.occupancy_of(1, f"pool.{k}", "hov", True) for k in range(5000)]
    shares = table.occupancies("hov", True)
    assert list(shares.values()) == pytest.approx([0.8, 0.2])
    assert [drawn.count(group) / len(drawn) for group in shares] == pytest.approx([0.8, 0.2], abs=0.02)


def test_carpools_carry_their_mean_however_the_draws_fell():
    table = VehicleGroups(load_settings({"min_occupancy": 3}))
    small, full = table.occupancies("hov", True)
    vehicles = {small: 70, full: 30, table.mean_occupancy(False): 50}
    persons = persons_per_vehicle(vehicles)
    assert sum(count * persons[own] for own, count in vehicles.items()) == pytest.approx(100 * 2.2 + 50)
    assert persons[full] / persons[small] == pytest.approx(1.5)
