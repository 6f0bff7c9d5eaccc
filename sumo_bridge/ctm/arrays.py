"""The arrays that the CTM's kernels use: the road, the control inputs, the traffic state and the log."""

from typing import NamedTuple

from sumo_bridge.lane_choice.node import Array
from sumo_bridge.road.corridor.nodes import CellArrays, InterfaceNodes
from sumo_bridge.road.corridor.speed_flow import SpeedFlowCurves
from sumo_bridge.simulation.controls.interface import Takings
from sumo_bridge.simulation.controls.willingness import Willingness

NO_MANAGED_LANE = 2  # The index after the two lane groups, for cells that have only GP lanes.


class BottleneckCapacities(NamedTuple):
    """The capacity at the start of each cell, as arrays [cell, group]."""

    free: Array  # veh/s
    queued: Array  # The queue discharge rate, in veh/s.
    shortfall: Array  # The share by which both capacities are reduced while the queue is short.
    with_exits: Array  # The capacity limits the whole outflow of the previous cell, including exiting vehicles.


class RampArrays(NamedTuple):
    """What limits the ramps. The last row of an array by period holds from then on."""

    signal_flows: Array  # [period, source], veh/s through an on-ramp's own signal. Infinite without one.
    storage: Array  # [source], the vehicles that fit before the signal or meter
    bypasses: Array  # [source, commodity], 1 if it has a lane past the signal or meter, else 0
    departures: Array  # [source, commodity], the value of its `Departure`. Empty if the whole run is measured.
    exit_flows: Array  # [period, cell], the capacity of the off-ramp at the cell's end. Infinite if nothing blocks it.
    exit_storage: Array  # [cell]


class TollArrays(NamedTuple):
    drivers: Willingness
    median_value: float  # Of time, per second.
    value_sigma: float
    corridor_of_cell: Array
    corridor_of_interface: Array
    next_interface: Array  # [cell]
    ends_zone: Array  # [interface]
    payers: Array  # Records with the fields of `TollPayers`, for the corridors on which the toll is in force.


class ControlInputs(NamedTuple):
    """What the controls have decided, for the periods of one call of the kernels."""

    first_period: int
    limited_cells: Array  # The cells that have a flow limit at their end.
    flow_limits: Array  # [period since first_period, limited cell, GP or managed or all], veh/s
    # [interface, commodity], the share that may act on its role. The rest stay out of the managed lane, or leave it.
    admitted: Array
    # [interface, group, commodity], the new commodity of vehicles that leave the interface in that group. It changes
    # when they pay a toll.
    becomes: Array
    curves: SpeedFlowCurves
    metering_rates: Array  # [period since first_period, source], veh/s. Infinite without a meter.
    has_toll: bool
    tolls: TollArrays
    takings: Takings  # By period since `first_period`. The kernels write them.


class CtmRoad(NamedTuple):
    """What is fixed during one phase of a run. No control changes it.

    Arrays are [cell] or [cell, group] unless noted."""

    step: float
    steps_per_period: int
    last_step: int  # The run ends before this step, even in the middle of a period.
    net: bool
    smoothing: float  # Weight of the newest period in the means that the choice model sees.
    crossing_load: float  # Extra supply that each crossing vehicle uses in both groups, in vehicles.
    lets_pass: bool  # Vehicles that find no room to cross do not block their own lanes.
    friction: Array  # 0 where the managed lane is not beside the GP lanes.
    length: Array
    lanes: Array
    free_flow_speed: Array
    critical_density: Array
    capacity: Array  # Per lane.
    jam_density: Array
    wave_speed_factor: Array
    limits: BottleneckCapacities
    begins: Array  # The first cell of a corridor.
    ends: Array
    joined: Array  # The managed lane goes on into the next cell.
    fed: Array  # Share of the eligible vehicles that GP lanes lead straight into the managed lane.
    interface: Array  # The interface whose node is at the start of the cell, or -1.
    source: Array  # The first of the cell's two sources (GP, then managed), or -1.
    source_limit: Array  # [source], veh/s
    source_shortfall: Array
    source_priority: Array
    group_priority: Array  # [group], a factor on the priority that comes from capacity.
    ramps: RampArrays
    arrivals: Array  # [period, source, commodity]
    spreading: Array  # Those of a GP source's arrivals that depart on the emptiest lane.
    is_ramp: Array  # [source]
    entry_managed_share: float
    role: Array  # [interface, commodity]
    exits: Array  # [cell, commodity]
    may_be_managed: Array
    has_right: Array  # [interface, commodity], 0 if the policy bars it from the managed lane, else 1.
    occupancy: Array  # [cell, commodity]
    nodes: InterfaceNodes
    cells: CellArrays


class CtmState(NamedTuple):
    vehicles: Array  # [cell, group, commodity]
    queues: Array  # [source, commodity]
    arriving: Array  # [source, commodity], in this period
    exit_queues: Array  # [cell, commodity], on the off-ramp at the cell's end
    heading_on: Array  # [interface, group, role]
    joining: Array
    mean_vehicles: Array  # [cell, group]
    mean_speeds: Array  # [cell, group], summed over the vehicles
    mean_weight: Array  # [1]
    entered: Array  # [interface, commodity], vehicles that left the interface in the managed lane in this period


class CtmLog(NamedTuple):
    """Arrays with the period as their first axis."""

    passed: Array  # [cell, group], vehicles past the middle
    time: Array  # [cell, group], vehicle-seconds
    distance: Array  # [cell, group], vehicle-metres
    joined: Array  # [cell, group], vehicles that came from the cell's sources
    demand: Array  # [interface, group, role]. This and the next three are the lane choice model's inputs.
    supply: Array
    speed: Array
    density: Array
    splits: Array
    iterations: Array
    converged: Array
    outcomes: Array  # [interface, role, from group, to group]
    vehicle_time: Array  # [occupancy class], vehicle-seconds in cells and queues
    free_flow_time: Array  # [occupancy class], vehicle-seconds for the same distance at free-flow speed
    driven: Array  # [occupancy class, group or NO_MANAGED_LANE], vehicle-metres
    exited: Array  # [commodity]
    backlog: Array
    admitted: Array  # [source, without or with bypass], vehicles that entered
    ramp_queues: Array  # [source], vehicle-seconds of those without a bypass
    spilled: Array  # [cell], vehicle-seconds in the outer lane, of the queue from a full off-ramp

    def during(self, periods: slice) -> "CtmLog":
        return CtmLog(*(values[periods] for values in self))
