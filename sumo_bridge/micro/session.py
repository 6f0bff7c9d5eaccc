"""What `run` and `attach` share: a controller and a ledger on one simulation, and the run folder that they fill."""

from collections.abc import Iterable

from sumo_bridge.micro.connection import Connection
from sumo_bridge.micro.controller import Controller, Setup
from sumo_bridge.micro.script import after_half_steps
from sumo_bridge.micro.trips.ledger import Ledger
from sumo_bridge.results.notes import Note, occupancy_notes, unpaired_demand_note
from sumo_bridge.results.writer import RunWriter


class Session:
    def __init__(self, connection: Connection, setup: Setup, writer: RunWriter) -> None:
        self._connection, self._setup, self.writer = connection, setup, writer
        self.controller = Controller(connection, setup, writer)
        self.ledger = Ledger(connection, self.controller.scene, setup.demand)
        self._unhook = after_half_steps(connection, self.ledger.watch_half_step) if setup.hosted else None

    def step(self, now: float, last: bool = False) -> bool:
        """Call it whenever SUMO has stepped. Returns whether the controller looked; after the `last` step it must."""
        self.ledger.watch(now)
        looks = self.controller.is_due(now) or (last and now > self.controller.time)
        if looks:
            self.ledger.see(self.controller.tick(now, last))
        return looks

    def last_questions(self, reachable: bool = True) -> bool:
        """Before SUMO closes. Returns whether it could still answer."""
        reachable = reachable and self._connection.can_answer
        try:
            if reachable:
                self.ledger.ask_last()
        except self._connection.errors:
            return False
        return reachable

    def finish(self, error: str | None, restore: bool, notes: Iterable[Note] = ()) -> None:
        """With an error, the run stays incomplete. `restore` hands the vehicles back, for a simulation that goes on."""
        if self._unhook:
            self._unhook()
        summary = self.controller.finish(restore) | self.ledger.close()
        demand = self._setup.demand
        own = [*self.controller.notes(), *self.ledger.notes(error is None), *unpaired_demand_note(demand)]
        own += occupancy_notes(demand, self._setup.layout, self._setup.settings)
        self.writer.close(summary, error, [*own, *notes])
