"""The toll of a HOT lane as a control: its prices and its accounts. Both simulators use it."""

import numpy as np

from sumo_bridge.common.clock import SAME_TIME
from sumo_bridge.common.settings import Settings
from sumo_bridge.lane_choice.node import Array
from sumo_bridge.results.columns import Columns
from sumo_bridge.results.study_period import StudyPeriod
from sumo_bridge.results.totals import TollTotals
from sumo_bridge.road.corridor.model import GP, MANAGED, Layout
from sumo_bridge.road.policy.own_rules import PRICING, own_rule
from sumo_bridge.road.policy.pricing import Pricing, Zone
from sumo_bridge.road.policy.rules import Policy
from sumo_bridge.simulation.controls.interface import Actions, Control, Measurements, Tables, by_row, mean_traffic
from sumo_bridge.simulation.controls.toll_zones import TollZones
from sumo_bridge.simulation.controls.willingness import mean_speed

START, MIDDLE, LAST_MOMENT = 0.0, 0.5, 0.999  # Fractions of a period.


class TollControl(Control):
    """Sets each zone's price by the pricing rule, and keeps the toll's accounts.

    `update_s` is rounded up to whole control periods.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self._toll = settings.toll
        self._pricing = Pricing(settings.toll)
        zones = TollZones(layout, settings)
        self._zones = zones
        self._policies = [Policy(settings, corridor) for corridor in zones.corridors]  # By zone.
        own_rule(PRICING, settings.toll.pricing)  # Refuses a user's rule that cannot be loaded.
        # [zone, cell]: whether the cell has a managed lane in the zone.
        self._cells = (zones.of_cell == np.arange(len(zones.corridors))[:, None]) & zones.has_lane
        self._totals = TollTotals()
        self._study_period = StudyPeriod.of(settings)
        # These are used by rules that respond to traffic.
        self._prices = np.full(len(zones.corridors), settings.toll.price)
        self._since_update: list[Measurements] = []
        self._next_update = 0.0

    def start(self, time: float) -> None:
        empty = np.zeros(self._zones.speed_limits.shape)
        self._update_prices(time, empty, empty)

    def actions(self, times: Array) -> Actions:
        return Actions(prices=np.array([self._prices_at(time) for time in times.tolist()]))

    def next_observation(self, time: float) -> float:
        if self._pricing.is_set_ahead:
            return min(policy.next_change(time) for policy in self._policies)
        return self._next_update

    def observe(self, periods: Measurements) -> Tables:
        """Give the period's rows of tolls.csv.

        `saving_s` assumes that every cell keeps this period's speed, or at least 1 m/s.
        """
        takings = periods.takings
        assert takings is not None
        density, flow = periods.timed_traffic
        speed = mean_speed(density, flow, self._zones.speed_limits)
        saved_per_second = speed[..., MANAGED] / speed[..., GP] - 1
        time_saved = periods.durations * (takings.payers * saved_per_second).sum(axis=1)
        is_measured = self._study_period.contains(periods.begins)
        self._totals.revenue += takings.revenue[is_measured].sum()
        self._totals.paying_vehicles += takings.new_payers[is_measured].sum()
        self._totals.time_saved += time_saved[is_measured].sum()

        zones = self._zone_traffic(density, speed)
        columns = {
            "time_s": periods.begins[:, None],
            "duration_s": periods.durations[:, None],
            "corridor": np.array(self._zones.corridors),
            "zone": np.arange(len(self._prices)) + 1,
            "price": np.array(list(map(self._prices_shown, periods.begins.tolist(), periods.durations.tolist()))),
            "paying_veh": takings.payments,
            "revenue": takings.revenue,
            "speed_m_s": zones["speed_m_s"],
            "density_veh_km_lane": zones["density_veh_km_lane"],
            "saving_s": zones["length_m"] / zones["gp_speed_m_s"] - zones["length_m"] / zones["speed_m_s"],
        }
        if not self._pricing.is_set_ahead:
            self._since_update.append(periods)
            if periods.end >= self._next_update - SAME_TIME:
                self._update_prices(periods.end, *mean_traffic(self._since_update))
        return {"tolls": by_row(columns, kept=[policy.is_tolled for policy in self._policies])}

    def totals(self) -> list[object]:
        return [self._totals]

    def _prices_at(self, time: float) -> list[float]:
        if self._pricing.is_set_ahead:
            return [self._pricing.set_ahead(time)] * len(self._prices)
        return self._prices.tolist()

    def _update_prices(self, now: float, density: Array, flow: Array) -> None:
        """Set new prices. Speed feedback keeps its price at the start (no data) and while the lane is open to all."""
        traffic = self._zone_traffic(density, mean_speed(density, flow, self._zones.speed_limits))
        is_first = not self._since_update
        prices = []
        for k, price in enumerate(self._prices.tolist()):
            zone = Zone(k + 1, now, price, **{name: float(values[k]) for name, values in traffic.items()})
            is_held = self._toll.pricing == "speed" and (is_first or self._policies[k].is_open(now - SAME_TIME))
            prices.append(self._pricing.held(price) if is_held else self._pricing.next_price(zone))
        self._prices = np.array(prices)
        self._since_update = []
        self._next_update = now + self._toll.update_s

    def _zone_traffic(self, density: Array, speed: Array) -> Columns:
        """The measured fields of `Zone`, as arrays [..., zone], from arrays [..., cell, group]."""
        lengths = self._zones.lengths * self._cells  # [zone, cell]
        zone_lengths = lengths.sum(axis=1)
        overall = zone_lengths[:, None] / (lengths @ (1 / speed))  # The length over the travel time.
        return {
            "length_m": zone_lengths,
            "speed_m_s": overall[..., MANAGED],
            "lowest_speed_m_s": np.where(self._cells, speed[..., None, :, MANAGED], np.inf).min(axis=-1),
            "density_veh_km_lane": 1000 * np.where(self._cells, density[..., None, :, MANAGED], 0.0).max(axis=-1),
            "gp_speed_m_s": overall[..., GP],
        }

    def _prices_shown(self, begin: float, duration: float) -> list[float]:
        """The prices at the middle, start or end of the period: the first of these with a restricted lane. Else 0."""
        times = [begin + part * duration for part in (MIDDLE, START, LAST_MOMENT)]
        return [
            next((self._prices_at(time)[zone] for time in times if not policy.is_open(time)), 0.0)
            for zone, policy in enumerate(self._policies)
        ]
