"""The user's own trip and statistics files, as plain SUMO would have written them.

A run asks SUMO for every trip, finished or not. What only the run asked for is taken out again here.
"""

import re
from collections.abc import Iterable, Iterator

from sumo_bridge.micro.connection import SumoConnection
from sumo_bridge.sumo_files.config import Config, parse_time

UNFINISHED, UNDEPARTED = "tripinfo-output.write-unfinished", "tripinfo-output.write-undeparted"
UNDEPARTED_TRIP = re.compile(rb'\s*<(tripinfo) .* depart="-')
UNFINISHED_TRIP = re.compile(rb'\s*<(?:(tripinfo) .* arrival|(personinfo|containerinfo) .* duration)="-')
_TRIP = ("count", "routeLength", "speed", "duration", "waitingTime", "timeLoss", "departDelay")
_RIDE = ("number", "waitingTime", "routeLength", "duration", "bus", "train", "taxi", "bike", "aborted")
# The elements of the statistics file that unfinished trips change, and their attributes.
TRIP_STATISTICS = {
    "vehicleTripStatistics": (*_TRIP, "departDelayWaiting", "totalTravelTime", "totalDepartDelay"),
    "bikeTripStatistics": (*_TRIP, "totalTravelTime"),
    "pedestrianStatistics": ("number", "routeLength", "duration", "timeLoss"),
    "rideStatistics": _RIDE,
    "transportStatistics": _RIDE,
}
RIDE = re.compile(rb'\s*<(ride|transport) .* duration="([^"]*)"')
RIDES = {b"ride": "rideStatistics", b"transport": "transportStatistics"}
PERSONS = "persons"
Statistics = dict[str, dict[str, str]]  # Attributes by element. An element without any is left out.


def plain_statistics(connection: SumoConnection, config: Config) -> Statistics:
    """Ask just before SUMO closes, which is when it adds the unfinished trips."""
    if not config.get("statistic-output") or config.flag(UNFINISHED) or config.flag(UNDEPARTED):
        return {}
    get = connection.api.simulation.getParameter
    found = {PERSONS: {key: get("", f"stats.persons.{key}") for key in ("loaded", "running", "jammed")}}
    if not config.get("tripinfo-output") and not config.flag("duration-log.statistics"):
        return found | {tag: {} for tag in TRIP_STATISTICS}
    for tag, keys in TRIP_STATISTICS.items():
        if get("", f"device.tripinfo.{tag}.{keys[0]}") == "0":
            keys = {"bikeTripStatistics": (), "rideStatistics": keys[:1], "transportStatistics": keys[:1]}.get(
                tag, keys
            )
        found[tag] = {key: get("", f"device.tripinfo.{tag}.{key}") for key in keys}
    return found


def with_ride_times(plain: Statistics, trips: Iterable[bytes]) -> Statistics:
    """Asked for the mean duration of rides, SUMO gives their length. So it is taken from the user's `trips`."""
    totals = dict.fromkeys(RIDES.values(), 0.0)
    for ride in filter(None, map(RIDE.match, trips)):
        totals[RIDES[ride[1]]] += max(0.0, parse_time(ride[2].decode()))
    corrected = dict(plain)
    for tag, total in totals.items():
        if given := plain.get(tag, {}).get("duration"):
            decimals = len(given.partition(".")[2])
            corrected[tag] = plain[tag] | {"duration": f"{total / int(plain[tag]['number']):.{decimals}f}"}
    return corrected


def copy_statistics(lines: Iterable[bytes], plain: Statistics) -> Iterator[bytes]:
    for line in lines:
        element = re.match(rb"(\s*)<(\w+) ", line)
        tag = element[2].decode() if element else ""
        if element is None or tag not in plain:
            yield line
        elif plain[tag]:
            attributes = " ".join(f'{key}="{value}"' for key, value in plain[tag].items())
            yield element[1] + f"<{tag} {attributes}/>\n".encode()


def copy_trips(lines: Iterable[bytes], config: Config) -> Iterator[bytes]:
    if config.flag(UNDEPARTED):
        yield from lines
        return
    unwanted = UNDEPARTED_TRIP if config.flag(UNFINISHED) else UNFINISHED_TRIP
    closing = None
    for line in lines:
        if closing:
            closing = None if closing in line else closing
        elif trip := unwanted.match(line):
            closing = None if line.rstrip().endswith(b"/>") else b"</" + trip[trip.lastindex or 1] + b">"
        else:
            yield line
