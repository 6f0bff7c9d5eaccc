"""The cell model against SUMO: its queue at three demands, and what it says that crossings cost. Also the discharge of
SUMO's merge, by the length of its queue.

Usage: measure_cell_model.py FOLDER [gated] [continuous] [m50]. The runs stay in FOLDER, so it can be resumed.
"""

import re
import sys
from pathlib import Path

import pandas as pd

import sumo_bridge

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import helpers as h

SEEDS = "10:20"  # `calibrate` fits on 100:110, and its method was tuned on those and 110:120.
SCALES = (0.9, 1, 1.1)
QUEUE_SPEED = 17.5  # m/s, 60% of the limit on the bundled roads.
SHARES = [0.3, 0.5, 0.75, 1]  # The load of a crossing is fitted at 0.6.
# veh/h from three origins: to the route that most take, and to each of the others.
M50_FLOWS = {"106130759": (3000, 250), "48516117": (1100, 50), "293596618#1-AddedOffRampEdge": (600, 50)}
M50_PERIODS = [(0, 300, 0.7), (300, 1200, 1.1), (1200, 1500, 0.5)]


def jammed_m50(folder: Path) -> Path:
    """With its median lane converted, it queues at the diverge at 6.9 km."""
    if (folder / "road").exists():
        return folder / "road"
    folder.mkdir(parents=True, exist_ok=True)
    config, flows = h.m50(folder), ""
    routes = re.findall(r'<route id="([^"]*)"', (folder / "M50_routes.rou.xml").read_text())
    for k, (begin, end, factor) in enumerate(M50_PERIODS):
        for route in routes:
            if flow := M50_FLOWS.get(route.partition("_to_")[0], (0, 0))["345616204" not in route]:
                flows += f'<flow id="{route}{k}" route="{route}" type="PKW" begin="{begin}" end="{end}" '
                flows += f'period="exp({flow * factor / 3600})" departLane="best" departSpeed="max"/>'
    (folder / "demand.xml").write_text(f"<routes>{flows}</routes>")
    _, first, last = h.REAL_ROADS["M50"]
    sumo_bridge.retrofit(config, first, last, folder / "road", eligible_share=0.15, convert=True)
    return folder / "road"


def queue(road: str | Path, fitted: sumo_bridge.Calibration, folder: Path) -> None:
    for scale in SCALES:
        out = folder / f"validation-{scale}"
        if not (out / "validation.json").exists():
            sumo_bridge.validate(road, seeds=SEEDS, out=out, calibration=fitted, demand_scale=scale)
        scores = sumo_bridge.load(out).meta["traffic"]
        shares = (scores[key]["value"] for key in ("geh_share", "speed_error_gp", "speed_error_managed"))
        start, length = scores["queue_start_s"], scores["queue_extent_m"]
        print(
            f"| {folder.name} | {scale:.0%} | {' | '.join(f'{share:.1%}' for share in shares)} | "
            f"{scores['trip_time_error']:+.1%} | {start['macro']:,.0f} / {start['sumo']:,.0f} | "
            f"{length['macro']:,.0f} / {length['sumo']:,.0f} | {scores['queue_overlap']['value']:.0%} | "
            f"{'pass' if scores['passed'] else 'fail'} |"
        )


def discharge(fitted: sumo_bridge.Calibration, folder: Path) -> None:
    """The flow out of the merge in the runs of `queue`, by the number of queued cells right behind it."""
    merge = fitted.settings["macro"]["bottlenecks"][0]["position_m"]
    for scale in SCALES:
        periods = []
        for run in sorted((folder / f"validation-{scale}").rglob("test/runs/**/run.json")):
            cells = sumo_bridge.load(run.parent).cells.query("group == 'gp'")
            by_place = cells.pivot(index="time_s", columns="start_m")
            speeds, flows = by_place["speed_m_s"], by_place["flow_veh_h"]
            is_behind = speeds.columns < merge - 1
            queued = (speeds.loc[:, is_behind] < QUEUE_SPEED).iloc[:, ::-1].cumprod(axis=1).sum(axis=1)
            periods.append(pd.DataFrame({"cells": queued, "flow": flows.loc[:, ~is_behind].iloc[:, 0]}))
        means = pd.concat(periods).groupby("cells")["flow"].mean().reindex([1, 2, 4])
        print(f"{folder.name} at {scale:.0%}:", ", ".join(f"{flow:,.0f} veh/h behind {n}" for n, flow in means.items()))


def crossings(road: str | Path, fitted: sumo_bridge.Calibration, folder: Path) -> None:
    sweep = {"eligible_share": SHARES, "exchange": ["net", "gross"]}
    for simulator in ("sumo", "macro"):
        options = {"sweep": sweep, "simulator": simulator, "calibration": fitted}
        runs = sumo_bridge.compare(road, "balancing", "10:15", folder / f"crossings-{simulator}", **options).runs
        trips = runs.groupby(["eligible_share", "exchange"])["mean_trip_s"].mean().unstack()
        cells = (f"{net:.0f}, {gross - net:+.0f}" for net, gross in zip(trips["net"], trips["gross"], strict=True))
        print(f"| {folder.name} | {simulator} | {' | '.join(cells)} |")


def main() -> None:
    for name in sys.argv[2:] or ("gated", "continuous", "m50"):
        folder = Path(sys.argv[1], name)
        road, out = jammed_m50(folder) if name == "m50" else name, folder / "fit"
        fitted = sumo_bridge.load(out) if (out / "calibration.toml").exists() else sumo_bridge.calibrate(road, out=out)
        print(name, {key: fitted.settings["macro"][key] for key in ("outside_delay_s", "crossing_load")})
        queue(road, fitted, folder)
        if name != "m50":
            discharge(fitted, folder)
            crossings(road, fitted, folder)


if __name__ == "__main__":
    main()
