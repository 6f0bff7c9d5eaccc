"""The toll of a HOT lane as a control: its zones, its prices, and the drivers' response. Both simulators use it."""

from collections.abc import Iterator

import numpy as np

from sumo_bridge.choice.models import Model, ModelKind
from sumo_bridge.choice.node import Array
from sumo_bridge.clock import SAME_TIME
from sumo_bridge.controls.interface import Actions, Control, Measurements, Tables, Takings
from sumo_bridge.corridor.model import CHOOSING, GP, MANAGED, Corridor, Layout
from sumo_bridge.corridor.nodes import EMPTY_CELL_WEIGHT, newest_weight
from sumo_bridge.errors import InputError, some
from sumo_bridge.policy.own_rules import PRICING, own_rule
from sumo_bridge.policy.pricing import Pricing, Zone
from sumo_bridge.policy.rules import Policy
from sumo_bridge.results.columns import Columns, or_else
from sumo_bridge.results.totals import TollTotals
from sumo_bridge.settings import Settings

MIN_SPEED = 1.0  # m/s. The lowest speed used to estimate travel times.
NEARLY_ALL = 1 - 1e-9
START, MIDDLE, LAST_MOMENT = 0.0, 0.5, 0.999  # Fractions of a period.


class TollZones:
    """The toll zones. A zone ends at an interface with an egress. With a price per trip, each corridor is one zone.

    Cells and cell boundaries are numbered across all corridors of the layout.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        cells = len(layout.cells)
        self.corridors: list[str] = []  # By zone.
        self.of_cell = np.zeros(cells, np.int64)
        # By cell, the zone that an entering vehicle pays for. In the interface that ends a zone, it is the next zone.
        self.entered_in = np.zeros(cells, np.int64)
        # By a trip's last cell: the last boundary at which it can leave the managed lane.
        self.last_egress = np.zeros(cells, np.int64)
        for corridor, first in zip(layout.corridors, layout.first_cells, strict=True):
            self._add(corridor, first, settings.toll.zones_m if Policy(settings, corridor.id).is_tolled else [])
        self.has_lane = layout.lane_counts[:, MANAGED] > 0
        # By zone, the cell boundary at its end.
        self.ends = np.searchsorted(self.of_cell, np.arange(len(self.corridors)), "right")
        self.lengths = layout.cell_lengths
        self.speed_limits = layout.speed_limits
        # These are by interface.
        self.first_cells = np.array([layout.first_cells[k] + place.first_cell for k, place in layout.interfaces], int)
        self.last_cells = np.array([layout.first_cells[k] + place.last_cell for k, place in layout.interfaces], int)
        self.zone_after = self.entered_in[self.first_cells]
        self.ends_zone = self.zone_after != self.of_cell[self.first_cells]

    def _add(self, corridor: Corridor, first: int, positions: list[float]) -> None:
        count, own = len(corridor.cells), slice(first, first + len(corridor.cells))
        last_managed = max(k for k, cell in enumerate(corridor.cells) if cell.lanes[MANAGED])
        egresses = [interface for interface in corridor.interfaces if interface.leave]
        inner = [
            egress for egress in egresses if egress is not corridor.interfaces[0] and egress.last_cell < last_managed
        ]
        if positions and not inner:
            raise InputError(f"toll.zones_m: corridor {corridor.id} has no egress at which a zone could end.")
        for position in (position for position in positions if position >= corridor.length):
            raise InputError(f"toll.zones_m: {position:g} m is past the end of corridor {corridor.id}. Correct it.")
        ending = {min(inner, key=lambda interface: abs(interface.end - position)) for position in positions}
        if len(ending) < len(positions):
            places = some(f"{egress.end:.0f}" for egress in inner)
            raise InputError(
                f"toll.zones_m: two zones share an egress of corridor {corridor.id}. They end at {places} m."
            )
        for position in (position for position in positions if position < corridor.interfaces[0].end):
            raise InputError(
                f"toll.zones_m: {position:g} m is before the end of the lane's first ingress. Give the position "
                "in metres."
            )
        before = len(self.corridors)
        self.of_cell[own] = before + np.searchsorted(sorted(i.last_cell for i in ending), np.arange(count))
        self.entered_in[own] = before + np.searchsorted(sorted(i.first_cell for i in ending), np.arange(count), "right")
        self.corridors += [corridor.id] * (len(ending) + 1)
        merges = [k + 1 for k, cell in enumerate(corridor.cells) if cell.merges]
        exits = np.array(sorted({0, count, *merges, *(interface.last_cell + 1 for interface in egresses)}))
        self.last_egress[own] = first + exits[np.searchsorted(exits, np.arange(count) + 1, "right") - 1]


class _MeanTraffic:
    """Mean density and speed over periods, by cell and group. An empty cell is at its speed limit."""

    def __init__(self, limits: Array) -> None:
        self._limits, self._weight = limits, 0.0
        self._densities, self._flows = np.zeros((2, *limits.shape))  # Weighted sums.

    def add(self, period: Measurements, weight: float, kept: float = 1.0) -> None:
        timed = np.where(np.isfinite(period.speed), period.density, 0.0)
        self._densities = kept * self._densities + weight * timed
        self._flows = kept * self._flows + weight * (timed * or_else(period.speed))
        self._weight = kept * self._weight + weight

    @property
    def density(self) -> Array:
        return self._densities / (self._weight or 1.0)

    @property
    def speed(self) -> Array:
        empty_weight = EMPTY_CELL_WEIGHT / 1000 * (self._weight or 1.0)
        return np.maximum(MIN_SPEED, (self._flows + empty_weight * self._limits) / (self._densities + empty_weight))


class TollControl(Control):
    """Sets each zone's price by the pricing rule, and keeps the toll's accounts."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._toll, self._pricing, self._zones = settings.toll, Pricing(settings.toll), TollZones(layout, settings)
        self._policies = [Policy(settings, corridor) for corridor in self._zones.corridors]  # By zone.
        own_rule(PRICING, settings.toll.pricing)  # Refuses a user's rule that cannot be loaded.
        # Used by rules that respond to traffic.
        self._prices = np.full(len(self._zones.corridors), settings.toll.price)
        self._since_update, self._next_update = _MeanTraffic(self._zones.speed_limits), 0.0
        self._totals = TollTotals()

    def start(self, time: float) -> None:
        self._update_prices(time, is_first=True)

    def actions(self, times: Array) -> Actions:
        return Actions(prices=np.array([self._prices_at(time) for time in times.tolist()]))

    def observe(self, period: Measurements) -> Tables:
        takings, latest = period.takings, _MeanTraffic(self._zones.speed_limits)
        assert takings is not None
        latest.add(period, 1.0)
        self._since_update.add(period, period.duration)
        saved_per_second = latest.speed[:, MANAGED] / latest.speed[:, GP] - 1
        self._totals.revenue += takings.revenue.sum()
        self._totals.paying_vehicles += takings.new_payers
        self._totals.time_saved += period.duration * float(takings.payers @ saved_per_second)
        rows = self._rows(period, takings, latest)
        if period.end >= self._next_update - SAME_TIME:
            self._update_prices(period.end)
        is_tolled = [policy.is_tolled for policy in self._policies]
        return {"tolls": {name: values[is_tolled] for name, values in rows.items()}}

    def totals(self) -> list[object]:
        return [self._totals]

    def _prices_at(self, time: float) -> Array:
        return np.full(len(self._prices), self._pricing.set_ahead(time)) if self._pricing.is_set_ahead else self._prices

    def _update_prices(self, now: float, is_first: bool = False) -> None:
        """Set new prices. Speed feedback keeps its price at the start (no data) and while the lane is open to all."""
        prices = []
        for policy, zone in zip(self._policies, self._states(now, self._since_update), strict=True):
            is_held = self._toll.pricing == "speed" and (is_first or policy.is_open(now - SAME_TIME))
            prices.append(self._pricing.held(zone.price) if is_held else self._pricing.next_price(zone))
        self._prices = np.array(prices)
        self._since_update, self._next_update = _MeanTraffic(self._zones.speed_limits), now + self._toll.update_s

    def _states(self, now: float, mean: _MeanTraffic) -> Iterator[Zone]:
        """The state of each zone, as input to the pricing rule."""
        for number, price in enumerate(self._prices.tolist()):
            own = (self._zones.of_cell == number) & self._zones.has_lane
            lengths, speed, density = self._zones.lengths[own], mean.speed[own], mean.density[own, MANAGED]
            overall = lengths.sum() / (lengths @ (1 / speed))
            yield Zone(
                number=number + 1,
                time_s=now,
                price=price,
                length_m=float(lengths.sum()),
                speed_m_s=float(overall[MANAGED]),
                lowest_speed_m_s=float(speed[:, MANAGED].min()),
                density_veh_km_lane=float(1000 * density.max()),
                gp_speed_m_s=float(overall[GP]),
            )

    def _prices_shown(self, period: Measurements) -> Array:
        """The prices at the middle, start or end of the period: the first of these with a restricted lane. Else 0."""
        times = [period.begin + part * period.duration for part in (MIDDLE, START, LAST_MOMENT)]
        return np.array(
            [
                next((self._prices_at(time)[zone] for time in times if not policy.is_open(time)), 0.0)
                for zone, policy in enumerate(self._policies)
            ]
        )

    def _rows(self, period: Measurements, takings: Takings, latest: _MeanTraffic) -> Columns:
        states = list(self._states(period.begin, latest))
        zones = {name: np.array([getattr(state, name) for state in states]) for name in Zone._fields}
        return {
            "time_s": zones["time_s"],
            "duration_s": np.full(len(self._prices), period.duration),
            "corridor": np.array(self._zones.corridors),
            "zone": zones["number"],
            "price": self._prices_shown(period),
            "paying_veh": takings.payments,
            "revenue": takings.revenue,
            "speed_m_s": zones["speed_m_s"],
            "density_veh_km_lane": zones["density_veh_km_lane"],
            "saving_s": zones["length_m"] / zones["gp_speed_m_s"] - zones["length_m"] / zones["speed_m_s"],
        }


