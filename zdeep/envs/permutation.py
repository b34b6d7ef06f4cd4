"""Any puzzle that is a goal and some moves, each of which rearranges the places of the state."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.core.schema import Natural, checked
from zdeep.envs.pieces import Pieces
from zdeep.envs.tiles import Tile, draw_tiles, hue
from zdeep.formats.moves import check_moves, read_moves
from zdeep.protocol.problem import Problem

SCRAMBLE = 2000  # random moves to the default start
PRIMES = ("'", "\u2019", "\u2032")  # as typed, and as word processors change it


class Permutation(Problem):
    """A move gives `state[move]`, at a reward of -1. Actions are the moves in their order; none needs an inverse.

    Args:
        file: Holds the goal and the moves. Give it, or else both of them.
        goal: [D], the solved state, as whole numbers.
        moves: Permutations of 0 to D - 1, by name.
        seed: Chooses a random start.
        start: Where log Z is reported, in place of that: a state, or a scramble of the moves' names.

    Raises:
        InputError: If a move is no permutation, or `start` is the goal or is seen not to reach it.
    """

    max_step_reward = -1.0
    may_trap = False
    unreachable = "no sequence of moves leads from it to the goal"

    @checked
    def __init__(
        self,
        file: Path | None = None,
        goal: Any = None,
        moves: dict[str, Any] | None = None,
        seed: Natural = 0,
        start: list[int] | str | None = None,
    ) -> None:
        if (file is None) == (goal is None or moves is None):
            raise InputError("a permutation puzzle needs env.file, or else both goal and moves")
        self.goal, self.moves = read_moves(file) if file else check_moves(goal, moves)
        self._goal, self._moves = torch.tensor(self.goal), torch.tensor(list(self.moves.values()))
        self._inverses, self._pieces = self._moves.argsort(1), Pieces(self._goal.numpy(), self._moves.numpy())
        self.n_actions, self.max_steps = len(self.moves), min(1000, max(100, len(self.goal) ** 2))
        self.observation_space = spaces.MultiDiscrete([max(self.goal) + 1] * len(self.goal))
        if start is None:
            self._start = torch.tensor(self._scrambled(np.random.default_rng(seed)))
        else:
            self._start = self.observe(self.after(start) if isinstance(start, str) else start)[0][0]
            self.refuse_invalid(self._start[None])
            if self.terminal(self._start[None]):
                raise InputError("env.start is the goal, so there is nothing to learn")

    def after(self, scramble: str) -> np.ndarray:
        """The observation after these moves from the goal. X' undoes X and X2 doubles it, unless they are names."""
        state = np.array(self.goal)
        for word in scramble.replace(",", " ").split():
            if (move := _turn(word, self._turns)) is None:
                raise InputError(f"{word!r:.40} is not a move; the moves are {' '.join(self._turns):.200}")
            state = state[move]
        return state

    def is_word(self, word: str) -> bool:
        """Whether it may stand in a scramble."""
        return _turn(word, self._turns) is not None

    def start(self, n: int, generator: Generator) -> Tensor:
        return self._start.repeat(n, 1)

    def walk_start(self, n: int, generator: Generator) -> Tensor:
        return self._goal.repeat(n, 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state.gather(1, self._moves.index_select(0, action)), torch.full(action.shape, -1.0)

    def step_back(self, state: Tensor, action: Tensor, generator: Generator) -> Tensor:
        return state.gather(1, self._inverses.index_select(0, action))

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self._goal).all(1)

    @property
    def category_sizes(self) -> list[int]:
        return self._pieces.sizes

    def categories(self, state: Tensor) -> Tensor:
        return self._pieces.numbers(state)

    def action_name(self, action: int) -> str:
        return list(self.moves)[action]

    def refuse_invalid(self, state: Tensor) -> None:
        if (miscounted := (state.sort(1).values != self._goal.sort().values).any(1)).any():
            shown = state[miscounted][0]
            value = next(v for v in range(max(self.goal) + 1) if (shown == v).sum() != self.goal.count(v))
            counts = f"{int((shown == value).sum())} of the value {value}, and the goal has {self.goal.count(value)}"
            raise InputError(f"{shown.tolist()} is impossible: it has {counts}")
        if (strange := self._pieces.strange(state)).any():
            row = int(strange.any(1).byte().argmax())
            places = strange[row].nonzero()[:, 0].tolist()
            raise InputError(f"{state[row].tolist()} is impossible: no moves bring those values to places {places}")
        if not (reachable := self._pieces.reachable(state)).all():
            raise InputError(f"{state[~reachable][0].tolist()} is impossible: {self.unreachable}")

    def render(self, state: Tensor) -> np.ndarray:
        values, columns = sorted(set(self.goal)), min(12, len(self.goal))
        tiles = [
            Tile(*divmod(place, columns), hue(values.index(value), len(values)), str(value))
            for place, value in enumerate(state.tolist())
        ]
        return draw_tiles(tiles, math.ceil(len(tiles) / columns), columns)

    def arguments(self) -> dict[str, Any]:
        return {"goal": self.goal, "moves": self.moves, "start": self._start.tolist()}

    def _scrambled(self, rng: np.random.Generator) -> list[int]:
        state, moves = np.array(self.goal), self._moves.numpy()
        for action in rng.integers(len(moves), size=SCRAMBLE):
            state = state[moves[action]]
        while state.tolist() == self.goal:
            state = state[rng.choice(moves)]
        return state.tolist()

    @property
    def _turns(self) -> dict[str, list[int]]:
        """What a scramble may name."""
        return self.moves


def _turn(word: str, moves: dict[str, list[int]]) -> np.ndarray | None:
    """The permutation that one word of a scramble stands for."""
    if word in moves:
        return np.array(moves[word])
    if word.endswith(PRIMES) and not word[:-1].endswith(PRIMES):
        forwards = _turn(word[:-1], moves)
        return None if forwards is None else forwards.argsort()
    if word.endswith("2") and not word[-2:-1].isdigit() and word[:-1] in moves:
        once = np.array(moves[word[:-1]])
        return once[once]
    return None
