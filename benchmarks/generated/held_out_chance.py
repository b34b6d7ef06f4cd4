"""Kinds with chance to report on. No setting was chosen by them."""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from generated.draws import Draws
from generated.gridded import Gridded


class Garnet(Gridded):
    """A random table, whose states are bare numbers (Archibald et al., 1995)."""

    def __init__(self, draw: Draws) -> None:
        n, self.n_actions, scale = draw.size(20, 200), draw.size(2, 12), draw.scale()
        self.gamma, rng = 1 - draw.number(1e-4, 0.2), np.random.default_rng(draw.seed)
        self.lands = torch.from_numpy(rng.integers(n, size=(n, self.n_actions, 4)))
        self.odds = torch.from_numpy(rng.dirichlet(np.ones(4), (n, self.n_actions))).float()
        self.pay = torch.from_numpy(scale * rng.random((n, self.n_actions))).float()
        self.lay(n)

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return self.odds[state[:, 0], action]

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        return self.lands[state[:, 0], action, event, None], self.pay[state[:, 0], action]


class Dispatch(Gridded):
    """Send each job to one of three unequal servers. A job costs 1 a step, and one that finds no room 100."""

    n_actions, mu, room = 3, -math.log(3), 14

    def __init__(self, draw: Draws) -> None:
        load, self.scale, self.gamma = draw.number(0.5, 0.9), draw.scale(), 1 - draw.number(1e-4, 1e-2)
        self.rates = torch.tensor([0.6, 0.3, 0.1, load]) / (1 + load)
        self.lay(*[self.room + 1] * 3)

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return self.rates.expand(len(state), 4)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        servers = torch.arange(3)
        queues = state + torch.where(
            event[:, None] == 3, action[:, None] == servers, -(event[:, None] == servers).long()
        )
        return queues.clamp(0, self.room), -self.scale * (state.sum(1) + 100 * (queues > self.room).any(1))


class Pig(Gridded):
    """Roll (0) or bank (1), to reach a score in few turns. A one loses the turn's points. No discount."""

    n_actions, mu = 2, -math.log(2) - 0.1

    def __init__(self, draw: Draws) -> None:
        self.goal, self.scale = draw.size(20, 60), draw.scale()
        self.lay(self.goal + 1, self.goal + 1)

    def terminal(self, state: Tensor) -> Tensor:
        return state.sum(1) >= self.goal

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.full((len(state), 6), 1 / 6)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        score, points = state.T
        turn_over = (action == 1) | (event == 0)
        landed = torch.stack([score + action * points, (points + event + 1) * ~turn_over], 1)
        return landed.clamp(max=self.goal), -self.scale * turn_over


class Battery(Gridded):
    """Sell (0), wait (1) or buy (2) power, whose log price reverts to its mean. The state is that, and the charge."""

    n_actions = 3

    def __init__(self, draw: Draws) -> None:
        self.size, self.memory, self.scale = draw.size(2, 12), draw.number(0.5, 0.95), draw.scale()
        self.gamma = 1 - draw.number(1e-3, 0.05)
        self.lay(torch.linspace(-2.5, 2.5, 201), self.size + 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.randn(n, 1, generator=generator).clamp(-4, 4) * torch.tensor([0.5, 0.0])

    def legal(self, state: Tensor) -> Tensor:
        after = state[:, 1:] + torch.tensor([-1, 0, 1])
        return (after >= 0) & (after <= self.size)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        log_price = (self.memory * state[:, 0] + 0.5 * math.sqrt(1 - self.memory**2) * event).clamp(-2.5, 2.5)
        paid = state[:, 0].exp() * torch.tensor([0.9, 0.0, -1.0])[action]
        return torch.stack([log_price, state[:, 1] + action - 1], 1), self.scale * paid


class Cargo(Gridded):
    """Take or leave each offer of freight. The state is the room that is left, the offer, and how many have come."""

    n_actions, acyclic = 2, True

    def __init__(self, draw: Draws) -> None:
        self.offers, scale, rng = draw.size(10, 60), draw.scale(), np.random.default_rng(draw.seed)
        self.weight = torch.from_numpy(rng.integers(1, 7, 8))
        self.worth = scale * self.weight * torch.from_numpy(rng.lognormal(0, 0.5, 8)).float()
        self.lay(self.offers + 1, 8, self.offers + 1)

    def start(self, n: int, generator: Generator) -> Tensor:
        room = torch.randint(self.offers // 2, self.offers + 1, (n,), generator=generator)
        return torch.stack([room, torch.randint(8, (n,), generator=generator), torch.zeros_like(room)], 1)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 2] >= self.offers

    def legal(self, state: Tensor) -> Tensor:
        return torch.arange(2) * self.weight[state[:, 1:2]] <= state[:, :1]

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.full((len(state), 8), 1 / 8)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        room = (state[:, 0] - action * self.weight[state[:, 1]]).clamp(min=0)
        return torch.stack([room, event, state[:, 2] + 1], 1), action * self.worth[state[:, 1]]


class Harvest(Gridded):
    """Catch a share of a fish stock, which regrows at random, and is lost for good below 0.05."""

    def __init__(self, draw: Draws) -> None:
        self.n_actions, self.growth, self.scale = draw.size(5, 60), draw.number(0.2, 0.8), draw.scale()
        self.gamma = 1 - draw.number(1e-3, 0.1)
        self.lay(torch.linspace(0.05, 2.5, 601))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.full((n, 1), 0.3)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] < 0.05

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        caught = state[:, 0] * 0.8 * action / self.n_actions
        left = state[:, 0] - caught
        return (left * torch.exp(self.growth * (1 - left) + 0.2 * event)).clamp(max=2.5)[:, None], self.scale * caught


KINDS = (Garnet, Dispatch, Pig, Battery, Cargo, Harvest)