class WillingnessToPay:
    """The drivers' willingness to pay the posted prices, given the time saving that they expect from recent traffic."""

    def __init__(self, layout: Layout, settings: Settings, model: Model, prices: Array) -> None:
        self.zones, self.prices = TollZones(layout, settings), prices
        self._smoothing, self._perceived_saving = (
            settings.control.smoothing_s,
            settings.toll.perceived_saving_s_km / 1000,
        )
        self._price_term = model.options["price"] if model.kind is ModelKind.LOGIT else 0.0
        self._recent, self._entering = _MeanTraffic(self.zones.speed_limits), np.zeros(len(layout.interfaces))
        self._saving_until = self._expected_savings()

    def post(self, prices: Array) -> bool:
        """Show drivers these prices. Returns whether any has changed."""
        before, self.prices = self.prices, prices
        return bool((before != prices).any())

    def observe(self, period: Measurements) -> None:
        newest = newest_weight(period.duration, self._smoothing)
        self._recent.add(period, newest, kept=1 - newest)
        self._saving_until = self._expected_savings()

    def follow_splits(self, splits: Array) -> None:
        """Take the lane choice model's split ratios, as [interface, from group, to group, role]."""
        self._entering = splits[: len(self._entering), GP, MANAGED, CHOOSING]

    def least_value(self, interface: Array, last_cell: Array, toll_share: Array | float) -> Array:
        """The lowest value of time at which a driver is willing to pay at an interface. The arguments broadcast."""
        zone, first = self.zones.zone_after[interface], self.zones.first_cells[interface]
        end = np.maximum(first, np.minimum(self.zones.last_egress[last_cell], self.zones.ends[zone]))
        saving, price = self._saving_until[end] - self._saving_until[first], self.prices[zone] * toll_share
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(price > 0, price / np.maximum(saving, 0.0), 0.0)

    def undeterred(self, interface: Array, toll_share: Array | float) -> Array:
        """The share of willing drivers that the price does not deter. It adds the logit model's price term."""
        odds_factor = np.exp(self._price_term * self.prices[self.zones.zone_after[interface]] * toll_share)
        entering = np.minimum(self._entering[interface], NEARLY_ALL)
        return np.asarray(odds_factor / (1 - entering + entering * odds_factor))

    def _expected_savings(self) -> Array:
        """For each cell boundary, the time that the managed lane saves from the first cell to that boundary."""
        pace = 1 / self._recent.speed
        by_metre = pace[:, GP] - pace[:, MANAGED] + self._perceived_saving
        return np.append(0, np.cumsum(self.zones.lengths * by_metre * self.zones.has_lane))
