"""Kinds with chance to tune on. Each is made from a seed's `Draws`."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from generated.draws import Draws
from generated.gridded import Gridded, either


class Admission(Gridded):
    """Admit calls of three widths to a link, or turn them away. The state is the calls in progress, and who rings."""

    n_actions = 2
    widths, fares = torch.tensor([1, 2, 3]), torch.tensor([0.4, 3.0, 2.5, 0.0])

    def __init__(self, draw: Draws) -> None:
        self.room, self.scale, self.gamma = draw.size(8, 18), draw.scale(), 1 - draw.number(1e-4, 1e-2)
        self.lay(*(self.room // self.widths + 1).tolist(), 4)

    def legal(self, state: Tensor) -> Tensor:
        fits = (state[:, :3] * self.widths).sum(1) + state[:, 3] + 1 <= self.room
        return torch.stack([torch.ones_like(fits), fits & (state[:, 3] < 3)], 1)

    def _admitted(self, state: Tensor, action: Tensor) -> Tensor:
        return state[:, :3] + action[:, None] * (state[:, 3:] == torch.arange(3))

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        """A call of each width rings, one of each ends, or nothing happens."""
        ends = self._admitted(state, action) / (2.5 * self.room + 9)
        return torch.cat([torch.full((len(state), 3), 0.15), ends, (0.55 - ends.sum(1, keepdim=True)).relu()], 1)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        calls = (self._admitted(state, action) - (event[:, None] == torch.arange(3, 6)).long()).clamp(min=0)
        return torch.cat([calls, event.clamp(max=3)[:, None]], 1), self.scale * action * self.fares[state[:, 3]]


class Gusts(Gridded):
    """Cross rough ground to a far corner, from anywhere on the first row, while gusts blow. No discount."""

    n_actions, mu = 4, -math.log(4) - 0.1
    ways = torch.tensor([[1, 0], [0, 1], [-1, 0], [0, -1]])

    def __init__(self, draw: Draws) -> None:
        self.side, self.gust, scale = draw.size(8, 24), draw.number(0.05, 0.4), draw.scale()
        rough = np.random.default_rng(draw.seed).random((self.side, self.side)) < 0.2
        self.cost = scale * (1 + 5 * torch.from_numpy(rough).float())
        self.lay(self.side, self.side)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.randint(self.side, (n, 1), generator=generator) * torch.tensor([0, 1])

    def terminal(self, state: Tensor) -> Tensor:
        return (state == self.side - 1).all(1)

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.tensor([1 - self.gust, self.gust / 2, 0, self.gust / 2]).expand(len(state), 4)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        landed = (state + self.ways[(action + event) % 4]).clamp(0, self.side - 1)
        return landed, -self.cost[landed[:, 0], landed[:, 1]]


class Pricing(Gridded):
    """Sell seats before a deadline, at one of many prices. The state is the seats sold, and the day."""

    acyclic = True

    def __init__(self, draw: Draws) -> None:
        self.days, self.n_actions, self.scale = draw.size(20, 250), draw.size(10, 100), draw.scale()
        self.seats = self.days // 6
        self.lay(self.seats + 1, self.days + 1)

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, 0] >= self.seats) | (state[:, 1] >= self.days)

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return either(torch.exp(-4 * action / self.n_actions / (0.7 + state[:, 1] / self.days)))

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        return state + torch.stack([event, torch.ones_like(event)], 1), self.scale * event * 4 * action / self.n_actions


class Reservoir(Gridded):
    """Release water for power through wet and dry seasons. The state is the level, from 0 to 10, and the season."""

    def __init__(self, draw: Draws) -> None:
        self.seasons, self.n_actions, self.scale = draw.size(3, 12), draw.size(3, 20), draw.scale()
        self.gamma = 1 - draw.number(1e-3, 0.1)
        self.lay(torch.linspace(0, 10, 201), self.seasons)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.rand(n, 1, generator=generator) * torch.tensor([10.0, 0.0])

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        level, season = state.T
        released = torch.minimum(level, 4 * action / (self.n_actions - 1))
        rain = (1.2 + torch.cos(2 * math.pi * season / self.seasons)) * torch.exp(0.5 * event)
        landed = torch.stack([(level - released + rain).clamp(max=10), (season + 1) % self.seasons], 1)
        return landed, self.scale * released.sqrt() * (0.5 + level / 10)


class River(Gridded):
    """Drift to a small reward at the mouth, or swim against the current to a large one (Strehl & Littman, 2008)."""

    n_actions = 2

    def __init__(self, draw: Draws) -> None:
        self.length, self.scale, self.gamma = draw.size(6, 40), draw.scale(), 1 - draw.number(1e-4, 1e-2)
        self.lay(self.length)

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.tensor([[1.0, 0.0, 0.0], [0.05, 0.6, 0.35]])[action]

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        paid = torch.where(action == 1, state[:, 0] == self.length - 1, 0.01 * (state[:, 0] == 0))
        return (state + event[:, None] - 1).clamp(0, self.length - 1), self.scale * paid


class Dividends(Gridded):
    """An insurer pays out some of its capital, and is ruined at 0 (de Finetti, 1957): a discount, and an end."""

    n_actions = 6
    results = torch.tensor([-4, -1, 1, 2])

    def __init__(self, draw: Draws) -> None:
        self.most, self.scale, self.gamma = draw.size(30, 120), draw.scale(), 1 - draw.number(1e-3, 0.05)
        self.lay(self.most + 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.randint(3, 10, (n, 1), generator=generator)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == 0

    def legal(self, state: Tensor) -> Tensor:
        return torch.arange(self.n_actions) < state

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.tensor([0.1, 0.2, 0.4, 0.3]).expand(len(state), 4)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        return (state + (self.results[event] - action)[:, None]).clamp(0, self.most), self.scale * action


KINDS = (Admission, Gusts, Pricing, Reservoir, River, Dividends)
