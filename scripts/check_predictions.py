"""Survey generated roads, predict four changes on each, and compare that with the same changes in plain SUMO.

python scripts/check_predictions.py [FIRST:LAST] [FOLDER]

SUMO's runs take about four minutes for each road. They are kept in FOLDER, and used again.
"""

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

from sumo_bridge.studies.compare.worker import cores

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generated import known_roads, predictions

SEEDS = "1000:1021"  # The survey's method was chosen on seeds below 1000.


def main(seeds: str = SEEDS, keep: str = "") -> None:
    folder = Path(keep or tempfile.mkdtemp())
    roads = [known_roads.generate(seed) for seed in range(*map(int, seeds.split(":")))]
    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(lambda road: known_roads.measure(road, folder / str(road.seed)), roads))
    effects = pd.concat(predictions.effects_on(road, folder / str(road.seed)) for road in roads)
    effects.to_csv(folder / "effects.csv", index=False)
    print(effects[~effects["is_met"]].round().to_string(index=False), end="\n\n")
    for key in ("change", "kind"):
        print(effects.pivot_table("is_met", key, "model", margins=True).round(2), end="\n\n")
    by_road = effects.groupby("seed").first()
    with_true_ramps = (by_road["ramps"] == by_road["true_ramps"]).sum()
    print(f"Of {len(by_road)} roads, {with_true_ramps} got their true number of ramps.")


if __name__ == "__main__":
    main(*sys.argv[1:])
