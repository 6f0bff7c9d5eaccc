"""Plans the runs of a study: designs x models x seeds x swept values.

A run's name includes a hash of what defines the run, so that a study can be resumed.
"""

import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.common.flags import split_assignment
from sumo_bridge.common.modes import MAX_SEED, SCALE_RANGE
from sumo_bridge.common.settings import OwnRule, Settings, full_key, load_settings
from sumo_bridge.lane_choice.labels import origin_of
from sumo_bridge.lane_choice.models import ModelKind, parse_model, parse_value, with_option
from sumo_bridge.results.run_notes import misfit_of
from sumo_bridge.results.writer import LogitOrigin, logit_origin
from sumo_bridge.road.policy.own_rules import METERING, PRICING, OwnRuleKind, PickledRule, own_rule
from sumo_bridge.simulation.controls.combined import controls_for
from sumo_bridge.simulation.scenario.bypass_lanes import needs_bypass_lanes
from sumo_bridge.simulation.scenario.change.carpool_shift import check_shiftable
from sumo_bridge.simulation.scenario.change.fitted_choice import fitted_choice
from sumo_bridge.studies.compare.designs import SCALE, SHARE, Design
from sumo_bridge.studies.compare.titles import rules_in
from sumo_bridge.studies.compare.user_code import fingerprint, pickled

MAX_RUNS = 100_000
Seeds = str | int | Iterable[int]
STEERING_ONLY = ("control.exchange", "control.dead_band_veh")  # These do not affect `native` runs.


class InputKey(NamedTuple):
    """What a run's input files depend on."""

    design: int  # An index into the study's designs. If the study runs several days, each has its own copies.
    road: str  # The settings that change the files, as JSON.
    share: float | None


@dataclass(frozen=True)
class Job:
    """One simulation run. Cases that would give identical runs share one job."""

    name: str
    model: bytes  # Pickled, so that a user's model reaches the workers, and each run gets a fresh one.
    seed: int
    settings: dict[str, Any]
    scale: float
    files: InputKey
    misfit: str | None = None  # On a surveyed road: why the job's model cannot be trusted there.
    is_random: bool = True  # Whether the CTM uses the random arrivals of this seed, and not the mean arrivals.
    carpool_shift: float = 0.0
    logit_origin: LogitOrigin | None = None  # None for other models.


@dataclass(frozen=True)
class Case:
    design: str
    model: str
    seed: int
    values: dict[str, Any]
    job: Job
    day: str | None = None


def distinct_jobs(cases: Iterable[Case]) -> list[Job]:
    return list({case.job.name: case.job for case in cases}.values())


def parse_seeds(seeds: Seeds, keyword: str = "seeds") -> list[int]:
    """Parse seeds in the notation of SUMO's runSeeds.py: 0:10 means 0 to 9, and 1,5,7 means those three."""
    try:
        numbers = _seed_numbers(seeds)
        if not 0 < len(numbers) <= MAX_RUNS or not all(0 <= number <= MAX_SEED for number in numbers):
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"Cannot use '{seeds}' as `{keyword}`. Write a range such as 0:10 or a list such as 1,5,7, "
            f"of at most {MAX_RUNS:,} whole numbers from 0."
        ) from None
    return list(dict.fromkeys(numbers))


def _seed_numbers(seeds: Any) -> Sequence[int]:
    """A range stays one, so that a huge one can be refused before it is listed."""
    if isinstance(seeds, range):
        return seeds
    if isinstance(seeds, Integral):
        return [int(seeds)]
    if not isinstance(seeds, str):
        return list(map(_whole, seeds))
    if ":" in seeds:
        return range(*map(int, seeds.split(":")))
    return list(map(int, seeds.split(",")))


def _whole(number: Any) -> int:
    if float(number) != int(number):
        raise ValueError
    return int(number)


def parse_values(text: str) -> list[Any]:
    """Values that commas separate."""
    return [parse_value(word.strip()) for word in text.split(",")]


def parse_sweeps(texts: Sequence[str]) -> dict[str, list[Any]]:
    sweeps: dict[str, list[Any]] = {}
    for text in texts:
        key, values = split_assignment(
            text, f"Cannot use the sweep '{text}'. Write KEY=V1,V2, as in eligible_share=0.1,0.3."
        )
        sweeps.setdefault(key, []).extend(parse_values(values))
    return sweeps


