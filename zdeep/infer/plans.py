"""The graph that a beam search has seen, and the heaviest trajectories in it."""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

TIE = 1e-6  # nats


class Edges(NamedTuple):
    """Steps from the states of one beam."""

    parent: np.ndarray  # its row in that beam
    action: np.ndarray
    weight: np.ndarray  # of the heaviest way from the start through this step

    def only(self, rows: np.ndarray) -> "Edges":
        return Edges(*(field[rows] for field in self))


class Layer(NamedTuple):
    """One beam."""

    weight: np.ndarray  # of the heaviest way to each state
    ways: np.ndarray  # how many ways are that heavy; floats, since they can be very many
    into: Edges  # all steps that lead to its states
    child: np.ndarray  # for each of those, the state's row


class Ending(NamedTuple):
    """A step to a terminal state from the beam at `depth`. Its weight includes the final reward."""

    weight: float
    depth: int
    parent: int
    action: int


def count_heaviest(layers: list[Layer], endings: list[Ending]) -> float:
    best = max((ending.weight for ending in endings), default=0.0)
    return sum(float(layers[end.depth].ways[end.parent]) for end in endings if end.weight > best - TIE)


def heaviest_first(layers: list[Layer], endings: list[Ending]) -> Iterator[list[int]]:
    """Best-first search from the ends backwards. It never strays, since each state knows its heaviest way."""
    order = itertools.count()  # among equals the latest comes first, which finishes one plan before it begins the next

    def entry(weight: float, depth: int, row: int, actions: list[int]) -> tuple:
        return -round(weight / TIE), -next(order), weight, depth, row, actions

    waiting = sorted(entry(end.weight, end.depth, end.parent, [end.action]) for end in endings)
    while waiting:
        *_, weight, depth, row, actions = heapq.heappop(waiting)
        if not depth:
            yield actions
            continue
        layer = layers[depth]
        for parent, action, through in zip(*layer.into.only(np.flatnonzero(layer.child == row)), strict=True):
            lighter = weight + (through - layer.weight[row])
            heapq.heappush(waiting, entry(lighter, depth - 1, int(parent), [int(action), *actions]))
