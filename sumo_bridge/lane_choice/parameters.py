"""The parameters of a choice model that a survey fits, and the model with their fitted values."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from sumo_bridge.common.errors import InputError
from sumo_bridge.lane_choice.models import Model, ModelKind, options_in


class FitRange(NamedTuple):
    low: float
    start: float  # The fit stays near it, as far as the data leave the value open.
    high: float


# Drivers prefer the faster and the emptier lanes. At the start, an open lane draws about as much as each GP lane.
LOGIT_RANGES = {
    "speed": FitRange(0.0, 0.1, 0.6),
    "density": FitRange(-0.4, -0.1, 0.0),
    "constant": FitRange(-4.0, -0.5, 4.0),
    "change": FitRange(0.0, 2.0, 6.0),
}


def fit_ranges(model: Model) -> dict[str, FitRange]:
    """The parameters to fit. An option that the model's name gives is not among them.

    A user's model lists its own in an attribute, as in `fit_ranges = {"power": (0.5, 4)}`.
    """
    if model.kind is ModelKind.OWN:
        return {name: span for name, span in _users_ranges(model).items() if name not in model.options}
    if model.kind is ModelKind.LOGIT:
        return {name: span for name, span in LOGIT_RANGES.items() if name not in options_in(model.name)}
    return {}


def with_parameters(model: Model, values: Mapping[str, float]) -> Model:
    """A copy of the model. It keeps its name."""
    copy = replace(model.fresh(), options={**model.options, **values})
    if model.kind is ModelKind.OWN:
        for name, value in values.items():
            object.__setattr__(_users_object(copy), name, value)  # It may be a frozen dataclass.
    return copy


def _users_object(model: Model) -> Any:
    """The object whose method the model calls, or else the callable itself."""
    return getattr(model.function, "__self__", model.function)


def _users_ranges(model: Model) -> dict[str, FitRange]:
    """Each fit starts at the attribute's present value."""
    target = _users_object(model)
    with suppress(AttributeError, TypeError, ValueError):
        given = dict(getattr(target, "fit_ranges", {}))
        ranges = {}
        for name, (low, high) in given.items():
            start = getattr(target, name)
            ranges[name] = FitRange(float(low), float(start), float(high))
        if all(-math.inf < span.low < span.high < math.inf for span in ranges.values()):
            return ranges
    raise InputError(
        f"Model '{model.name}': fit_ranges must give the lowest and highest value of attributes that are numbers, "
        'as in {"power": (0.5, 4)}.'
    )