def plan_cases(
    models: Sequence[Any],
    seeds: list[int],
    sweep: Mapping[str, Iterable[Any]],
    designs: Sequence[Design],
    first_index: int = 0,
) -> list[Case]:
    """List the cases of a study. Every name, option and value is checked here, before any run starts.

    `first_index` is the index of the first of these designs among all the study's designs.
    """
    if not isinstance(sweep, Mapping):
        raise InputError(f'`sweep` must be a mapping such as {{"{SHARE}": [0.1, 0.3]}}, not a {type(sweep).__name__}.')
    values = {str(key): distinct_values(key, given) for key, given in sweep.items()}
    count = len(designs) * len(models) * len(seeds) * math.prod(map(len, values.values()))
    if not 0 < count <= MAX_RUNS:
        raise InputError(f"The study has {count:,} runs. Give models, seeds and values for 1 to {MAX_RUNS:,}.")
    named_models = _named_models(models)
    cases = []
    for (number, design), combination in product(enumerate(designs, first_index), product(*values.values())):
        swept = dict(zip(values, combination, strict=True))
        point = _point(design.demand | swept, models)
        _check_not_swept(design, designs[0], swept, point)
        for named in named_models:
            job = _job(named, point, number, design)
            for seed in seeds:
                seeded = replace(job, name=f"{job.name}{seed}", seed=seed)
                cases.append(Case(design.label, named.label, seed, swept, seeded))
    return cases


class _NamedModel(NamedTuple):
    model: Any  # As the user gave it.
    label: str  # Its name in tables.
    stem: str  # The start of its run names. It omits an object's parameters, which the fingerprint covers.


class _Point(NamedTuple):
    """One combination of swept values, grouped by what they change."""

    model_options: dict[str, Any]
    settings: dict[str, Any]
    scale: float | None
    share: float | None


def _named_models(models: Sequence[Any]) -> list[_NamedModel]:
    labels = [model.strip() if isinstance(model, str) else parse_model(model).name for model in models]
    stems = [model.strip() if isinstance(model, str) else origin_of(model) for model in models]
    return list(map(_NamedModel, models, _numbered(labels), _numbered(stems)))


def _numbered(names: list[str]) -> list[str]:
    """Make repeated names unique: the second gets the suffix #2, the third #3, and so on."""
    return [f"{name}#{names[:k].count(name) + 1}" if name in names[:k] else name for k, name in enumerate(names)]


def _point(values: dict[str, Any], models: Sequence[Any]) -> _Point:
    for key, model in product(values, models):
        if not isinstance(model, str) and key.rpartition(".")[0] == origin_of(model).partition(":")[2]:
            raise InputError(f"Sweep {key}: an object's values cannot be swept. Give one object for each in `models`.")
    options = {key: values[key] for key in sorted(values) if any(_option_of(model, key) for model in models)}
    settings = {full_key(key): value for key, value in values.items() if key not in (SCALE, SHARE, *options)}
    if "demand.day" in settings:
        raise InputError("Days cannot be swept. Give them as `days`.")
    return _Point(options, settings, _number(values, SCALE, *SCALE_RANGE), _number(values, SHARE, 0, 1))


def _check_not_swept(design: Design, baseline: Design, swept: dict[str, Any], point: _Point) -> None:
    """Reject a key that a design sets and the sweep varies, because the sweep would override the design."""
    settings = design.scenario.settings
    others = baseline.scenario.settings
    clashing = [key for key in point.settings if settings.value_of(key) != others.value_of(key)]
    clashing += design.demand.keys() & swept.keys()
    if clashing:
        raise InputError(
            f"Design '{design.label}' sets {clashing[0]}, which is swept too. Leave it out of one of the two."
        )


