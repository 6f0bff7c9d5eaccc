"""Run generated scenarios, steered and unsteered, and list what SUMO's own outputs hold against the controller.

python scripts/check_generated.py [FIRST:LAST] [FOLDER]. Scenarios with a fault are kept in FOLDER.
"""

import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generated.oracle import Verdict, judge
from generated.scenarios import Generated, generate

SEEDS = "1000:1400"  # Faults were looked for and fixed on seeds below 1000.


def check(folder: Path, seed: int) -> tuple[Generated, Verdict]:
    case = generate(seed, folder / str(seed))
    try:
        verdict = judge(case)
    except Exception as error:
        verdict = Verdict([f"{type(error).__name__}: {error}"], [], 0)
    if not verdict.faults:
        shutil.rmtree(case.config.parent)
    return case, verdict


def main(seeds: str = SEEDS, keep: str = "") -> int:
    folder, numbers = Path(keep or tempfile.mkdtemp()).absolute(), range(*map(int, seeds.split(":")))
    features, shared, faulty, crossings = Counter[str](), Counter[str](), 0, 0
    with ProcessPoolExecutor() as pool:
        for case, verdict in pool.map(partial(check, folder), numbers):
            features.update(case.features)
            shared.update(verdict.shared)
            faulty, crossings = faulty + bool(verdict.faults), crossings + verdict.crossings
            if verdict.faults:
                what = ", ".join([case.model, *case.settings.values(), *sorted(case.features)])
                print(f"{case.config.parent} ({what}): {'; '.join(verdict.faults)}", flush=True)
    print(f"{faulty} of {len(numbers)} scenarios have a fault. Steered vehicles crossed {crossings:,} times.")
    print("Scenarios with incidents that unsteered traffic has too:", dict(shared))
    print("Scenarios with each feature:", dict(sorted(features.items())))
    return bool(faulty)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
