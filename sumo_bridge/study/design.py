"""The runs of a study: models x seeds x swept values."""

import hashlib
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import cloudpickle

from sumo_bridge.choice.models import NATIVE, Model, parse_model, parse_value, with_option
from sumo_bridge.errors import InputError
from sumo_bridge.settings import Settings, full_key, load_settings
from sumo_bridge.study.fingerprint import fingerprint, is_installed

SCALE, SHARE = "demand_scale", "eligible_share"
MAX_RUNS, MAX_SEED = 100_000, 2**31 - 1
STEERING_ONLY = ("control.exchange", "control.dead_band_veh")


@dataclass(frozen=True)
class Job:
    """One run. Cases that would give the same run share it."""

    name: str
    model: bytes  # Pickled, so that a user's model reaches the workers, and each run gets a fresh one.
    seed: int
    settings: dict[str, Any]
    scale: float
    share: float | None


@dataclass(frozen=True)
class Case:
    model: str
    seed: int
    values: dict[str, Any]
    job: Job


def parse_seeds(seeds: str | int | Iterable[int]) -> list[int]:
    """As SUMO's runSeeds.py has them: 0:10 is 0 to 9, and 1,5,7 is those three."""
    try:
        numbers: Any = [seeds] if isinstance(seeds, int) else seeds
        if isinstance(seeds, str):
            numbers = range(*map(int, seeds.split(":"))) if ":" in seeds else [int(part) for part in seeds.split(",")]
        numbers = numbers if isinstance(numbers, range) else [int(number) for number in numbers]
        if not 0 < len(numbers) <= MAX_RUNS or not all(0 <= number <= MAX_SEED for number in numbers):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"Cannot use the seeds '{seeds}'. Write a range such as 0:10 or a list such as 1,5,7, "
            f"of at most {MAX_RUNS:,} whole numbers from 0."
        ) from None
    return list(dict.fromkeys(numbers))


def parse_sweeps(texts: Sequence[str]) -> dict[str, list[Any]]:
    sweeps: dict[str, list[Any]] = {}
    for text in texts:
        key, _, values = text.partition("=")
        if not values:
            raise InputError(f"Cannot use the sweep '{text}'. Write KEY=V1,V2, as in eligible_share=0.1,0.3.")
        sweeps.setdefault(key.strip(), []).extend(parse_value(value.strip()) for value in values.split(","))
    return sweeps


def plan_cases(
    models: Sequence[Any], seeds: list[int], sweep: Mapping[str, Iterable[Any]], settings: Settings
) -> list[Case]:
    """Every name, option and value is checked here, before anything runs."""
    values = {
        key: list(dict.fromkeys(v.item() if hasattr(v, "item") else v for v in _several(sweep[key]))) for key in sweep
    }
    count = len(models) * len(seeds) * math.prod(map(len, values.values()))
    if not 0 < count <= MAX_RUNS:
        raise InputError(f"The study has {count:,} runs. Give models, seeds and values for 1 to {MAX_RUNS:,}.")
    labels = [model.strip() if isinstance(model, str) else parse_model(model).name for model in models]
    labels = [f"{name}#{labels[:k].count(name) + 1}" if name in labels[:k] else name for k, name in enumerate(labels)]
    model_keys = {key for key in values for model in models if _option_of(model, key)}
    cases = []
    for combination in product(*values.values()):
        point = dict(zip(values, combination, strict=True))
        changes = {full_key(key): value for key, value in point.items() if key not in (SCALE, SHARE, *model_keys)}
        scale, share = _number(point, SCALE, 0.001, 100), _number(point, SHARE, 0, 1)
        for label, model in zip(labels, models, strict=True):
            for key in sorted(model_keys):
                model = with_option(model, option, point[key]) if (option := _option_of(model, key)) else model
            chosen = parse_model(model, load_settings(settings, changes).logit_coefficients)
            own = {key: v for key, v in changes.items() if chosen.kind != NATIVE or key not in STEERING_ONLY}
            given, pickled = load_settings(settings, own).given(), _pickled(chosen)
            identity = json.dumps(
                [label, chosen.name, fingerprint(chosen.own) if chosen.own else "", sorted(own.items()), scale, share]
            )
            stem = f"{re.sub(r'[^A-Za-z0-9.]+', '-', label)[:40]}_{hashlib.sha256(identity.encode()).hexdigest()[:8]}"
            for seed in seeds:
                cases.append(
                    Case(label, seed, point, Job(f"{stem}_seed{seed}", pickled, seed, given, scale or 1.0, share))
                )
    return cases


def _several(values: Any) -> Iterable[Any]:
    return [values] if isinstance(values, str | int | float) else values


def _option_of(model: Any, key: str) -> str | None:
    """`share` for the key `fixed.share` and the model `fixed`. A user's model goes by its class name."""
    owner, _, option = key.rpartition(".")
    return option if isinstance(model, str) and owner and owner in model.split(":")[:2] else None


def _number(point: Mapping[str, Any], key: str, low: float, high: float) -> float | None:
    if key in point and (isinstance(point[key], str) or not low <= point[key] <= high):
        raise InputError(f"Sweep {key}: '{point[key]}' is not a number from {low:g} to {high:g}.")
    return float(point[key]) if key in point else None


def _pickled(model: Model) -> bytes:
    """A model from a module that is not installed travels with its code."""
    module = sys.modules.get(getattr(model.own, "__module__", ""))
    loose = module is not None and not is_installed(module)
    try:
        if loose:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(model)
    except Exception as error:
        raise InputError(f"Model '{model.name}' cannot be sent to the worker processes: {error}.") from error
    finally:
        if loose:
            cloudpickle.unregister_pickle_by_value(module)
