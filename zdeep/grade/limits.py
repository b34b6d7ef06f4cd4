"""How long each part of the grade that follows training may take."""

import math
from typing import NamedTuple

DEFAULT_SAMPLES = 2048  # whoever asks for more gets as much more time
LEAST_SECONDS, MOST_SECONDS = 120.0, 300.0  # for the start, whose wider beams stop long before
LOST_SECONDS, LOST_SHARE = 20.0, 1 / 4  # the same for a run that is lost
VISITED_SHARE = 1 / 12  # of the training time
VISITED_LEAST, VISITED_FIRST = 3.0, 15.0  # seconds that are always allowed: for any round, and for the first


class Limits(NamedTuple):
    """In seconds. A part that reaches its limit is given up."""

    greedy_return: float = math.inf
    start: float = math.inf
    visited: float = math.inf
    visited_wanted: float = math.inf  # after which nothing more is begun


def limits_for(trained_seconds: float | None, samples: int, lost: bool = False) -> Limits:
    """There are none without training, so that such a grade repeats exactly.

    A run is `lost` if its episodes have to end and none did. The grade's would wander just as long, for nothing.
    """
    if trained_seconds is None:
        return Limits()
    more = max(1.0, samples / DEFAULT_SAMPLES)
    start = max(LOST_SECONDS, LOST_SHARE * trained_seconds) if lost else max(LEAST_SECONDS, trained_seconds)
    start = min(MOST_SECONDS, start)
    wanted = min(LEAST_SECONDS, max(VISITED_LEAST, VISITED_SHARE * trained_seconds))
    return Limits(start, more * start, more * max(VISITED_FIRST, wanted), more * wanted)
