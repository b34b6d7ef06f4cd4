"""Kinds to tune on: counting, where each action has an entry of its own."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from generated.draws import Draws, Kind


@dataclass(eq=False)
class Tableaux(Kind):
    """Count standard Young tableaux by taking a shape apart, a corner at a time. A state is the rows' lengths."""

    cells: int
    rows: int
    seed: int
    acyclic = True
    TINY = (8, 3, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(300, 5000), draw.size(16, 24), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions, self.max_steps = self.rows, self.cells
        lengths = 1 + rng.multinomial(self.cells - self.rows, rng.dirichlet([4.0] * self.rows))
        self.shape = torch.from_numpy(lengths).sort(descending=True).values
        self.observation_space = spaces.MultiDiscrete(self.shape.numpy() + 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.shape.repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        return state > torch.nn.functional.pad(state[:, 1:], (0, 1))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return (state - (torch.arange(self.rows) == action[:, None]).long()).clamp(min=0), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == 0

    def solve(self, state: Tensor) -> Tensor:
        """The hook length formula, in Frobenius's form."""
        hooks = (state + torch.arange(self.rows).flip(0)).double()
        upper, lower = torch.triu_indices(self.rows, self.rows, 1)
        differences = (hooks.T[upper] - hooks.T[lower]).log().sum(0)
        return (state.sum(1).double() + 1).lgamma() + differences - (hooks + 1).lgamma().sum(1)


@dataclass(eq=False)
class Committee(Kind):
    """Fill the seats one by one, to be paid at the end for the members' merit, which is drawn anew for each episode.

    A state is each candidate's merit, then whether each is chosen, as floats.
    """

    candidates: int
    seats: int
    scale: float
    acyclic = True
    TINY = (6, 3, 2.0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(40, 500), draw.size(10, 25), draw.scale())

    def __post_init__(self) -> None:
        self.n_actions = self.candidates
        self.observation_space = spaces.Box(-1, 1, (2 * self.candidates,))

    def worth(self, state: Tensor) -> Tensor:
        return state[:, : self.candidates].double() * self.scale / self.seats

    def start(self, n: int, generator: Generator) -> Tensor:
        merit = 2 * torch.rand(n, self.candidates, generator=generator) - 1
        return torch.cat([merit, torch.zeros_like(merit)], 1)

    def legal(self, state: Tensor) -> Tensor:
        return state[:, self.candidates :] == 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state.scatter(1, self.candidates + action[:, None], 1.0), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, self.candidates :].sum(1) >= self.seats

    def final_reward(self, state: Tensor) -> Tensor:
        return (self.worth(state) * state[:, self.candidates :]).sum(1).float()

    def completions(self, worth: Tensor, free: Tensor) -> Tensor:
        """[B], the log weight of the ways to fill the seats left: an elementary symmetric polynomial, ordered."""
        never = -1e5  # finite, so that the gradient is
        left = self.seats - (~free).sum(1)
        worth, prefixes = worth.masked_fill(~free, never), torch.zeros_like(worth)
        by_size = [prefixes[:, 0]]
        for _ in range(int(left.max())):
            totals = (prefixes + worth).logcumsumexp(1)
            by_size.append(totals[:, -1])
            prefixes = torch.nn.functional.pad(totals[:, :-1], (1, 0), value=never)
        return torch.stack(by_size, 1).gather(1, left[:, None])[:, 0] + (left.double() + 1).lgamma()

    def solve(self, state: Tensor) -> Tensor:
        worth, free = self.worth(state), self.legal(state)
        return (worth * ~free).sum(1) + self.completions(worth, free)

    def exact_policy(self, state: Tensor) -> Tensor:
        """The gradient of log Z is each candidate's chance of a seat, which spares solving every successor."""
        with torch.enable_grad():
            worth = self.worth(state).requires_grad_()
            (chance,) = torch.autograd.grad(self.completions(worth, self.legal(state)).sum(), worth)
        return chance / chance.sum(1, keepdim=True)


KINDS = (Tableaux, Committee)
