"""Words that notes, reports and the command line share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sumo_bridge.common.modes import Simulator


def plural(count: float, singular: str, irregular: str = "") -> str:
    """The words as they follow this number. `irregular` is a plural that is no added s, such as "buses have"."""
    if count == 1:
        return singular
    return irregular or f"{singular}s"


def counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {plural(count, noun)}"


def joined(parts: Iterable[str], separator: str = " ") -> str:
    """Empty parts are left out."""
    return separator.join(filter(None, parts))


def listed(words: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return joined([", ".join(words[:-1]), *words[-1:]], " and ")


def is_or_are(names: Sequence[str]) -> str:
    """Such as "a is", or "a and b are"."""
    verb = "are" if len(names) > 1 else "is"
    return f"{listed(names)} {verb}"


def is_from_ctm(record: Mapping[str, Any]) -> bool:
    return record["simulator"] == Simulator.MACRO


def simulator_name(record: Mapping[str, Any]) -> str:
    return "the cell transmission model" if is_from_ctm(record) else "SUMO"
