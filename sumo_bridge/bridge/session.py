"""What `run` and `attach` share: the controller, the trip statistics and the run folder of one simulation."""

from collections.abc import Iterable

import numpy as np

from sumo_bridge.bridge.controller import Controller, RunSetup
from sumo_bridge.bridge.link.script_hooks import after_half_steps
from sumo_bridge.bridge.trips.statistics import TripStatistics
from sumo_bridge.common.notes import Note
from sumo_bridge.results.measures import summarise, summarise_classes
from sumo_bridge.results.run_notes import not_kept_out_note, only_in_ctm_note, unpaired_demand_note
from sumo_bridge.results.trip_notes import emission_notes, trip_notes
from sumo_bridge.results.writer import RunWriter
from sumo_bridge.simulation.live_sumo.connection import SumoConnection


class Session:
    def __init__(self, connection: SumoConnection, setup: RunSetup, writer: RunWriter) -> None:
        self._connection = connection
        self._setup = setup
        self.writer = writer
        controller = Controller(connection, setup, writer)
        self.controller = controller
        uncounted_delays = controller.controls.uncounted_delays
        self.trips = TripStatistics(connection, controller.state, setup.demand, setup.settings, uncounted_delays)
        if setup.attached:
            after_half_steps(controller.script_hooks, connection, self.trips.note_events)

    def step(self, now: float, last: bool = False) -> bool:
        """Call it whenever SUMO has stepped. Returns whether a sample was taken. The `last` step always has one."""
        controller = self.controller
        self.trips.watch(now)
        controller.controls.step(now)
        is_due = controller.is_due(now) or (last and now > controller.time)
        if is_due:
            self.trips.see(controller.tick(now, last))
        return is_due

    def read_final_counts(self) -> bool:
        """Call it before SUMO closes. Returns whether SUMO could still answer."""
        if not self._connection.can_answer:
            return False
        try:
            self.trips.read_final_counts()
        except self._connection.errors:
            return False
        return True

    def finish(self, error: str | None, restore: bool, notes: Iterable[Note] = ()) -> None:
        """Finish the run folder. With an `error`, the run is marked as incomplete.

        `restore` returns control of the vehicles to SUMO, for a simulation that keeps running.
        """
        road_totals = self.controller.finish(restore)
        trips, vehicles = self.trips.close()
        times = np.array(self.writer.period_starts)
        self.writer.add_backlog(times, self.trips.waiting_at(times))
        demand = self._setup.demand
        settings = self._setup.settings
        run_notes = [*self.controller.notes(), *self.trips.notes(error is None), *unpaired_demand_note(demand)]
        run_notes += trip_notes(trips, settings)
        if settings.measures.emissions:
            run_notes += emission_notes(trips)
        run_notes += only_in_ctm_note(settings)
        run_notes += not_kept_out_note(demand, self._setup.layout)
        run_notes += notes
        self.writer.close(summarise(*road_totals, trips, vehicles), error, run_notes, summarise_classes(trips))
