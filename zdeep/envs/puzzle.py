"""The sliding-tile puzzle."""

import math
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.core.compiled import compiled
from zdeep.core.errors import InputError
from zdeep.core.schema import Count, Natural, checked
from zdeep.envs.tiles import Tile, draw_tiles, hue
from zdeep.protocol.problem import Problem


class Puzzle(Problem):
    """The observation is the tiles in row order, 0 the blank; the goal is 0 1 2 ...

    Actions move the blank up, right, down, left, at -1 a move.

    Args:
        size: The side of the board.
        scramble: Training episodes begin at scrambles of the goal, of up to so many moves.
        seed: Chooses one such scramble as the start.
        start: The tiles where log Z is reported, in place of that.
        manhattan: Whether the network learns only what the Manhattan distance leaves out.

    Raises:
        InputError: If `start` cannot reach the goal.
    """

    n_actions = 4
    max_step_reward = -1.0
    may_trap = False
    max_steps = 300
    starts_anywhere = True

    @checked
    def __init__(
        self,
        size: Literal[2, 3, 4, 5] = 4,
        scramble: Count = 300,
        seed: Natural = 0,
        start: list[int] | None = None,
        manhattan: bool = True,
    ) -> None:
        self.size, self.scramble, self.manhattan = size, scramble, manhattan
        n = size * size
        self.observation_space = spaces.MultiDiscrete([n] * n)
        self.n_states = math.factorial(n) // 2
        self._goal = torch.arange(n)
        row, col = self._goal // size, self._goal % size
        inside = torch.stack([row > 0, col < size - 1, row < size - 1, col > 0], dim=1)
        self._beside = self._goal[:, None] + torch.tensor([-size, 1, size, -1]) * inside  # itself, off the board
        self._beside_array = self._beside.numpy()  # scrambles are made on the host
        self._distance = (row[:, None] - row).abs() + (col[:, None] - col).abs()
        self._tile_distance = (self._distance * (self._goal > 0)).flatten().float()
        if start is None:
            scrambles = self._scrambles(torch.arange(scramble, scramble + 2), torch.Generator().manual_seed(seed))
            self._start = scrambles[~self.terminal(scrambles)][0]
        else:
            self._start = self.observe(start)[0][0]
            self.refuse_invalid(self._start[None])

    def start(self, n: int, generator: Generator) -> Tensor:
        return self._start.repeat(n, 1)

    def training_start(self, n: int, generator: Generator) -> Tensor:
        length = torch.randint(1, self.scramble + 1, (n,), generator=generator, device="cpu")
        state = self._scrambles(length, generator)
        return torch.where(self.terminal(state)[:, None], self._start, state)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        blank = state.argmin(1)
        target = self._beside[blank, action, None]
        moved = state.scatter(1, blank[:, None], state.gather(1, target)).scatter_(1, target, 0)
        return moved, torch.full(action.shape, -1.0)

    def walk_start(self, n: int, generator: Generator) -> Tensor:
        return self._goal.repeat(n, 1)

    def step_back(self, state: Tensor, action: Tensor, generator: Generator) -> Tensor:
        return self.step(state, (action + 2) % 4, generator)[0]

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self._goal).all(1)

    def legal(self, state: Tensor) -> Tensor:
        blank = state.argmin(1)
        return self._beside[blank] != blank[:, None]

    def features(self, state: Tensor) -> Tensor:
        n = len(self._goal)
        return torch.zeros(state.shape[0], n * n).scatter_(1, state + n * self._goal, 1.0)

    @property
    def category_sizes(self) -> list[int]:
        return list(self.leaves[0].sizes)

    def baseline(self, state: Tensor, beta: Tensor) -> Tensor | None:
        """As if the Manhattan distance were the number of moves, each with the automatic mu."""
        if not self.manhattan:
            return None
        manhattan = self._tile_distance[state + len(self._goal) * self._goal].sum(1)
        return -(beta + math.log(4)) * manhattan

    def action_name(self, action: int) -> str:
        return ("up", "right", "down", "left")[action]

    def refuse_invalid(self, state: Tensor) -> None:
        """Each move swaps two tiles and shifts the blank by one, so those two parities stay equal."""
        shuffled = (state.sort(1).values == self._goal).all(1)
        if not shuffled.all():
            raise InputError(f"{state[~shuffled][0].tolist()} must hold each tile from 0 to {len(self._goal) - 1} once")
        inversions = (state[:, :, None] > state[:, None]).triu().sum((1, 2))
        odd = (inversions + self._distance[0, state.argmin(1)]) % 2 == 1
        if odd.any():
            raise InputError(f"{state[odd][0].tolist()} is unsolvable: it has the wrong parity for the goal 0 1 2 ...")

    def render(self, state: Tensor) -> np.ndarray:
        """Tiles have the colour of the row where they belong."""
        tiles = [
            Tile(*divmod(cell, self.size), hue(tile // self.size, self.size), str(tile))
            for cell, tile in enumerate(state.tolist())
            if tile
        ]
        return draw_tiles(tiles, self.size, self.size)

    def arguments(self) -> dict[str, Any]:
        start = self._start.tolist()
        return {"size": self.size, "scramble": self.scramble, "start": start, "manhattan": self.manhattan}

    def _scrambles(self, length: Tensor, generator: Generator) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device="cpu")))
        return torch.as_tensor(_walk(self._beside_array, length.numpy(), rng))


@compiled
def _walk(beside: np.ndarray, length: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Boards after random moves from the goal, none of which undoes the one before."""
    boards = np.empty((len(length), len(beside)), dtype=np.int64)
    for i in range(len(length)):
        for cell in range(len(beside)):
            boards[i, cell] = cell
        blank, previous = 0, 0
        for _ in range(length[i]):
            target = blank
            while target in (blank, previous):
                target = beside[blank, int(4 * rng.random())]
            boards[i, blank], boards[i, target] = boards[i, target], 0
            previous, blank = blank, target
    return boards
