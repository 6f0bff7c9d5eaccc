"""How closely steering follows the model, and what it costs the traffic, by SUMO's own detectors and trips."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sumo_bridge

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import helpers as h

SEEDS = range(10)  # The controller was tuned on seeds from 101.


def gates(folder: Path) -> None:
    config, out = h.simple(folder), folder / "out"
    detectors = h.loops(folder, [f"{edge}_{i}" for edge in ("e2", "e4") for i in range(4)])
    for model in ("fixed:share=0.2", "fixed:share=0.5", "fixed:share=0.8", "balancing", "logit"):
        errors, completed = [], []
        for seed in SEEDS:
            completed.append(
                h.run(config, out, model, seed, None, detectors, force=True)["summary"]["crossing_completion"]
            )
            h.assert_safe(out)
            for interface, lane in (("i1", "e2_3"), ("i2", "e4_3")):
                asked = float(model.partition("=")[2] or h.asked_share(out, interface))
                errors.append(abs(h.share_on(h.passes(folder, "pool"), [lane]) - asked))
        print(f"{model:16} share error: mean {np.mean(errors):.3f}, worst {max(errors):.3f};", end=" ")
        print(f"crossings completed: mean {np.mean(completed):.1%}, worst {min(completed):.1%}")


def continuous(folder: Path) -> None:
    config, out = h.busy_continuous(folder), folder / "out"
    detectors = h.loops(folder, [f"e0_{i}" for i in range(4)], 3000)
    for model in ("native", "balancing"):
        rows = []
        for seed in SEEDS:
            summary = h.run(config, out, model, seed, None, detectors, force=True)["summary"]
            h.assert_safe(out)
            share = h.share_on(h.passes(folder), ["e0_3"])
            error = np.nan if model == "native" else abs(share - h.asked_flow_share(out, "i10"))
            rows.append(
                [h.mean_trip(out), summary["crossings"], share, error, summary["crossing_completion"] or np.nan]
            )
        trip, crossings, share, error, completed = np.mean(rows, axis=0)
        print(f"{model:10} trip {trip:.1f} s, {crossings:.0f} crossings ({completed:.0%} of those requested),", end=" ")
        print(f"managed share of flow {share:.3f}, error: mean {error:.3f}, worst {np.max(rows, axis=0)[3]:.3f}")


def compared(label: str, scenario: object, folder: Path, arguments: list[object]) -> None:
    runs = {
        model: [h.run(scenario, folder / "out", model, s, None, arguments, force=True)["summary"] for s in SEEDS]
        for model in ("native", "balancing")
    }
    native, steered = (pd.DataFrame(summaries) for summaries in runs.values())
    harm, errors = steered["mean_trip_s"].mean() / native["mean_trip_s"].mean() - 1, steered["share_error"]
    incidents = [int(table[["teleports", "collisions"]].to_numpy().sum()) for table in (steered, native)]
    print(f"{label:32} share error: mean {errors.mean():.3f}, worst {errors.max():.3f}; trip {harm:+.1%};", end=" ")
    print(f"completed {steered['crossing_completion'].mean():.0%}; incidents, and under native: {incidents}")


def cacc(folder: Path) -> None:
    roads = {"continuous": ([(2400, "ggM")], 2000, 900), "gates": (h.GATED, 2200, 1200)}
    for name, (sections, cars, carpools) in roads.items():
        demand = h.flows("e0", f"e{len(sections) - 1}", cars, carpools, end=600)
        config = h.scenario(folder / name, [h.road(sections)], demand, types=h.CACC)
        compared(f"CACC, {name}", config, folder, ["--step-length", 0.5])


def real_roads(folder: Path) -> None:
    """Skipped without the third-party scenarios."""
    for name, (prepare, first, last) in h.REAL_ROADS.items() if h.SHARED.is_dir() else ():
        for share, access in ((0.1, "continuous"), (0.3, "continuous"), (0.2, "gated")):
            options = {"eligible_share": share, "access": access, "force": True}
            made = sumo_bridge.retrofit(prepare(folder), first, last, folder / "road", **options)
            compared(f"{name}, {access}, {share:.0%}", made, folder, ["--end", 1200])


if __name__ == "__main__":
    for measure in (gates, continuous, cacc, real_roads):
        with tempfile.TemporaryDirectory() as name:
            measure(Path(name))
