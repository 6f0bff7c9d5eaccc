"""Run generated scenarios, and list what SUMO's own outputs hold against the product.

python scripts/check_generated.py KIND [FIRST:LAST] [FOLDER]

KIND is steering, policy, friction, metering, equivalent, cost, demand, retrofit or relations.

Scenarios with a fault are kept in FOLDER.
"""

import os
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context, set_forkserver_preload
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generated import demands, equivalents, oracle, policies, relations, retrofits, scenarios

KINDS = {
    "steering": (scenarios.generate, oracle.judge),
    "policy": (policies.generate, policies.judge),
    "metering": (policies.generate_with_metering, policies.judge),
    "friction": (policies.generate_with_friction, policies.judge),
    "equivalent": (equivalents.generate, equivalents.judge),
    "cost": (equivalents.generate_steered, equivalents.judge_steered),
    "demand": (demands.generate, demands.judge),
    "retrofit": (retrofits.generate, retrofits.judge),
    "relations": (relations.generate, relations.judge),
}
SEEDS = "3000:3300"  # Faults were looked for and fixed on seeds below 3000.


def check(kind: str, folder: Path, seed: int) -> tuple[scenarios.Generated, oracle.Verdict]:
    generate, judge = KINDS[kind]
    case = generate(seed, folder / str(seed))
    try:
        with ProcessPoolExecutor(1, get_context("forkserver")) as process:  # SUMO may crash.
            verdict = process.submit(judge, case).result()
    except Exception as error:
        verdict = oracle.Verdict([f"{type(error).__name__}: {error}"], [], 0)
    if not verdict.faults:
        shutil.rmtree(case.config.parent)
    return case, verdict


def main(kind: str = "steering", seeds: str = SEEDS, keep: str = "") -> int:
    folder, numbers = Path(keep or tempfile.mkdtemp()).absolute(), range(*map(int, seeds.split(":")))
    features, excused, faulty, crossings = Counter[str](), Counter[str](), 0, 0
    set_forkserver_preload(["__main__", "sumo_bridge.bridge.run", "libsumo", "pandas"])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for case, verdict in pool.map(partial(check, kind, folder), numbers):
            features.update(case.features)
            excused.update(verdict.excused)
            faulty, crossings = faulty + bool(verdict.faults), crossings + verdict.crossings
            if verdict.faults:
                what = ", ".join([case.model, *sorted(case.features)])
                print(f"{case.config.parent} ({what}): {'; '.join(verdict.faults)}", flush=True)
    print(f"{faulty} of {len(numbers)} scenarios have a fault. Steered vehicles crossed {crossings:,} times.")
    print("Scenarios in which a check could not be held against the product:", dict(excused))
    print("Scenarios with each feature:", dict(sorted(features.items())))
    return bool(faulty)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
