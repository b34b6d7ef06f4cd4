"""The Ising model on an open rectangular lattice, as a decision problem: set the spins in row order."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from gymnasium import spaces
from pydantic import Field
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.schema import checked
from zdeep.envs.frontier import Frontier
from zdeep.formats.couplings import read_couplings
from zdeep.protocol.problem import Problem


class Ising(Problem):
    """The observation is a row of the latest spins, newest first, then how many are set. Action 0 is down and 1 is up.

    Only those spins touch the unset ones, so they are the whole state; a trajectory's actions are the configuration.
    Setting a spin pays J s s' for its bonds to the left and above, so the return is minus the energy.

    Args:
        size: The side of a square lattice with J = 1, from 2 to 128; by default 16. With `file`, the lattice's width.
        file: Couplings to use instead, as `read_couplings` takes them.
        couplings: Or those to the right [H, W - 1] and down [H - 1, W], as tensors.

    Raises:
        InputError: If the file cannot be read.
    """

    n_actions = 2
    acyclic = True

    @checked
    def __init__(
        self,
        size: Annotated[int, Field(ge=2, le=128)] | None = None,
        file: Path | None = None,
        couplings: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        if file is not None:
            right, down = (torch.from_numpy(j) for j in read_couplings(file, size))
        else:
            size = size or 16
            right, down = couplings or (torch.ones(size, size - 1), torch.ones(size - 1, size))
        self.right, self.down = right.double(), down.double()
        self.size = n = down.shape[1]  # the width
        self.max_steps = sites = len(right) * n
        self.n_states = 2**n * (sites - n + 2) - 1
        self.observation_space = spaces.MultiDiscrete([2] * n + [sites + 1])
        pad = torch.nn.functional.pad
        self._left = pad(pad(self.right, (1, 0)).flatten(), (0, 1))  # by site, with room past the last one
        self._above = pad(self.down.flatten(), (n, 1))
        self._bonds_left = (self._left**2 + self._above**2).flip(0).cumsum(0).flip(0).float()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.size + 1, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        site = state[:, -1]
        field = self._left[site] * (2 * state[:, 0] - 1) + self._above[site] * (2 * state[:, -2] - 1)
        moved = torch.cat([action[:, None], state[:, :-2], (site[:, None] + 1).clamp(max=self.max_steps)], dim=1)
        return moved, (2 * action - 1) * field

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.max_steps

    def features(self, state: Tensor) -> Tensor:
        return self._view.features(state)

    def action_order(self, state: Tensor) -> Tensor:
        return self._view.action_order(state)

    def baseline(self, state: Tensor, beta: Tensor) -> Tensor:
        """The first two terms of the high-temperature series, tempered so as to grow linearly with beta."""
        site = state[:, -1]
        return (self.max_steps - site) * math.log(2) + self._bonds_left[site] * ((1 + beta**2).sqrt() - 1)

    def closed_form(self, ensemble: Ensemble) -> float:
        return kac_ward(self.right.numpy(), self.down.numpy(), ensemble.beta) + ensemble.mu * self.max_steps

    def arguments(self) -> dict[str, Any]:
        return {"couplings": (self.right, self.down)}

    @cached_property
    def _view(self) -> Frontier:
        return Frontier(self.right.float(), self.down.float())


def kac_ward(right: np.ndarray, down: np.ndarray, beta: float) -> float:
    """log Z = N log 2 + sum log cosh(beta J) + log det(I - T) / 2 (Kac & Ward, 1952).

    T steps from a directed bond to the next without turning back, with weight tanh(beta J) e^(i turn / 2).
    """
    n = len(right) * down.shape[1]
    site = np.arange(n).reshape(len(right), -1)
    tail = np.concatenate([part.ravel() for part in (site[:, :-1], site[:-1], site[:, 1:], site[1:])])
    head = np.roll(tail, len(tail) // 2)
    heading = np.repeat(np.arange(4), [right.size, down.size] * 2)
    strength = beta * np.tile(np.append(right, down), 2)
    bond = np.arange(len(tail))
    leaving = np.full((n, 4), -1)
    leaving[tail, heading] = bond
    matrix = sparse.eye_array(len(bond), dtype=complex, format="csc")
    for turn in (-1, 0, 1):
        following = leaving[head, (heading + turn) % 4]
        keep = following >= 0
        weight = np.tanh(strength[keep]) * np.exp(0.25j * np.pi * turn)
        matrix = matrix - sparse.csc_array((weight, (bond[keep], following[keep])), shape=matrix.shape)
    log_det = np.log(np.abs(splu(matrix).U.diagonal())).sum()
    log_cosh = np.logaddexp(strength, -strength) - math.log(2)
    return float(n * math.log(2) + log_cosh.sum() / 2 + log_det / 2)
