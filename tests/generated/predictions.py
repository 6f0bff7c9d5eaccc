"""What a survey of a known road predicts, beside the truth. It uses sumo-bridge as a user would."""

import re
import shutil

import numpy as np
import pandas as pd

import sumo_bridge
from generated.known_roads import CHANGED_DAYS, Change, measure

MODELS = ["balancing", "logit"]
OF_TRUTH, OF_BASE = 0.25, 0.05  # An effect is right within either share: of the true effect, or of the base.


def with_added_lane(survey, folder):
    shutil.copytree(survey, folder, dirs_exist_ok=True)
    corridor = folder / "corridor.toml"
    corridor.write_text(re.sub(r"\blanes = (\d+)", lambda lanes: f"lanes = {int(lanes[1]) + 1}", corridor.read_text()))
    return corridor


def vehicle_hours_at_stations(survey):
    """Those that the loops saw on a fitted day. The rest was spent on ramps, or before or beyond the stations."""
    rows = survey.measured[survey.measured["day"].isin(CHANGED_DAYS)]
    densities = (rows["density_veh_km_lane"] * rows["lanes"]).groupby([rows["position_m"], rows["group"]]).mean()
    by_station = densities.groupby("position_m").sum()
    hours = rows["time_s"].nunique() * rows["duration_s"].iloc[0] / 3600
    return hours * by_station @ np.gradient(by_station.index) / 1000


def effects_on(road, folder):
    """One row for each change and model. Effects are in vehicle-hours, as means over the fitted days."""
    truth = pd.DataFrame(measure(road, folder)).dropna().mean()
    survey = sumo_bridge.survey(folder / "detectors.csv", folder / "stations.csv", folder / "survey", force=True)
    seen = vehicle_hours_at_stations(survey)
    designs = {
        Change.OPEN: "rule=open",
        Change.HOV3: "min_occupancy=3",
        Change.ADDED_LANE: with_added_lane(survey, folder / "wide"),
        Change.LESS_DEMAND: "demand_scale=0.92",
    }
    options = {"designs": designs, "name": Change.NONE, "days": "all", "simulator": "macro", "force": True}
    runs = sumo_bridge.compare(survey, MODELS, out=folder / "study", all_tables=False, **options).runs
    hours = runs.groupby(["model", "design"])["vehicle_hours"].mean()
    effects = pd.DataFrame(
        {
            "seed": road.seed,
            "kind": road.kind,
            "model": model,
            "change": change,
            "true_base": truth[Change.NONE],
            "seen": seen / truth[Change.NONE],
            "base": hours[model, Change.NONE],
            "true": truth[change] - truth[Change.NONE],
            "predicted": hours[model, change] - hours[model, Change.NONE],
            "true_ramps": len(road.on_ramps) + len(road.off_ramps),
            "ramps": len(survey.meta["layout"]["corridors"][0]["ramps"]),
        }
        for model in MODELS
        for change in designs
    )
    errors = (effects["predicted"] - effects["true"]).abs()
    return effects.assign(
        is_met=(errors <= OF_TRUTH * effects["true"].abs()) | (errors <= OF_BASE * effects["true_base"])
    )
