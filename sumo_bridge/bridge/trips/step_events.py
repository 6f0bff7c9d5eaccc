"""What has happened to vehicles in one step of SUMO."""

from sumo_bridge.simulation.live_sumo.connection import SumoConnection


class StepEvents:
    """SUMO's lists of vehicles. A script may split a step with executeMove, and its second half clears the lists."""

    def __init__(self) -> None:
        self.loaded: set[str] = set()
        self.departed: set[str] = set()
        self.arrived: set[str] = set()
        self.began_stop: set[str] = set()
        self.ended_stop: set[str] = set()

    def read(self, connection: SumoConnection) -> None:
        """Call it after a step, and after each half of one."""
        simulation = connection.simulation
        self.loaded.update(simulation.getLoadedIDList())
        self.departed.update(simulation.getDepartedIDList())
        self.arrived.update(simulation.getArrivedIDList())
        self.began_stop.update(simulation.getStopStartingVehiclesIDList())
        self.ended_stop.update(simulation.getStopEndingVehiclesIDList())
