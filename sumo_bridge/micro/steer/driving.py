"""How lane changes work in a simulation, as far as steering must allow for it."""

from collections.abc import Iterable
from typing import NamedTuple

from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.micro.steer import tuning
from sumo_bridge.sumo_files.config import parse_time


class LaneChangeDynamics(NamedTuple):
    step: float
    has_sublanes: bool
    time_to_line: float  # From the start of a lane change until the vehicle is across. 0 if changes take no time.
    gap_patience: float  # How long SUMO is left to open a gap.


def lane_change_dynamics(connection: SumoConnection, following_models: Iterable[str]) -> LaneChangeDynamics:
    simulation = connection.api.simulation
    has_sublanes = float(simulation.getOption("lateral-resolution")) > 0
    half_a_change = parse_time(simulation.getOption("lanechange.duration")) / 2
    has_cacc = "CACC" in (*following_models, simulation.getOption("carfollow.model"))
    return LaneChangeDynamics(
        step=simulation.getDeltaT(),
        has_sublanes=has_sublanes,
        time_to_line=tuning.SUBLANE_CHANGE if has_sublanes else half_a_change,
        gap_patience=0.0 if has_cacc else tuning.GAP_PATIENCE,
    )
