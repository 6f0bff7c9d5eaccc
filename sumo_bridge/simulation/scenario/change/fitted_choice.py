"""A choice model on a surveyed road, with the parameters and the eligible share that the survey fitted for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.models import Model, parse_model
from sumo_bridge.lane_choice.parameters import with_parameters
from sumo_bridge.simulation.scenario.change.carpools import with_eligible_share
from sumo_bridge.simulation.scenario.scenario import Scenario
from sumo_bridge.simulation.scenario.spec import read_spec


def fitted_choice(scenario: Scenario, model: Model, settings: Settings) -> tuple[Model, float | None]:
    """The model with its fitted parameters, and its eligible share. That is None if it is the scenario's own.

    The corridor file has the share of the model that the road was fitted under. If a user has changed it, every
    model's share changes by the same factor.
    """
    fitted = settings.fit_of(model.name)
    if fitted is None or settings.fit is None:
        return model, None
    model = with_parameters(model, fitted.parameters)
    reference = settings.fit_of(settings.fit.model)
    if scenario.source is None or reference in (None, fitted) or not reference.eligible_share:
        return model, None
    factor = read_spec(scenario.source).demand.eligible_share / reference.eligible_share
    return model, min(1.0, factor * fitted.eligible_share)


@contextmanager
def as_fitted(scenario: Scenario, model: Any) -> Iterator[tuple[Scenario, Model]]:
    """The scenario and the model for one run."""
    settings = scenario.settings
    chosen, share = fitted_choice(scenario, parse_model(model, settings.logit_coefficients), settings)
    if share is None:
        yield scenario, chosen
        return
    bundle, _ = with_eligible_share(scenario, share)
    with bundle.opened(scenario.name, settings) as copy:
        yield replace(scenario, config=copy.config), chosen
