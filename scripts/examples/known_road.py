"""Detector data whose truth is known: loops on a SUMO run, of which three are then broken.

Usage: known_road.py FOLDER [MODEL] [ELIGIBLE_SHARE] [SEED]. It writes detectors.csv and stations.csv there.
"""

import sys
from pathlib import Path

import pandas as pd

import sumo_bridge

ROAD = """
lanes = 2
sections = [{{ length_m = 5000, access = "continuous" }}]
ramps = [
    {{ name = "Oak Street", kind = "off", at_m = 1500, share = 0.15 }},
    {{ name = "Elm Street", kind = "on", at_m = 3900, flow_veh_h = [500, 1500, 500, 500, 1500, 500] }},
]
[demand]
time_s = [25200, 26100, 27000, 27900, 28800, 29700, 30600]
flow_veh_h = [3000, 4900, 2600, 3300, 5000, 2400]
eligible_share = {share}
"""
# Each station's edge, its position on that, and its position on the road.
STATIONS = {f"S{k}": place for k, place in enumerate([
    ("main1", 500, 500), ("main1", 1100, 1100), ("main3", 300, 1800), ("main3", 700, 2200), ("main3", 1100, 2600),
    ("main3", 1500, 3000), ("main3", 1850, 3350), ("main3", 2200, 3700), ("main5", 250, 4400), ("main5", 650, 4800),
], 1)}  # fmt: skip
LANES = 3
DEAD, STUCK, MISCOUNTING = ("S4", 2), ("S6", 1), ("S9", 2)


def simulate(folder: Path, model: str, share: float, seed: int) -> pd.DataFrame:
    """Lanes are numbered from the median, as agencies do."""
    (folder / "road.toml").write_text(ROAD.format(share=share))
    loops = "".join(
        f'<inductionLoop id="{name}_{index}" lane="{edge}_{index}" pos="{along}" period="30" file="loops.xml"/>'
        for name, (edge, along, _) in STATIONS.items()
        for index in range(LANES)
    )
    (folder / "loops.add.xml").write_text(f"<additional>{loops}</additional>")
    options = ["-a", folder.absolute() / "loops.add.xml", "--end", 30600]
    sumo_bridge.run(folder / "road.toml", model, seed, folder / "truth", sumo_args=options, force=True)
    rows = pd.read_xml(folder / "loops.xml", parser="etree")
    station, _, index = rows["id"].str.partition("_").T.to_numpy()
    time = pd.to_datetime(rows["begin"], unit="s").dt.strftime("%H:%M:%S")
    measures = {"count": rows["nVehContrib"], "occupancy": (rows["occupancy"] / 100).round(4)}
    return pd.DataFrame({"station": station, "time": time, "lane": LANES - index.astype(int), **measures})


def broken(rows: pd.DataFrame) -> pd.DataFrame:
    def of(loop: tuple[str, int]) -> pd.Series:
        return (rows["station"] == loop[0]) & (rows["lane"] == loop[1])

    rows.loc[of(DEAD), ["count", "occupancy"]] = 0
    rows.loc[of(STUCK) & (rows["time"] > "07:30"), ["count", "occupancy"]] = 7, 0.05
    rows.loc[of(MISCOUNTING), "count"] = (rows.loc[of(MISCOUNTING), "count"] * 0.6).round().astype(int)
    return rows.sample(frac=0.98, random_state=0).sort_index()


def main(out: str, model: str = "logit", share: str = "0.3", seed: str = "1") -> None:
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    broken(simulate(folder, model, float(share), int(seed))).to_csv(folder / "detectors.csv", index=False)
    places = "".join(f"{name},{position}\n" for name, (*_, position) in STATIONS.items())
    (folder / "stations.csv").write_text(f"station,position_m\n{places}")


if __name__ == "__main__":
    main(*sys.argv[1:])
