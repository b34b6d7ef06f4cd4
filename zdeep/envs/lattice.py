"""Monotone paths across a lattice: a pure counting problem."""

import math
from typing import Annotated, Any

import torch
from gymnasium import spaces
from pydantic import Field
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.schema import checked
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import grid_states


class Lattice(Problem):
    """The observation is the steps taken in each dimension. An action takes one more, until each has `size`.

    Args:
        dims: The number of dimensions, from 1 to 64.
        size: The steps to take in each, from 1 to 1,000.
    """

    acyclic = True
    starts_anywhere = True

    @checked
    def __init__(
        self, dims: Annotated[int, Field(ge=1, le=64)] = 4, size: Annotated[int, Field(ge=1, le=1000)] = 15
    ) -> None:
        self.n_actions, self.size = dims, size
        self.observation_space = spaces.MultiDiscrete([size + 1] * dims)
        self.n_states, self.max_steps = (size + 1) ** dims, dims * size
        self.plane = torch.eye(2) if dims == 2 else None

    @property
    def prefers_code(self) -> bool:
        """Unless a subclass has features of its own."""
        return type(self).features is Lattice.features

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.n_actions, dtype=torch.long)

    def training_start(self, n: int, generator: Generator) -> Tensor:
        """Half uniform, and half along the diagonal, whose two ends uniform draws miss in many dimensions."""
        uniform = torch.randint(self.size + 1, (n, self.n_actions), generator=generator)
        progress = (1.1 * torch.rand(n, 1, 1, generator=generator) - 0.1).clamp(min=0)
        diagonal = (torch.rand(n, self.n_actions, self.size, generator=generator) < progress).sum(2)
        state = torch.where(torch.rand(n, 1, generator=generator) < 0.5, uniform, diagonal)
        return torch.where(self.terminal(state)[:, None], 0, state)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        moved = state + (torch.arange(self.n_actions) == action[:, None])
        return moved.clamp(max=self.size), torch.zeros(action.shape)

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self.size).all(1)

    def legal(self, state: Tensor) -> Tensor:
        return state < self.size

    def all_states(self) -> Tensor:
        return grid_states([self.size + 1] * self.n_actions)

    def features(self, state: Tensor) -> Tensor:
        left = (self.size - state).float()
        total = left.sum(1, keepdim=True) / self.n_actions
        left = torch.cat([left, total], dim=1)
        return torch.cat(
            [2 * left / self.size - 1, 2 / (1 + left) - 1, 2 * left.log1p() / math.log1p(self.size) - 1], 1
        )

    def closed_form(self, ensemble: Ensemble) -> float:
        paths = math.lgamma(self.max_steps + 1) - self.n_actions * math.lgamma(self.size + 1)
        return paths + ensemble.mu * self.max_steps

    def arguments(self) -> dict[str, Any]:
        return {"dims": self.n_actions, "size": self.size}
