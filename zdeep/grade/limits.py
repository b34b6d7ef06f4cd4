"""How long each part of the grade that follows training may take."""

import math
from typing import NamedTuple

DEFAULT_SAMPLES = 2048  # whoever asks for more gets as much more time
LEAST_SECONDS, MOST_SECONDS = (
    120.0,
    300.0,
)  # for the start; its wider beams stop long before, by a share of the training time
VISITED_SHARE = 1 / 12  # of the training time
VISITED_LEAST, VISITED_FIRST = 3.0, 15.0  # seconds that are always allowed: for any round, and for the first


class Limits(NamedTuple):
    """In seconds. A part that reaches its limit is given up."""

    greedy_return: float = math.inf
    start: float = math.inf
    visited: float = math.inf
    visited_wanted: float = math.inf  # after which nothing more is begun


def limits_for(trained_seconds: float | None, samples: int) -> Limits:
    """There are none without training, so that such a grade repeats exactly."""
    if trained_seconds is None:
        return Limits()
    more = max(1.0, samples / DEFAULT_SAMPLES)
    start = min(MOST_SECONDS, max(LEAST_SECONDS, trained_seconds))
    wanted = min(LEAST_SECONDS, max(VISITED_LEAST, VISITED_SHARE * trained_seconds))
    return Limits(start, more * start, more * max(VISITED_FIRST, wanted), more * wanted)
