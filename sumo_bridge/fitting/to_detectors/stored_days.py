"""The days of a stored survey, ready to run in the CTM."""

from pathlib import Path

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.settings import load_settings
from sumo_bridge.detectors.days import fitted_days, held_out_days
from sumo_bridge.fitting.to_detectors.replay import Day, Replay
from sumo_bridge.results import folder as folders
from sumo_bridge.results.observations import Observations
from sumo_bridge.results.reader import Survey
from sumo_bridge.simulation.scenario.days import spread_out
from sumo_bridge.simulation.scenario.scenario import Scenario


class StoredDays:
    """A fitted day has its own demand, capacities and incidents. The first one is the corridor's own day.

    A held-out day has its own entering flows, and the usual capacities. Surveys of earlier releases lack those files,
    and the oldest have only the mean of the fitted days.
    """

    def __init__(self, scenario: Scenario, survey: Survey) -> None:
        self.replay = Replay(scenario)
        self.measured = measurements_of(survey)
        self.eligible_share = self.replay.spec.demand.eligible_share
        self._settings = scenario.settings
        self._folder = Path(survey)
        names = self.measured.replications
        fitted = fitted_days(self.measured)
        own_name = survey.meta.get("representative_day")
        if own_name in names:
            first, *others = spread_out(fitted, names.index(own_name))
            observed = self.measured.of([first])
        else:
            others = []
            observed = self.measured.of(fitted).mean()
        incidents = folders.incidents_file(self._folder, None)
        incident_limits = incidents if incidents.is_file() else None
        own_settings = load_settings(self._settings, incident_limits)
        own_day = Day(self.replay.stored_demand(), own_settings, observed)
        self.fitted = [own_day, *filter(None, (self._stored(folders.DAYS, day) for day in others))]
        forecasts = {day: self._stored(folders.HELD_OUT, day) for day in held_out_days(self.measured)}
        self.has_forecast = all(forecasts.values())
        self.held_out = [run or own_day._replace(observed=self.measured.of([day])) for day, run in forecasts.items()]

    def _stored(self, subfolder: str, day: int) -> Day | None:
        name = self.measured.replications[day]
        counts = f"{subfolder}/{name}.csv"
        if not (self._folder / counts).is_file():
            return None
        files = self._folder / subfolder / f"{name}.toml", folders.incidents_file(self._folder, name)
        settings = load_settings(self._settings, {"flow_limits": []}, *filter(Path.is_file, files))
        return Day(self.replay.stored_demand(counts), settings, self.measured.of([day]))


def measurements_of(survey: Survey) -> Observations:
    try:
        return Observations.from_table(survey.measured)
    except (KeyError, ValueError):
        path = survey.path / folders.MEASURED
        raise InputError(f"{path}: it lacks rows or columns that `sumo_bridge.survey` wrote. Survey again.") from None
