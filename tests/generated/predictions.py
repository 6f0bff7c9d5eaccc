"""What a survey of a known road predicts, beside the truth. It uses sumo-bridge as a user would."""

import re
import shutil

import pandas as pd

import sumo_bridge
from generated.known_roads import Change, measure

MODELS = ["balancing", "logit"]
OF_TRUTH, OF_BASE = 0.25, 0.05  # An effect is right within either share: of the true effect, or of the base.


def with_added_lane(survey, folder):
    shutil.copytree(survey, folder, dirs_exist_ok=True)
    corridor = folder / "corridor.toml"
    corridor.write_text(re.sub(r"\blanes = (\d+)", lambda lanes: f"lanes = {int(lanes[1]) + 1}", corridor.read_text()))
    return corridor


def effects_on(road, folder):
    """One row for each change and model. Effects are in vehicle-hours, as means over the fitted days."""
    truth = pd.DataFrame(measure(road, folder)).dropna().mean()
    survey = sumo_bridge.survey(folder / "detectors.csv", folder / "stations.csv", folder / "survey", force=True)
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
