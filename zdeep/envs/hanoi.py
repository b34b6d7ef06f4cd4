"""The Tower of Hanoi."""

from typing import Annotated, Any

import torch
from gymnasium import spaces
from pydantic import Field
from torch import Generator, Tensor

from zdeep.core.schema import checked
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import grid_states


class Hanoi(Problem):
    """The observation is each disc's peg, smallest first. All go from peg 0 to peg 2, at -1 a move.

    Actions move the top disc 0>1, 0>2, 1>0, 1>2, 2>0, 2>1.

    Args:
        discs: From 1 to 20.
    """

    n_actions = 6
    max_step_reward = -1.0
    may_trap = False
    starts_anywhere = True

    @checked
    def __init__(self, discs: Annotated[int, Field(ge=1, le=20)] = 4) -> None:
        self.discs = discs
        self.observation_space = spaces.MultiDiscrete([3] * discs)
        self.n_states, self.max_steps = 3**discs, 4 * 2**discs + 100
        self._source, self._target = torch.tensor([[0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1]])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.discs, dtype=torch.long)

    def training_start(self, n: int, generator: Generator) -> Tensor:
        state = torch.randint(3, (n, self.discs), generator=generator)
        return torch.where(self.terminal(state)[:, None], 0, state)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        moved = torch.arange(self.discs) == self._top(state).gather(1, self._source[action, None])
        return torch.where(moved, self._target[action, None], state), torch.full(action.shape, -1.0)

    def terminal(self, state: Tensor) -> Tensor:
        return (state == 2).all(1)

    def legal(self, state: Tensor) -> Tensor:
        top = self._top(state)
        return top[:, self._source] < top[:, self._target]

    def all_states(self) -> Tensor:
        return grid_states([3] * self.discs)

    def arguments(self) -> dict[str, Any]:
        return {"discs": self.discs}

    def _top(self, state: Tensor) -> Tensor:
        """[B, 3]: the smallest disc on each peg, or `discs` on an empty one."""
        on_peg = state[:, None] == torch.arange(3)[:, None]
        return torch.where(on_peg, torch.arange(self.discs), self.discs).amin(2)
