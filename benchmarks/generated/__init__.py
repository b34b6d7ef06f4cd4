"""Seeded deterministic problems with exact answers. Tune on the kinds in TUNING, and report on the others.

Each half has episodes of 10 to 5,000 steps, of fixed and of varying length; dead ends that show late; rewards of 0.001
to 1,000, at each step or only at the end; categories, large numbers and floats; 2 to 500 actions; cycles; and random
starts that hold the instance. Most kinds have over 10^9 reachable states.

The kinds in HELD_OUT have been looked at in tuning. UNSEEN holds four more, written with no knowledge of the learner.

CHANCE_TUNING and CHANCE_HELD_OUT are simulators. Each half has discounts up to 0.9999, tasks that never end, a discount
with terminal states, cycles with no discount, random starts, continuous states, masks, many actions, and the same
range of rewards. They are small enough to be solved on a grid.
"""

from generated import (
    held_out_applied,
    held_out_chance,
    held_out_counting,
    held_out_planning,
    held_out_practical,
    held_out_structured,
    tuning_chance,
    tuning_counting,
    tuning_planning,
    tuning_sampling,
    unseen,
)
from generated.draws import Draws, Kind
from generated.gridded import Simulator
from generated.solved import Solved, visited_states

__all__ = [
    "CHANCE_HELD_OUT",
    "CHANCE_TUNING",
    "HELD_OUT",
    "KINDS",
    "TUNING",
    "UNSEEN",
    "Simulator",
    "Solved",
    "make",
    "make_chance",
    "visited_states",
]

_TUNING = {
    kind.__name__.lower(): kind for kind in (*tuning_planning.KINDS, *tuning_sampling.KINDS, *tuning_counting.KINDS)
}
_HELD_OUT = {
    kind.__name__.lower(): kind
    for module in (held_out_planning, held_out_counting, held_out_structured, held_out_applied, held_out_practical)
    for kind in module.KINDS
}
_UNSEEN = {kind.__name__.lower(): kind for kind in unseen.KINDS}
KINDS: dict[str, type[Kind]] = _TUNING | _HELD_OUT | _UNSEEN
TUNING, HELD_OUT, UNSEEN = tuple(_TUNING), tuple(_HELD_OUT), tuple(_UNSEEN)
CHANCE_TUNING = {kind.__name__.lower(): kind for kind in tuning_chance.KINDS}
CHANCE_HELD_OUT = {kind.__name__.lower(): kind for kind in held_out_chance.KINDS}


def make(kind: str, seed: int) -> Kind:
    """A problem whose sizes, reward scale and instance are drawn by `seed`. Seeds 0 to 5 span each range."""
    return KINDS[kind].drawn(Draws(kind, seed))


def make_chance(kind: str, seed: int) -> Simulator:
    """Likewise, with its discount drawn too."""
    return (CHANCE_TUNING | CHANCE_HELD_OUT)[kind](Draws(kind, seed))