def _job(named: _NamedModel, point: _Point, number: int, design: Design) -> Job:
    """The job for one model at one sweep point. The caller sets the seed, and appends it to the name."""
    model = _with_options(named.model, point)
    scenario = design.scenario
    settings = scenario.settings
    scale = point.scale or 1.0
    chosen = parse_model(model, load_settings(settings, point.settings).logit_coefficients)
    changes = point.settings
    if chosen.kind is ModelKind.NATIVE:
        changes = {key: value for key, value in changes.items() if key not in STEERING_ONLY}
    name = chosen.name if isinstance(model, str) else origin_of(model)
    in_force = load_settings(settings, changes)
    chosen, fitted_share = fitted_choice(scenario, chosen, in_force)
    controls_for(scenario.layout, in_force)  # It refuses controls that cannot work on this road.
    scenario.check_settings(in_force)
    carpool_shift = in_force.demand.carpool_shift
    if carpool_shift:
        check_shiftable(scenario, scale)
    kinds = (PRICING, METERING) if "toll" in rules_in(in_force) else (METERING,)
    rules = {kind: own_rule(kind, kind.name_in(in_force)) for kind in kinds}
    code = "".join(fingerprint(user_code) for user_code in (chosen.function, *rules.values()) if user_code)
    identity = json.dumps([named.stem, name, code, sorted(changes.items()), point.scale, point.share])
    share = fitted_share if point.share is None else point.share
    return Job(
        name=_run_name(named.stem, identity + design.identity),
        settings=_for_workers(in_force, rules),
        model=pickled(chosen, chosen.function, f"Model '{name}'"),
        seed=0,
        scale=scale,
        files=InputKey(number, road_settings(in_force), share),
        misfit=misfit_of(in_force, chosen.name),
        is_random=in_force.macro.is_random,
        carpool_shift=carpool_shift,
        logit_origin=logit_origin(in_force, chosen) if chosen.kind is ModelKind.LOGIT else None,
    )


def road_settings(settings: Settings) -> str:
    """Those for which a scenario's files are rewritten, as JSON."""
    corridor = {"access", "access_points_m", "managed_lanes"}
    if settings.corridor.managed_lanes:
        corridor |= {"eligible_classes", "eligible_types"}
    metering = {"bypass": False}
    if needs_bypass_lanes(settings):
        metering = settings.metering.model_dump(include={"bypass", "ramps", "setback_m"})
    return json.dumps({"corridor": settings.corridor.model_dump(include=corridor), "metering": metering})


def _with_options(model: Any, point: _Point) -> Any:
    for key, value in point.model_options.items():
        if option := _option_of(model, key):
            model = with_option(model, option, value)
    return model


def _run_name(stem: str, identity: str) -> str:
    """The run's name without its seed. Do not change the format: stored studies find their runs by name."""
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", stem)[:40]
    return f"{readable}_{hashlib.sha256(identity.encode()).hexdigest()[:8]}_seed"


def _for_workers(settings: Settings, rules: dict[OwnRuleKind, Any]) -> dict[str, Any]:
    """The settings to send to workers. A user's rules are pickled, as they may be unable to import them."""
    given = settings.given()
    for kind, rule in rules.items():
        if rule:
            named = OwnRule(kind.name_in(settings))
            named.rule = PickledRule(pickled(rule, rule, f"{kind.title.capitalize()} '{named}'"))
            given[kind.table][kind.key] = named
    return given


def distinct_values(key: str, values: Any) -> list[Any]:
    """The swept values as plain Python values, without duplicates."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        several = values
    else:
        several = [values]
    plain = [value.tolist() if hasattr(value, "tolist") else value for value in several]
    for value in plain:
        if not isinstance(value, str | int | float) and (value is not None or key in (SCALE, SHARE, "access")):
            raise InputError(f"Sweep {key}: {value!r} is not a number or a word. Write several names as 'a b'.")
    return list(dict.fromkeys(plain))


def _option_of(model: Any, key: str) -> str | None:
    """The option that a swept key sets in this model, or None. For example, `fixed.share` sets `share` in `fixed`.

    For a user's model, the key starts with the class name.
    """
    owner, _, option = key.rpartition(".")
    if isinstance(model, str) and owner and owner in model.split(":")[:2]:
        return option
    return None


def _number(point: Mapping[str, Any], key: str, low: float, high: float) -> float | None:
    if key not in point:
        return None
    value = point[key]
    if isinstance(value, str) or not low <= value <= high:
        raise InputError(f"Sweep {key}: '{value}' is not a number from {low:g} to {high:g}.")
    return float(value)
