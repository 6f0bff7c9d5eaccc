"""Refusing a run of the cell model that would not fit in memory."""

import math

from sumo_bridge.corridor.model import Layout, RampKind
from sumo_bridge.errors import InputError
from sumo_bridge.scenario.scenario import Scenario

MAX_VALUES = 125_000_000  # Of 8 bytes. The log is copied as it grows, and the whole process stays under 4 GB.
PER_CELL, PER_INTERFACE = 8, 48  # Values that are logged in each period.
PER_CELL_AND_STATE, PER_EDGE_AND_STATE = 100, 12  # As many values take the same memory.
ARRIVAL_TABLES = 4  # Each [period, source, class].


def most_periods(layout: Layout, entries: int) -> int:
    """`entries` is sources x classes."""
    per_period = PER_CELL * len(layout.cells) + PER_INTERFACE * len(layout.interfaces) + ARRIVAL_TABLES * entries
    return MAX_VALUES // per_period


def check_size(scenario: Scenario, duration: float, entries: int | None = None) -> None:
    """Without `entries`, it reckons with a pair of sources for each on-ramp and a pair of classes for each off-ramp."""
    layout, period = scenario.layout, scenario.settings.control.period_s
    if entries is None:
        kinds = [ramp.kind for corridor in layout.corridors for ramp in corridor.ramps]
        entries = 4 * (1 + kinds.count(RampKind.ON)) * (1 + kinds.count(RampKind.OFF))
    most = most_periods(layout, entries)
    if duration / period > most:
        needed = math.ceil(1.1 * duration / most / 30) * 30
        longer = f"Raise the setting period_s to {needed}, or cell_length_m" if needed <= 900 else "Raise cell_length_m"
        raise InputError(
            f"{scenario.name}: {len(layout.cells):,} cells for {duration / period:,.0f} periods would not fit in 4 GB. "
            f"{longer}; or simulate a shorter time, with --end in `sumo_args`."
        )


def check_changes(scenario: Scenario, count: int) -> None:
    """Each state of the road keeps its own cells and edges."""
    if (
        count * (PER_CELL_AND_STATE * len(scenario.layout.cells) + PER_EDGE_AND_STATE * len(scenario.network.edges))
        > MAX_VALUES
    ):
        raise InputError(
            f"{scenario.name}: the road changes in {count:,} periods, which would not fit in 4 GB. Raise the setting "
            "period_s, or simulate a shorter time, with --end in `sumo_args`."
        )
