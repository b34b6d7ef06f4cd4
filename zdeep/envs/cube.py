"""The Rubik's cube, and its smaller sibling, as permutation puzzles."""

import itertools
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from zdeep.core.schema import Natural, checked
from zdeep.envs.permutation import Permutation
from zdeep.envs.tiles import Tile, draw_tiles

FACES = "URFDLB"
# For each face: the way that it looks, and the ways in which its rows and its columns count. x is right, y up, z front.
AXES = {
    "U": ((0, 1, 0), (0, 0, 1), (1, 0, 0)),
    "R": ((1, 0, 0), (0, -1, 0), (0, 0, -1)),
    "F": ((0, 0, 1), (0, -1, 0), (1, 0, 0)),
    "D": ((0, -1, 0), (0, 0, -1), (1, 0, 0)),
    "L": ((-1, 0, 0), (0, -1, 0), (0, 0, 1)),
    "B": ((0, 0, -1), (0, -1, 0), (-1, 0, 0)),
}
ON_THE_NET = ((0, 1), (1, 2), (1, 1), (2, 1), (1, 0), (1, 3))
COLOURS = ((245, 245, 245), (200, 40, 45), (40, 160, 75), (250, 215, 40), (250, 135, 30), (40, 90, 200))
STATES = {2: 3_674_160, 3: 43_252_003_274_489_856_000}
HELD_CORNER = [14, 18, 23]  # the stickers of the small cube's corner at the back, left and bottom: on D, L and B


class Cube(Permutation):
    """The observation is each sticker's colour, 0 to 5: faces U R F D L B, each row by row as on the usual net.

    Actions are the quarter turns U U' D D' L L' R R' F F' B B'. Size 2 has U U' R R' F F' only, and names its colours
    after the corner that those leave in place.

    Args:
        size: The stickers along an edge.
        seed: Chooses a random start.
        start: Where log Z is reported, in place of that: the stickers' colours, or a scramble such as "R U' F2".

    Raises:
        InputError: If `start` is the goal, or cannot reach it.
    """

    unreachable = "a corner is twisted, an edge is flipped, or two pieces are swapped"

    @checked
    def __init__(self, size: Literal[2, 3] = 3, seed: Natural = 0, start: list[int] | str | None = None) -> None:
        self.size = size
        moves = {name: move for name, move in self._turns.items() if size == 3 or name[0] in "URF"}
        super().__init__(goal=np.repeat(range(6), size * size).tolist(), moves=moves, seed=seed, start=start)
        self.n_states, self.max_steps = STATES[size], 100

    def after(self, scramble: str) -> np.ndarray:
        """The observation after these turns, such as "B U' R2", or for one word with a letter for each sticker."""
        stickers = self._spelled(scramble.strip())
        return self.as_held(super().after(scramble) if stickers is None else stickers)

    def is_word(self, word: str) -> bool:
        return super().is_word(word) or self._spelled(word) is not None

    def observe(self, obs: Any) -> tuple[Tensor, bool]:
        state, single = super().observe(obs)
        return torch.from_numpy(self.as_held(state.numpy())), single

    def as_held(self, colours: np.ndarray) -> np.ndarray:
        """Stickers [..., D], with the colours renamed so that the centres, or else the held corner, are at home."""
        if self.size == 3:
            at_home = colours[..., 4::9]
        else:
            at_home = np.concatenate([(colours[..., HELD_CORNER] + 3) % 6, colours[..., HELD_CORNER]], axis=-1)
        renamed = np.take_along_axis(at_home.argsort(-1), colours, axis=-1)
        return np.where((np.sort(at_home) == np.arange(6)).all(-1, keepdims=True), renamed, colours)

    def render(self, state: Tensor) -> np.ndarray:
        n = self.size
        places = itertools.product(ON_THE_NET, range(n), range(n))
        tiles = [
            Tile(n * down + row, n * across + column, COLOURS[colour])
            for ((down, across), row, column), colour in zip(places, state.tolist(), strict=True)
        ]
        return draw_tiles(tiles, 3 * n, 4 * n)

    def arguments(self) -> dict[str, Any]:
        return {"size": self.size, "start": self._start.tolist()}

    @cached_property
    def _turns(self) -> dict[str, list[int]]:
        return _quarter_turns(self.size)

    def _spelled(self, word: str) -> np.ndarray | None:
        """The letters are those of the faces, or any six that the centres explain."""
        letters = word[4::9] if self.size == 3 else FACES
        if len(word) != len(self.goal) or not word.isalpha() or not set(word) <= set(letters):
            return None
        return np.array([letters.index(letter) for letter in word])


def _quarter_turns(size: int) -> dict[str, list[int]]:
    """From each sticker's position in space, with the cube's faces at a distance of `size` from its centre."""
    offsets = range(1 - size, size, 2)
    stickers = np.array([np.dot((size, row, col), AXES[face]) for face in FACES for row in offsets for col in offsets])
    place_of = {tuple(position): place for place, position in enumerate(stickers.tolist())}
    turns = {}
    for face in "UDLRFB":
        axis = np.array(AXES[face][0])
        height = (stickers @ axis)[:, None]
        came_from = np.where(height >= size - 1, np.cross(axis, stickers) + height * axis, stickers)
        turns[face] = [place_of[tuple(position)] for position in came_from.tolist()]
        turns[f"{face}'"] = np.argsort(turns[face]).tolist()
    return turns
