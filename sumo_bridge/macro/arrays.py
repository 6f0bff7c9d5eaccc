"""What the cell model's kernels work on: the road, the traffic on it, and the log."""

from typing import NamedTuple

from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.nodes import CellArrays, InterfaceNodes


class BottleneckCapacities(NamedTuple):
    """What passes the start of each cell, as arrays [cell, group]."""

    free: Array  # veh/s
    queued: Array  # With a queue behind it.
    shortfall: Array  # The share by which both are lower while the queue is short.
    with_exits: Array  # The limit is on all that leaves the cell before.


class ControlInputs(NamedTuple):
    """What the controls have decided, for the periods of one call of the kernels."""

    first_period: int
    limited_cells: Array  # Those that have a flow limit at their end.
    flow_limits: Array  # [period from the first, limited cell, GP or managed or all], veh/s
    admitted: Array  # [interface, class], the share that has its role. The rest keep out of the lane, or leave it.
    becomes: Array  # [interface, group, class], the class of those that come out in that group. Paying changes it.


class CtmRoad(NamedTuple):
    """What is fixed during one phase of a run. No control changes it.

    Arrays are [cell] or [cell, group] unless noted."""

    step: float
    steps_per_period: int
    last_step: int  # The run ends before it, in the middle of a period if need be.
    net: bool
    smoothing: float  # Weight of the newest period in the means that the choice model sees.
    crossing_load: float  # The supply that a crossing takes in each group besides its own place, in vehicles.
    lets_pass: bool  # Those who find no room to cross do not hold up their own lanes.
    friction: Array  # 0 where the managed lane is not beside the GP lanes.
    length: Array
    lanes: Array
    free_flow_speed: Array
    critical_density: Array
    capacity: Array  # Per lane.
    jam_density: Array
    limits: BottleneckCapacities
    begins: Array  # The first cell of a corridor.
    ends: Array
    joined: Array  # The managed lane goes on into the next cell.
    fed: Array  # Share of the eligible vehicles that GP lanes lead straight into the managed lane.
    interface: Array  # The one whose node is at the start of the cell, or -1.
    source: Array  # The first of its pair of sources, or -1.
    source_limit: Array  # [source], veh/s
    source_shortfall: Array
    source_priority: Array
    arrivals: Array  # [period, source, class]
    role: Array  # [interface, class]
    exits: Array  # [cell, class]
    may_be_managed: Array
    has_right: Array  # [interface, class], 0 for a class that the policy bars from the managed lane, and else 1.
    occupancy: Array  # [cell, class]
    nodes: InterfaceNodes
    cells: CellArrays


class CtmState(NamedTuple):
    vehicles: Array  # [cell, group, class]
    queues: Array  # [source, class]
    heading_on: Array  # [interface, group, role]
    joining: Array
    mean_vehicles: Array  # [cell, group]
    mean_speeds: Array  # [cell, group], summed over the vehicles
    mean_weight: Array  # [1]
    entered: Array  # [interface, class], those that have come out in the managed lane since it was last set to 0.


class CtmLog(NamedTuple):
    """Arrays with the period as their first axis."""

    passed: Array  # [cell, group], vehicles past the middle
    time: Array  # [cell, group], vehicle-seconds
    distance: Array  # [cell, group], vehicle-metres
    joined: Array  # [cell, group], vehicles that came from the cell's sources
    demand: Array  # [interface, group, role], and the rest of what the choice model was given
    supply: Array
    speed: Array
    density: Array
    splits: Array
    iterations: Array
    converged: Array
    outcomes: Array  # [interface, role, from group, to group]
    vehicle_time: Array  # [occupancy class], vehicle-seconds in cells and queues
    free_flow_time: Array  # [occupancy class], what the same distance takes at the free speed
    exited: Array  # [class]
    backlog: Array
