"""The zones of a toll lane, and how far a driver can use the lane in each.

A toll lane's prices, what drivers expect to save in it, and its takings. Both simulators feed it their traffic.
"""

from typing import NamedTuple

import numpy as np

from sumo_bridge.choice.models import Model, ModelKind
from sumo_bridge.choice.node import Array
from sumo_bridge.corridor.model import GP, MANAGED, Corridor, Layout
from sumo_bridge.corridor.nodes import EMPTY_CELL_WEIGHT, newest_weight
from sumo_bridge.errors import InputError, some
from sumo_bridge.policy.pricing import Pricing, Zone, own_rule
from sumo_bridge.policy.rules import Policy
from sumo_bridge.settings import Settings

CRAWL = 1.0  # m/s. Nobody expects to be slower.
NEARLY_ALL = 1 - 1e-9
SAME_TIME = 1e-6  # s
START, MIDDLE, LAST_MOMENT = 0.0, 0.5, 0.999  # Of a period.


class TollZones:
    """A zone ends with an interface that lets drivers out. With a price for the trip, each corridor is one zone.

    Cells and boundaries are numbered through the layout.
    """

    def __init__(self, layout: Layout, positions: list[float]) -> None:
        cells = len(layout.cells)
        self.corridors: list[str] = []  # By zone.
        self.of_cell = np.zeros(cells, np.int64)
        self.entered_in = np.zeros(cells, np.int64)  # In the interface that ends a zone, newcomers enter the next.
        self.last_way_out = np.zeros(cells, np.int64)  # By a trip's last cell: the boundary by which it has left.
        for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
            self._add(corridor, first, positions)
        self.has_lane = np.array([cell.lanes[MANAGED] > 0 for cell in layout.cells])
        self.ends = np.searchsorted(self.of_cell, np.arange(len(self.corridors)), "right")  # By zone, a boundary.

    def _add(self, corridor: Corridor, first: int, positions: list[float]) -> None:
        count, own = len(corridor.cells), slice(first, first + len(corridor.cells))
        last_managed = max(k for k, cell in enumerate(corridor.cells) if cell.lanes[MANAGED])
        ways_out = [interface for interface in corridor.interfaces if interface.leave]
        inner = [way for way in ways_out if way is not corridor.interfaces[0] and way.last_cell < last_managed]
        if positions and not inner:
            raise InputError(
                f"toll.zones_m: corridor {corridor.id} has no way out of its lane at which a zone could end."
            )
        for position in (position for position in positions if position >= corridor.length):
            raise InputError(f"toll.zones_m: {position:g} m is past the end of corridor {corridor.id}. Correct it.")
        ending = {min(inner, key=lambda interface: abs(interface.end - position)) for position in positions}
        if len(ending) < len(positions):
            places = some(f"{way.end:.0f}" for way in inner)
            raise InputError(f"toll.zones_m: two share a way out of corridor {corridor.id}. They end at {places} m.")
        for position in (position for position in positions if position < corridor.interfaces[0].end):
            raise InputError(f"toll.zones_m: {position:g} m is before the lane's first way in has ended. Give metres.")
        before = len(self.corridors)
        self.of_cell[own] = before + np.searchsorted(sorted(i.last_cell for i in ending), np.arange(count))
        self.entered_in[own] = before + np.searchsorted(sorted(i.first_cell for i in ending), np.arange(count), "right")
        self.corridors += [corridor.id] * (len(ending) + 1)
        merges = [k + 1 for k, cell in enumerate(corridor.cells) if cell.merges]
        exits = np.array(sorted({0, count, *merges, *(interface.last_cell + 1 for interface in ways_out)}))
        self.last_way_out[own] = first + exits[np.searchsorted(exits, np.arange(count) + 1, "right") - 1]


class Period(NamedTuple):
    """What happened in one control period."""

    begin: float
    duration: float
    density: Array  # [cell, group], a lane
    speed: Array  # [cell, group], NaN where empty
    payers: Array  # [cell], the mean number in the managed lane who have paid
    payments: Array  # [zone]
    revenue: Array  # [zone]


