"""Loop data of a road with one bottleneck, from Newell's solution of the kinematic wave. It uses no simulator.

Two GP lanes queue before the bottleneck. The HOV lane carries a fixed share of the demand, and never queues.
"""

import numpy as np
import pandas as pd

SPEED, WAVE_SPEED, JAM_DENSITY = 28.0, 5.0, 2 * 0.13  # m/s, and veh/m of both GP lanes
BOTTLENECK, CAPACITY = 4000, 3300  # m, and veh/h of both GP lanes
POSITIONS = range(250, 5000, 500)
BEGIN, INTERVAL = 25_200, 300
DEMAND = np.repeat([2400, 3750, 2400], [4, 8, 12])  # veh/h of the GP lanes, by interval
HOV_SHARE = 0.15  # Of all vehicles.
SECONDS = np.arange(-1000, INTERVAL * len(DEMAND) + 1000)


def _arrived(times, scale):
    """The vehicles that have entered the GP lanes. The first and the last demand go on outside the measured time."""
    flows = scale * DEMAND[np.clip(SECONDS // INTERVAL, 0, len(DEMAND) - 1)] / 3600
    return np.interp(times, SECONDS, np.cumsum(flows))


def _served(times, scale):
    """The vehicles that have passed the bottleneck."""
    most = CAPACITY / 3600 * SECONDS
    served = most + np.minimum.accumulate(_arrived(SECONDS - BOTTLENECK / SPEED, scale) - most)
    return np.interp(times, SECONDS, served)


def _passed(position, times, scale):
    if position > BOTTLENECK:
        return _served(times - (position - BOTTLENECK) / SPEED, scale)
    upstream = BOTTLENECK - position
    in_queue = _served(times - upstream / WAVE_SPEED, scale) + JAM_DENSITY * upstream
    return np.minimum(_arrived(times - position / SPEED, scale), in_queue)


def delay_hours(scale=1.0):
    """The area between the cumulative curves."""
    return (_arrived(SECONDS - BOTTLENECK / SPEED, scale) - _served(SECONDS, scale)).sum() / 3600


def measurements(day="2025-03-03", scale=1.0, seed=0):
    """One row for each station, lane and interval. Each loop has a bias of 2%, and each count an error of 3%."""
    draw = np.random.default_rng(seed)
    seconds = np.arange(INTERVAL * len(DEMAND))
    bounds = INTERVAL * np.arange(len(DEMAND) + 1)
    times = pd.Timestamp(day) + pd.to_timedelta(BEGIN + bounds[:-1], unit="s")
    rows = []
    for position in POSITIONS:
        counts = np.diff(_passed(position, bounds, scale))
        density = (_passed(position - 5, seconds, scale) - _passed(position + 5, seconds, scale)) / 10
        speeds = counts / density.reshape(-1, INTERVAL).sum(axis=1)
        carpools = np.diff(_arrived(bounds - position / SPEED, scale)) * HOV_SHARE / (1 - HOV_SHARE)
        for lane, (count, speed) in enumerate([(carpools, SPEED), (counts / 2, speeds), (counts / 2, speeds)], 1):
            noisy = {
                "count": (count * draw.normal(1, 0.02) * draw.normal(1, 0.03, len(times))).round(),
                "speed (m/s)": speed * draw.normal(1, 0.01, len(times)),
            }
            rows.append(pd.DataFrame({"station": f"S{position}", "time": times, "lane": lane, **noisy}))
    return pd.concat(rows, ignore_index=True)


def write(folder, rows, stations=None):
    """The two files of a survey. `stations` replaces the plain list of stations."""
    folder.mkdir(exist_ok=True)
    if stations is None:
        stations = pd.DataFrame({"station": rows["station"].unique()})
        stations["position_m"] = stations["station"].str[1:]
    rows.to_csv(folder / "data.csv", index=False)
    stations.to_csv(folder / "stations.csv", index=False)
    return folder / "data.csv", folder / "stations.csv"
