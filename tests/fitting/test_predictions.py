"""What a survey predicts, against the kinematic wave's own solution and against plain SUMO."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import sumo_bridge
import waves
from browser import check_page
from generated import known_roads, predictions
from helpers import ROOT, cli

SHARED = ROOT.parent / "shared"


class Lean:
    """Drivers lean toward the managed lane by a factor."""

    fit_ranges = {"factor": (0.1, 40)}  # noqa: RUF012

    def __init__(self, factor=1.0):
        self.factor = factor

    def splits(self, node):
        return np.array([1, self.factor])[None, :, None]


class KeepOut:
    def splits(self, node):
        return np.array([1, 0])[None, :, None]


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("waves")
    return sumo_bridge.survey(*waves.write(folder, waves.measurements()), folder / "road", model=[Lean(), KeepOut()])


def study_of(survey, designs, out, models=("balancing",), **options):
    options |= {"designs": designs, "name": "base", "simulator": "macro"}
    return sumo_bridge.compare(survey, list(models), [0], out, **options)


def effects(study):
    hours = study.runs.pivot(index="model", columns="design", values="vehicle_hours")
    return hours.sub(hours["base"], axis=0)


@pytest.mark.slow
def test_an_added_lane_and_an_open_lane_remove_the_delay(surveyed, tmp_path):
    designs = {"wide": predictions.with_added_lane(surveyed, tmp_path / "wide"), "open": "rule=open"}
    found = effects(study_of(surveyed, designs, tmp_path / "study", ["balancing", "logit"]))
    assert found[["wide", "open"]].to_numpy() == pytest.approx(-waves.delay_hours(), rel=0.25)
    assert "flow_limits" not in tomllib.loads((surveyed.path / "calibration.toml").read_text())["corridor"]


@pytest.mark.slow
def test_every_model_starts_from_the_measured_road(surveyed, tmp_path):
    study = study_of(surveyed, ["rule=open"], tmp_path, ["balancing", "exact", "logit", Lean()])
    base = study.runs.query("design == 'base'")["vehicle_hours"]
    assert base.max() < 1.06 * base.min()
    assert not study.meta.get("misfits")
    fitted = surveyed.meta["settings"]["fit"]["models"]
    assert fitted["balancing"]["eligible_share"] == surveyed.meta["eligible_share"]
    (own,) = (fit for name, fit in fitted.items() if "Lean" in name)
    assert own["parameters"]["factor"] > 1
    assert "Lean" in check_page(sumo_bridge.write_report(surveyed))


@pytest.mark.slow
def test_a_model_that_misses_the_road_is_shown_but_has_no_vote(surveyed, tmp_path):
    """With 2% as the limit, KeepOut misses the measured vehicle-hours. It gains nothing from an open lane."""
    models, settings = ["balancing", KeepOut(), "fixed:share=0.1"], {"thresholds.vehicle_hours_error": 0.02}
    study = study_of(surveyed, ["rule=open"], tmp_path, models, settings=settings)
    assert [reason.split()[1] for reason in study.meta["misfits"].values()] == ["gives", "was"]
    page = check_page(sumo_bridge.write_report(study))
    assert "KeepOut is shown, but has no vote" in page
    assert "It saves" in page
    assert study.runs["model"].nunique() == 3


@pytest.mark.slow
def test_validate_scores_a_users_model(surveyed, tmp_path):
    scores = sumo_bridge.validate(surveyed, Lean(), out=tmp_path).meta["field"]
    (own,) = (result for name, result in scores["shares"].items() if "Lean" in name)
    assert "factor=" in own["model"]
    assert own["rmse"] < 0.03
    assert abs(scores["vehicle_hours_error"]) < 0.06


@pytest.mark.slow
def test_a_run_has_the_error_that_the_survey_stored_for_its_model(tmp_path):
    """The queue stays on the road. The stored error would also count one outside it, and `validate` would not."""
    today = {"rule": "toll", "price": 2, "access_points_m": [2000]}
    survey = sumo_bridge.survey(
        *waves.write(tmp_path, waves.measurements(scale=0.95)), tmp_path / "road", settings=today
    )
    for model, fit in survey.meta["settings"]["fit"]["models"].items():
        field = sumo_bridge.validate(survey, model, out=tmp_path / model).meta["field"]
        assert field["vehicle_hours_error"] == pytest.approx(fit["vehicle_hours_error"], abs=0.02)


@pytest.mark.slow
def test_no_design_relieves_a_queue_from_beyond_unless_the_user_says_so(tmp_path):
    rows = waves.measurements().query("station not in ('S4250', 'S4750')")
    survey = sumo_bridge.survey(*waves.write(tmp_path, rows), tmp_path / "road")
    designs = {"open": "rule=open", "relieved": "rule=open,beyond_capacity_factor=1.5"}
    study = study_of(survey, designs, tmp_path / "study")
    found = effects(study).iloc[0]
    assert abs(found["open"]) < 0.15 * waves.delay_hours()
    assert found["relieved"] == pytest.approx(-waves.delay_hours(), rel=0.25)
    for result in (survey, study):
        assert any("beyond_capacity_factor" in note for note in result.meta["notes"])


@pytest.mark.slow
def test_payers_are_not_counted_as_carpools(surveyed, tmp_path):
    data, stations = waves.write(tmp_path, waves.measurements())
    done = cli("survey", data, "--stations", stations, "--out", tmp_path / "road", "--set=rule=toll", "--set=price=1.5")
    assert "Fitting logit" in done.stderr
    tolled = sumo_bridge.load(tmp_path / "road")
    assert tolled.meta["eligible_share"] < 0.9 * surveyed.meta["eligible_share"]
    runs = [sumo_bridge.simulate_macro(road, out=tmp_path / f"run{k}") for k, road in enumerate((tolled, surveyed))]
    assert runs[0].summary["paying_veh"] > 0
    assert runs[0].summary["vehicle_hours"] == pytest.approx(runs[1].summary["vehicle_hours"], rel=0.06)


@pytest.mark.slow
def test_a_held_out_day_is_run_from_its_own_counts_and_not_from_its_speeds(tmp_path):
    scales = {"2025-03-03": 0.97, "2025-03-04": 0.96, "2025-03-05": 1.04}
    rows = pd.concat([waves.measurements(day, scale, seed) for seed, (day, scale) in enumerate(scales.items())])
    survey = sumo_bridge.survey(*waves.write(tmp_path, rows), tmp_path / "road")
    field = sumo_bridge.validate(survey, out=tmp_path / "scores").meta["field"]
    forecast, mean = field["forecast"], field["historical_mean"]
    assert forecast.keys() == mean.keys()
    assert forecast["queue_overlap"] > max(0.6, mean["queue_overlap"])
    assert "Forecast" in check_page(sumo_bridge.write_report(sumo_bridge.load(tmp_path / "scores")))

    rows.loc[rows["time"].to_numpy() > np.datetime64("2025-03-05"), "speed (m/s)"] *= 0.9
    slower = sumo_bridge.survey(*waves.write(tmp_path / "slower", rows), tmp_path / "slower/road")
    for name in ("held-out-days/2025-03-05.csv", "held-out-days/2025-03-05.toml", "calibration.toml"):
        assert (slower.path / name).read_text() == (survey.path / name).read_text()


@pytest.mark.slow
def test_the_effects_on_a_generated_road(tmp_path):
    found = predictions.effects_on(known_roads.generate(21), tmp_path)
    assert found["is_met"].all()
    assert (found["ramps"] == found["true_ramps"]).all()


@pytest.mark.slow
def test_sr99_has_its_counted_ramps(tmp_path):
    if not (folder := SHARED / "field/sr99-south").exists():
        pytest.skip("the detector data are not here")
    options = {"hours": "06:00-10:00,15:00-19:00", "reverse": True}
    survey = sumo_bridge.survey(folder / "detectors.csv", folder / "stations.csv", tmp_path, **options)
    listed = pd.read_csv(folder / "stations.csv", dtype=str).query("type in ('OR', 'FR')")["station"]
    names = " ".join(ramp["name"] for ramp in tomllib.loads((tmp_path / "corridor.toml").read_text())["ramps"])
    assert np.mean([name in names for name in listed]) > 0.7
    assert all(abs(fit["vehicle_hours_error"]) < 0.06 for fit in survey.meta["settings"]["fit"]["models"].values())
