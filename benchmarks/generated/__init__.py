"""Seeded deterministic problems with exact answers. Tune on the kinds in TUNING, and report on those in HELD_OUT.

Each half has episodes of 10 to 5,000 steps, of fixed and of varying length; dead ends that show late; rewards of 0.001
to 1,000, at each step or only at the end; categories, large numbers and floats; 2 to 500 actions; cycles; and random
starts that hold the instance. Five kinds of each seven have over 10^9 reachable states.
"""

from generated import held_out_counting, held_out_planning, tuning_planning, tuning_sampling
from generated.draws import Draws, Kind
from generated.solved import Solved, visited_states

__all__ = ["HELD_OUT", "KINDS", "TUNING", "Solved", "make", "visited_states"]

_TUNING = {kind.__name__.lower(): kind for kind in (*tuning_planning.KINDS, *tuning_sampling.KINDS)}
_HELD_OUT = {kind.__name__.lower(): kind for kind in (*held_out_planning.KINDS, *held_out_counting.KINDS)}
KINDS: dict[str, type[Kind]] = _TUNING | _HELD_OUT
TUNING, HELD_OUT = tuple(_TUNING), tuple(_HELD_OUT)


def make(kind: str, seed: int) -> Kind:
    """A problem whose sizes, reward scale and instance are drawn by `seed`. Seeds 0 to 5 span each range."""
    return KINDS[kind].drawn(Draws(kind, seed))