def check_toll(layout: Layout, settings: Settings) -> None:
    """Raise what a run would, before anything is written."""
    if Policy(settings).is_tolled:
        TollZones(layout, settings.toll.zones_m)
        own_rule(settings.toll)


class _Mean:
    """Of density and speed, by cell and group. An empty cell is at its limit."""

    def __init__(self, limits: Array) -> None:
        self._limits, self._weight = limits, 0.0
        self._densities, self._flows = np.zeros((2, *limits.shape))  # Weighted sums.

    def add(self, period: Period, weight: float, kept: float = 1.0) -> None:
        timed = np.where(np.isfinite(period.speed), period.density, 0.0)
        self._densities = kept * self._densities + weight * timed
        self._flows = kept * self._flows + weight * (timed * np.nan_to_num(period.speed))
        self._weight = kept * self._weight + weight

    @property
    def density(self) -> Array:
        return self._densities / (self._weight or 1.0)

    @property
    def speed(self) -> Array:
        trace = EMPTY_CELL_WEIGHT / 1000 * (self._weight or 1.0)
        return np.maximum(CRAWL, (self._flows + trace * self._limits) / (self._densities + trace))


class Market:
    def __init__(self, layout: Layout, settings: Settings, model: Model, begin: float) -> None:
        self._toll, self._smoothing, self._policy = settings.toll, settings.control.smoothing_s, Policy(settings)
        self._pricing, self.zones = Pricing(settings.toll), TollZones(layout, settings.toll.zones_m)
        self._lengths = np.array([cell.end - cell.start for cell in layout.cells])
        self._limits = np.array([cell.speed for cell in layout.cells])
        self._recent, self._since_update = _Mean(self._limits), _Mean(self._limits)
        self._price_term = model.options["price"] if model.kind is ModelKind.LOGIT else 0.0
        self.first_cells = np.array([layout.first_cells[k] + place.first_cell for k, place in layout.interfaces], int)
        self.zone_after = self.zones.entered_in[self.first_cells]  # By interface.
        self.last_cells = np.array([layout.first_cells[k] + place.last_cell for k, place in layout.interfaces], int)
        self.ends_zone = self.zone_after != self.zones.of_cell[self.first_cells]
        self._entering = np.zeros(len(self.first_cells))
        self.prices = np.full(len(self.zones.corridors), settings.toll.price)
        self._revenue = self._saved = 0.0
        self._update(begin, first=True)
        self._reckon_savings()

    def least_value(self, interface: Array, last_cell: Array, price_share: Array | float) -> Array:
        """The value of time from which a driver is willing to pay at an interface. The arguments broadcast."""
        zone, first = self.zone_after[interface], self.first_cells[interface]
        end = np.maximum(first, np.minimum(self.zones.last_way_out[last_cell], self.zones.ends[zone]))
        saving, price = self._saving_until[end] - self._saving_until[first], self.prices[zone] * price_share
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(price > 0, price / np.maximum(saving, 0.0), 0.0)

    def follow_clock(self, now: float) -> bool:
        """A schedule does not wait for the end of a period. Returns whether the price has changed."""
        if not self._pricing.is_set_ahead or (price := self._pricing.set_ahead(now)) == self.prices[0]:
            return False
        self.prices = np.full(len(self.prices), price)
        return True

    def follow_splits(self, entering: Array) -> None:
        """By interface, the share of the choosing vehicles that the model has enter."""
        self._entering = entering[: len(self.first_cells)]

    def undeterred(self, interface: Array, price_share: Array | float) -> Array:
        """The share of the willing who still choose, so that logit's chance to enter has the price as a term."""
        odds_factor = np.exp(self._price_term * self.prices[self.zone_after[interface]] * price_share)
        entering = np.minimum(self._entering[interface], NEARLY_ALL)
        return np.asarray(odds_factor / (1 - entering + entering * odds_factor))

    def close_period(self, period: Period) -> tuple[dict[str, Array], bool]:
        """Returns the period's rows of tolls.csv, and whether a price has changed for the next."""
        now, before = period.begin + period.duration, self.prices
        newest = newest_weight(period.duration, self._smoothing)
        latest = _Mean(self._limits)
        latest.add(period, 1.0)
        self._recent.add(period, newest, kept=1 - newest)
        self._since_update.add(period, period.duration)
        self._revenue += period.revenue.sum()
        self._saved += period.duration * float(period.payers @ (latest.speed[:, MANAGED] / latest.speed[:, GP] - 1))
        columns = self._columns(period, latest)
        if not self._pricing.is_set_ahead and now >= self._next_update - SAME_TIME:
            self._update(now)
        self._reckon_savings()
        return columns, bool((before != self.prices).any())

    def summary(self, paying_vehicles: float) -> dict[str, float | None]:
        return {
            "revenue": float(self._revenue),
            "paying_veh": round(paying_vehicles),
            "mean_toll": float(self._revenue / paying_vehicles) if self._revenue else None,
            "saved_s_per_money": float(self._saved / self._revenue) if self._revenue else None,
        }

    def _update(self, now: float, first: bool = False) -> None:
        """Feedback has nothing to go by at the start, and rests while the lane is open to all."""
        if self._toll.pricing == "speed" and (first or self._policy.is_open(now - SAME_TIME)):
            self.prices = np.array([self._pricing.held(price) for price in self.prices])
        else:
            zones = (self._zone(number, now, self._since_update) for number in range(len(self.prices)))
            self.prices = np.array([self._pricing.next_price(zone) for zone in zones])
        self._since_update, self._next_update = _Mean(self._limits), now + self._toll.update_s

    def _zone(self, number: int, now: float, mean: _Mean) -> Zone:
        own = (self.zones.of_cell == number) & self.zones.has_lane
        lengths, speed, density = self._lengths[own], mean.speed[own], mean.density[own, MANAGED]
        overall = lengths.sum() / (lengths @ (1 / speed))
        return Zone(
            number=number + 1,
            time_s=now,
            price=float(self.prices[number]),
            length_m=float(lengths.sum()),
            speed_m_s=float(overall[MANAGED]),
            lowest_speed_m_s=float(speed[:, MANAGED].min()),
            density_veh_km_lane=float(1000 * density.max()),
            gp_speed_m_s=float(overall[GP]),
        )

    def _reckon_savings(self) -> None:
        """From recent traffic alone."""
        pace = 1 / self._recent.speed
        by_metre = pace[:, GP] - pace[:, MANAGED] + self._toll.perceived_saving_s_km / 1000
        self._saving_until = np.append(0, np.cumsum(self._lengths * by_metre * self.zones.has_lane))

    def _shown(self, period: Period, prices: Array) -> Array:
        """In the middle of the period, or else whenever in it the lane was not open."""
        times = (period.begin + part * period.duration for part in (MIDDLE, START, LAST_MOMENT))
        if (time := next((time for time in times if not self._policy.is_open(time)), None)) is None:
            return np.zeros(len(prices))
        return np.full(len(prices), self._pricing.set_ahead(time)) if self._pricing.is_set_ahead else prices

    def _columns(self, period: Period, latest: _Mean) -> dict[str, Array]:
        zones = [self._zone(number, period.begin, latest) for number in range(len(self.prices))]
        each = {name: np.array([getattr(zone, name) for zone in zones]) for name in Zone._fields}
        return {
            "time_s": each["time_s"],
            "duration_s": np.full(len(zones), period.duration),
            "corridor": np.array(self.zones.corridors),
            "zone": each["number"],
            "price": self._shown(period, each["price"]),
            "paying_veh": period.payments.astype(float),
            "revenue": period.revenue.astype(float),
            "speed_m_s": each["speed_m_s"],
            "density_veh_km_lane": each["density_veh_km_lane"],
            "saving_s": each["length_m"] / each["gp_speed_m_s"] - each["length_m"] / each["speed_m_s"],
        }
