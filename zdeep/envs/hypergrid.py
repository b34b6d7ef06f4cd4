"""The hypergrid of the GFlowNet literature (Bengio et al., 2021)."""

from typing import Annotated, Any

import numpy as np
import torch
from gymnasium import spaces
from pydantic import Field
from scipy.special import logsumexp
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.schema import Positive, checked
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import grid_states


class Hypergrid(Problem):
    """The observation is the coordinates, then 1 once stopped. An action adds 1 to a coordinate; the last one stops.

    Stopping pays log R(x). The uniform backward policy is the prior, so episodes end at x in proportion to R(x)^beta.

    Args:
        dims: The number of coordinates, from 1 to 64.
        size: The values of each, from 2 to 1,000.
        r0: R(x) away from the corners, above 0. The corners add 0.5 to it, and the peaks in them 2 more.
    """

    acyclic = True

    @checked
    def __init__(
        self,
        dims: Annotated[int, Field(ge=1, le=64)] = 2,
        size: Annotated[int, Field(ge=2, le=1000)] = 16,
        r0: Positive = 0.1,
    ) -> None:
        self.dims, self.size, self.r0 = dims, size, r0
        self.observation_space = spaces.MultiDiscrete([size] * dims + [2])
        self.n_actions, self.n_states, self.max_steps = dims + 1, 2 * size**dims, dims * (size - 1) + 1
        self.plane = torch.eye(3, 2) if dims == 2 else None
        # |x / (size - 1) - 1/2| against 1/4, 3/10 and 4/10, in whole numbers so that the edges are exact.
        away = 10 * (2 * torch.arange(size) - (size - 1)).abs()
        self._outer = away > 5 * (size - 1)
        self._peak = (away > 6 * (size - 1)) & (away < 8 * (size - 1))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.dims + 1, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        moves = (torch.arange(self.n_actions) == action[:, None]) & self.legal(state)
        point = state[:, :-1]
        reward = self.r0 + 0.5 * self._outer[point].all(1).double() + 2 * self._peak[point].all(1)
        return state + moves, torch.where(action == self.dims, reward.log(), 0.0)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == 1

    def legal(self, state: Tensor) -> Tensor:
        return torch.cat([state[:, :-1] < self.size - 1, state[:, -1:] == 0], dim=1)

    def log_prior(self, state: Tensor) -> Tensor:
        moved = state[:, :-1] > 0
        parents = moved.sum(1, keepdim=True) + ~moved
        return torch.nn.functional.pad(-parents.double().log(), (0, 1))

    def all_states(self) -> Tensor:
        return grid_states([self.size] * self.dims + [2])

    def closed_form(self, ensemble: Ensemble) -> float:
        """Sums R^beta over three nested product sets, each point weighted by e^(mu length)."""
        weight = ensemble.mu * np.arange(self.size)
        sets = [np.ones(self.size, dtype=bool), self._outer.numpy(), self._peak.numpy()]
        log_mass = np.array([self.dims * logsumexp(np.where(inside, weight, -np.inf)) for inside in sets])
        level = ensemble.beta * np.log(self.r0 + np.array([0.0, 0.5, 2.5]))
        terms = np.append(log_mass + level, log_mass[1:] + level[:-1])
        return float(logsumexp(terms, b=[1, 1, 1, -1, -1])) + ensemble.mu

    def arguments(self) -> dict[str, Any]:
        return {"dims": self.dims, "size": self.size, "r0": self.r0}
