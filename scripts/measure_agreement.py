"""Whether the cell transmission model and SUMO agree on what a design changes.

    python scripts/measure_agreement.py FOLDER SEEDS ROAD [ROAD ...]

A road is a bundled scenario, or a survey's folder with its study period, such as us101@16:00-17:00. The runs stay in
FOLDER, so the script can be resumed. It prints a row for each effect in docs/evidence/validation.md.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import sumo_bridge

OF_EFFECT, OF_BASE = 0.25, 0.03  # The CTM also agrees if it is within these shares.
LOW_TOLL, HIGH_TOLL = 0.1, 1.0
ACCESS_POINTS = {"peak": [1300, 1900], "priced": [1100, 2000], "gated": [1200, 2000, 2700]}
BASE = "HOV 2+"


class Effect(NamedTuple):
    """The change in person-hours against the base design."""

    sumo: float
    interval: float  # Half of SUMO's 95% confidence interval. With one seed it is 0.
    ctm: float
    base: float  # SUMO's person-hours.

    @property
    def agrees(self) -> bool:
        return abs(self.ctm - self.sumo) <= max(self.interval, OF_EFFECT * abs(self.sumo), OF_BASE * self.base)


def designs_of(road: str) -> dict[str, dict[str, Any]]:
    """A road with access points gets one more. One with continuous access gets a buffer with one in its middle."""
    toll = {"rule": "toll", "pricing": "fixed"}
    designs: dict[str, dict[str, Any]] = {
        "open": {"rule": "open"},
        "HOV 3+": {"min_occupancy": 3},
        "low toll": toll | {"price": LOW_TOLL},
        "high toll": toll | {"price": HIGH_TOLL},
        "ALINEA": {"metering": "alinea"},
    }
    if road != "separated":
        length = sumo_bridge.inspect(road)["corridors"][0]["length_m"]
        designs["access point"] = {"access": "gated", "access_points_m": ACCESS_POINTS.get(road, [length / 2])}
    return designs


def run_both(road: str, period: str, seeds: str, folder: Path) -> dict[str, pd.DataFrame]:
    options: dict[str, Any] = {"settings": {"rule": "restricted"}}
    if period:
        options["settings"]["study_period"] = period
    else:
        options["calibration"] = folder / "fit"
        if not (folder / "fit/calibration.toml").exists():
            sumo_bridge.calibrate(road, out=folder / "fit")
    runs = {}
    for simulator in ("sumo", "macro"):
        out, again = folder / simulator, simulator == "macro"
        study = sumo_bridge.compare(
            road, "balancing", seeds, out, designs=designs_of(road), simulator=simulator, force=again, **options
        )
        runs[simulator] = study.runs.replace({"design": {study.runs["design"].iloc[0]: BASE}})
    return runs


def effect_of(design: str, runs: dict[str, pd.DataFrame]) -> Effect:
    sumo, ctm = (runs[name].pivot(index="seed", columns="design", values="person_hours") for name in ("sumo", "macro"))
    changes = sumo[design] - sumo[BASE]
    interval = np.nan_to_num(stats.t.ppf(0.975, len(changes) - 1) * changes.sem())
    return Effect(changes.mean(), interval, (ctm[design] - ctm[BASE]).mean(), sumo[BASE].mean())


def row(road: str, design: str, effect: Effect, runs: dict[str, pd.DataFrame]) -> str:
    sumo, ctm = (table[table["design"] == design].mean(numeric_only=True) for table in runs.values())
    revenue = f"{sumo['revenue']:,.0f} / {ctm['revenue']:,.0f}" if sumo["revenue"] > 0 else ""
    cells = [
        f"{road} ({effect.base:,.0f})",
        design,
        f"{effect.sumo:+,.1f} ± {effect.interval:,.1f}",
        f"{effect.ctm:+,.1f}",
        "yes" if effect.agrees else "**no**",
        f"{sumo['managed_share']:.1%} / {ctm['managed_share']:.1%}",
        revenue,
    ]
    return f"| {' | '.join(cells)} |"


def main(folder: str, seeds: str, *roads: str) -> None:
    effects = []
    for road, _, period in (text.partition("@") for text in roads):
        name = Path(road).name
        runs = run_both(road, period, seeds, Path(folder, name))
        for design in designs_of(road):
            effects.append(effect_of(design, runs))
            print(row(name, design, effects[-1], runs), flush=True)
    print(f"{sum(effect.agrees for effect in effects)} of {len(effects)} effects agree.")


if __name__ == "__main__":
    main(*sys.argv[1:])
