"""What a mistyped key may have meant."""

import difflib
from collections.abc import Iterable

LIKENESS = 0.65  # at least, as difflib measures it


def suggestion(key: str, known: Iterable[str]) -> str:
    """A clause with the nearest of the dotted keys `known`, or "". The group of `key` may be wrong or left out."""
    name, others = key.rpartition(".")[2], [other for other in known if other != key]

    def likeness(other: str) -> tuple[float, float]:
        return _ratio(name, other.rpartition(".")[2]), _ratio(key, other)

    nearest = max(others, key=likeness, default="")
    return f"; did you mean {nearest}?" if likeness(nearest)[0] >= LIKENESS else ""


def _ratio(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()
