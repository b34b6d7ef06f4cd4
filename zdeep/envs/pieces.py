"""What the moves of a permutation puzzle imply: its rigid pieces, and which arrangements they can reach.

A place is one entry of the state. A piece is a few places that always move together, as a corner's three stickers do.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep.protocol.devices import Movable

LARGEST_PIECE = 4
MOST_SIFTED = (32, 64)  # moves and places; beyond that, finding the group's structure takes too long
Places = tuple[int, ...]


class Pieces(Movable):
    """Numbers what lies in each slot: which piece, and which way round. Places that never move are left out."""

    def __init__(self, goal: np.ndarray, moves: np.ndarray) -> None:
        self._goal, self._moves = goal, moves
        self._slots = _slots(moves)
        size = max(map(len, self._slots))
        self._places = torch.tensor([slot + slot[:1] * (size - len(slot)) for slot in self._slots])
        self._fixed = torch.from_numpy((moves == np.arange(len(goal))).all(0))
        self._digits = (int(goal.max()) + 1) ** torch.arange(size)
        # For each slot: what can be seen there, in order of its code, and the places in the goal where that came from.
        self._origins, codes, self.determined = [], [], True
        orbits: list[dict[Places, None]] = []
        for places in map(tuple, self._places.tolist()):
            if not any(places in orbit for orbit in orbits):
                orbits.append(dict.fromkeys(_orbit(places, moves)))
            origins = np.array(list(next(orbit for orbit in orbits if places in orbit)))
            seen, first = np.unique(goal[origins] @ self._digits.numpy(), return_index=True)
            self.determined &= len(seen) == len(origins)  # no two pieces, nor two ways round, look alike
            self._origins.append(origins[first])
            codes.append(torch.from_numpy(seen))
        self.sizes = [len(seen) for seen in codes]
        self._codes = torch.nn.utils.rnn.pad_sequence(codes, batch_first=True, padding_value=2.0**62)

    def numbers(self, state: Tensor) -> Tensor:
        """[B, slots]."""
        return torch.searchsorted(self._codes, self._seen(state)).clamp(max=self._codes.shape[1] - 1).T

    def _seen(self, state: Tensor) -> Tensor:
        columns = state.T.contiguous()
        parts = zip(self._places.T, self._digits, strict=True)
        return torch.stack([columns.index_select(0, places) * digit for places, digit in parts]).sum(0)

    def strange(self, state: Tensor) -> Tensor:
        """[B, places], true where the state shows what no moves can bring there."""
        wrong = (state != torch.from_numpy(self._goal)) & self._fixed
        unknown = self._codes.gather(1, self.numbers(state).T) != self._seen(state)
        wrong[:, self._places] |= unknown.T[..., None]
        return wrong

    def reachable(self, state: Tensor) -> Tensor:
        """[B], for states with nothing `strange`. Where pieces look alike it cannot tell, and says yes."""
        if not (self.determined and np.less_equal(self._moves.shape, MOST_SIFTED).all()):
            return torch.ones(len(state), dtype=torch.bool)
        origin = np.tile(np.arange(len(self._goal)), (len(state), 1))
        for places, origins, number in zip(self._places.numpy(), self._origins, self.numbers(state).T, strict=True):
            origin[:, places] = origins[number.numpy()]
        for point, undo in self._chain:  # Sims's sifting, of all rows at once
            origin = np.take_along_axis(undo[origin[:, point]], origin, axis=1)
        return torch.from_numpy((origin == np.arange(len(self._goal))).all(1))

    @cached_property
    def _chain(self) -> list[tuple[int, np.ndarray]]:
        """For each point of the group's base: the element that takes each of its images back to it."""
        from sympy.combinatorics import Permutation, PermutationGroup  # slow to import

        group: Any = PermutationGroup([Permutation(move.tolist()) for move in self._moves])
        chain, n = [], len(self._goal)
        for point, transversal in zip(group.base, group.basic_transversals, strict=True):
            undo = np.tile(np.arange(n), (n, 1))
            for image, element in transversal.items():
                undo[image] = np.argsort(element.array_form)
            chain.append((point, undo))
        return chain


def _slots(moves: np.ndarray) -> list[Places]:
    """Places that the same moves shift form a piece, if every move takes such pieces to others."""
    shifted = moves != np.arange(moves.shape[1])
    moving, by_moves = np.flatnonzero(shifted.any(0)).tolist(), dict[bytes, list[int]]()
    for place in moving:
        by_moves.setdefault(shifted[:, place].tobytes(), []).append(place)
    slots = [tuple(places) for places in by_moves.values()]
    landed = {tuple(sorted(move[list(slot)].tolist())) for move in moves for slot in slots}
    rigid = landed == set(slots) and max(map(len, slots)) <= LARGEST_PIECE
    return slots if rigid else [(place,) for place in moving]


def _orbit(places: Places, moves: np.ndarray) -> list[Places]:
    found, seen = [places], {places}
    for one in found:
        new = set(map(tuple, moves[:, one].tolist())) - seen
        found += sorted(new)
        seen |= new
    return found
