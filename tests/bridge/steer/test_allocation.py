"""The allocator alone: its decisions add up to the split ratios, whatever the order in which vehicles come."""

import random
from collections import Counter

import pytest

from sumo_bridge.bridge.steer.allocation import Allocator, Candidate, Decision, PeriodSplits, Readiness
from sumo_bridge.road.corridor.model import GP, MANAGED

QUIET = [0.3, 0.3]  # The load of each lane group.
ORDINARY = Candidate(across=1, readiness=Readiness.BLOCKED, pace=0.0)


def allocator_for(enter, leave=0.0, *, net=True, continuous=False, load=QUIET, phase=0.5):
    """Equal demands, of which the shares `enter` and `leave` should cross."""
    allocator = Allocator(net, dead_band=1.0, phase=phase, continuous=continuous)
    applied = [max(enter - leave, 0), max(leave - enter, 0)] if net else [enter, leave]
    allocator.splits = PeriodSplits(applied, [enter, leave], choosing=[1.0, 1.0], load=load)
    return allocator


def crossings(allocator, arrivals, candidate=ORDINARY):
    """The number of vehicles that are sent across, by the group from which they come."""
    return Counter(group for group in arrivals if allocator.decide(group, candidate).crosses)


def mixed_arrivals(each, rng):
    return rng.sample([GP, MANAGED] * each, 2 * each)


@pytest.mark.parametrize("seed", range(20))
def test_gross_exchange_follows_each_split_to_one_vehicle(seed):
    rng = random.Random(seed)
    enter = rng.random()
    leave = rng.random()
    allocator = allocator_for(enter, leave, net=False, phase=rng.random())
    crossed = crossings(allocator, mixed_arrivals(500, rng))
    assert crossed[GP] == pytest.approx(500 * enter, abs=1)
    assert crossed[MANAGED] == pytest.approx(500 * leave, abs=1)


@pytest.mark.parametrize("seed", range(20))
def test_net_exchange_sends_only_the_difference(seed):
    rng = random.Random(seed)
    enter = rng.uniform(0.5, 0.9)
    leave = rng.uniform(0.1, 0.3)
    crossed = crossings(allocator_for(enter, leave, phase=rng.random()), mixed_arrivals(500, rng))
    assert crossed[GP] == pytest.approx(500 * (enter - leave), abs=4)
    assert crossed[MANAGED] == 0


def test_a_balanced_road_has_no_crossings():
    assert crossings(allocator_for(0.3, 0.3), [GP, MANAGED] * 500).total() == 0


def test_a_split_of_one_sends_the_first_vehicle_and_all_others():
    assert crossings(allocator_for(1.0), [GP] * 50)[GP] == 50


def test_later_vehicles_make_up_for_failed_crossings():
    allocator = allocator_for(0.3)
    rng = random.Random(0)
    entered = 0
    for _ in range(1000):
        if allocator.decide(GP, ORDINARY).crosses:
            if rng.random() < 0.25:
                allocator.missed(GP, target=MANAGED)
            else:
                entered += 1
    assert entered == pytest.approx(300, abs=3)


def test_crossings_that_a_long_jam_prevented_are_not_all_made_up():
    allocator = allocator_for(0.3)
    unable = ORDINARY._replace(readiness=Readiness.UNABLE)
    assert crossings(allocator, [GP] * 1000, unable)[GP] == 0
    assert 30 < crossings(allocator, [GP] * 100)[GP] < 40


def test_nobody_forces_a_gap_in_a_full_lane():
    assert allocator_for(1.0).decide(GP, ORDINARY) is Decision.MAKE_GAP
    beside_full_lane = allocator_for(1.0, load=[0.3, 0.95])
    assert {beside_full_lane.decide(GP, ORDINARY) for _ in range(20)} == {Decision.STAY, Decision.TAKE_GAP}


def test_with_continuous_access_drivers_who_have_a_gap_go_first():
    allocator = allocator_for(0.2, continuous=True)
    crossed = Counter()
    for readiness in [Readiness.BLOCKED, Readiness.HAS_GAP] * 500:
        crossed[readiness] += allocator.decide(GP, ORDINARY._replace(readiness=readiness)).crosses
    assert crossed[Readiness.HAS_GAP] == pytest.approx(200, abs=2)
    assert crossed[Readiness.BLOCKED] == 0


def test_fast_drivers_go_first_towards_the_median():
    allocator = allocator_for(0.2)
    crossed = Counter()
    for pace in [-1.0, 1.0] * 500:
        crossed[pace] += allocator.decide(GP, ORDINARY._replace(pace=pace)).crosses
    assert crossed[1.0] == pytest.approx(200, abs=2)
    assert crossed[-1.0] == 0


def test_volunteers_count_towards_the_split():
    allocator = allocator_for(0.2, continuous=True)
    willing = ORDINARY._replace(readiness=Readiness.WILLING)
    decisions = Counter(allocator.decide(GP, willing) for _ in range(1000))
    assert decisions.keys() == {Decision.VOLUNTEER, Decision.STAY}
    assert decisions[Decision.VOLUNTEER] == pytest.approx(200, abs=5)
