"""Kinds to report on: planning."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import count, permutations
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from generated.draws import Draws, Kind
from generated.solved import first_passage, impossible


@dataclass(eq=False)
class Jugs(Kind):
    """Fill, empty and pour three jugs, until the first and the last hold given amounts. A state is the amounts."""

    size: int
    scale: float
    seed: int
    n_actions = 12
    TINY = (4, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(20, 70), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        first, last = round(self.size * rng.uniform(0.5, 0.8)), round(self.size * rng.uniform(1.2, 1.5))
        middle = next(size for size in count(self.size) if math.gcd(size, first) == 1)  # so any goal can be reached
        self.capacity = torch.tensor([first, middle, last])
        self.wanted = torch.from_numpy(rng.integers(1, [first, last]))
        self.observation_space = spaces.MultiDiscrete([first + 1, middle + 1, last + 1])
        self.source, self.sink = torch.tensor(list(permutations(range(4), 2))).T  # the fourth vessel is a lake
        self.cost = torch.from_numpy(self.scale * rng.uniform(0.5, 1.5, self.n_actions)).float()
        self.flow = (torch.arange(3) == self.sink[:, None]).long() - (torch.arange(3) == self.source[:, None]).long()

    def poured(self, state: Tensor) -> Tensor:
        """[B, A], how much each action moves."""
        lake = torch.full((len(state), 1), 2 * self.size)
        held, room = torch.cat([state, lake], 1), torch.cat([self.capacity - state, lake], 1)
        return held[:, self.source].minimum(room[:, self.sink])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 3, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        return self.poured(state) > 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state + self.poured(state).gather(1, action[:, None]) * self.flow[action], -self.cost[action]

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, ::2] == self.wanted).all(1)

    @cached_property
    def table(self) -> Tensor:
        """Over the box of amounts. Only its faces can be reached, since each action fills or empties a jug."""
        sizes = (self.capacity + 1).tolist()
        states = torch.cartesian_prod(*map(torch.arange, sizes))
        states = states[((states == 0) | (states == self.capacity)).any(1)]
        index = torch.zeros(sizes, dtype=torch.long)
        index[states.unbind(1)] = torch.arange(len(states))
        poured = self.poured(states)
        successor = index[(states[:, None] + poured[..., None] * self.flow).unbind(2)]
        log_weight = torch.where(poured > 0, self.mu - self.cost.double(), -math.inf)
        return first_passage(log_weight, successor, self.terminal(states))[index]

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state.unbind(1)]


@dataclass(eq=False)
class Fleet(Kind):
    """Move one van at a time along the one-way roads of its own town, until all are home. A state is their places."""

    vans: int
    places: int
    roads: int
    scale: float
    seed: int
    TINY = (2, 5, 2, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(8, 16), draw.size(14, 40), draw.size(2, 5), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng, shape = np.random.default_rng(self.seed), (self.vans, self.places, self.roads)
        self.n_actions = self.vans * self.roads
        self.observation_space = spaces.MultiDiscrete([self.places] * self.vans)
        jump = torch.from_numpy(rng.integers(1, self.places, shape))
        jump[..., 0] = 1  # a ring road connects each town
        self.end = (torch.arange(self.places)[:, None] + jump) % self.places
        self.cost = torch.from_numpy(self.scale * rng.uniform(0.2, 1, shape)).float()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.randint(1, self.places, (n, self.vans), generator=generator)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        van = action // self.roads
        road = van, state.gather(1, van[:, None])[:, 0], action % self.roads
        return state.scatter(1, van[:, None], self.end[road][:, None]), -self.cost[road]

    def terminal(self, state: Tensor) -> Tensor:
        return (state == 0).all(1)

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """The log weights of a quadrature of e^-t dt, and log exp(t W)[place, home] for each van's matrix W.

        The whole matrix is the Kronecker sum of the vans', so its resolvent is the integral of the product of those.
        """
        log_time = torch.arange(-24, 7, 0.05, dtype=torch.float64)
        log_weight = self.mu - self.cost.double()
        walks = impossible(self.vans, self.places)
        walks[:, 0] = 0.0
        series = impossible(self.vans, self.places, len(log_time))
        for steps in range(300):
            series = series.logaddexp(walks[..., None] + steps * log_time - math.lgamma(steps + 1))
            walks = (log_weight + walks[torch.arange(self.vans)[:, None, None], self.end]).logsumexp(2)
        return log_time - log_time.exp(), series

    def solve(self, state: Tensor) -> Tensor:
        """The weight of all walks home, over that of all walks from home to home."""
        quadrature, series = self.tables
        away = sum((series[van][place] for van, place in enumerate(state.T)), quadrature)
        return away.logsumexp(1) - (quadrature + series[:, 0].sum(0)).logsumexp(0)


@dataclass(eq=False)
class Inventory(Kind):
    """Order stock each day at a changing price, and meet a seasonal demand. A state is (day, stock).

    At its peaks demand exceeds the largest order, so too little stock is a dead end some days later.
    """

    days: int
    orders: int
    scale: float
    seed: int
    acyclic = True
    TINY = (7, 3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        days = draw.size(10, 5000)
        return cls(days, draw.size(max(2, 10_000 / days**2), min(500, (5e6 / days) ** 0.5)), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng, largest = np.random.default_rng(self.seed), self.orders - 1
        self.n_actions, self.max_steps, self.room = self.orders, self.days, max(60, 10 * largest)
        self.observation_space = spaces.MultiDiscrete([self.days + 1, self.room + 1])
        season = np.arange(self.days) * math.tau / min(self.days, rng.uniform(20, 200))
        wanted = rng.poisson(largest * 0.6 * (1 - np.sin(season)))
        demand, most_stock = [], 0
        for units in wanted.tolist():
            demand.append(min(units, most_stock + largest))  # so that some plan meets it
            most_stock = min(self.room, most_stock + largest - demand[-1])
        self.demand = torch.tensor(demand)
        self.price = torch.from_numpy(self.scale / largest * rng.uniform(0.2, 1, self.days)).float()
        self.rent = self.scale / self.room / 2

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 2, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        stock = state[:, 1:] + torch.arange(self.orders) - self.demand[state[:, :1] % self.days]
        return (stock >= 0) & (stock <= self.room)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        day = state[:, 0] % self.days
        stock = (state[:, 1] + action - self.demand[day]).clamp(0, self.room)
        return torch.stack([day + 1, stock], 1), -self.price[day] * action - self.rent * stock

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.days

    @cached_property
    def table(self) -> Tensor:
        log_z, order = torch.zeros(self.days + 1, self.room + 1, dtype=torch.float64), torch.arange(self.orders)
        for day in reversed(range(self.days)):
            stock = torch.arange(self.room + 1)[:, None] + order - self.demand[day]
            kept = stock.clamp(0, self.room)
            onward = log_z[day + 1][kept] + (-self.price[day] * order - self.rent * kept)
            log_z[day] = onward.masked_fill(kept != stock, -math.inf).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, 0], state[:, 1]]


@dataclass(eq=False)
class Tanks(Kind):
    """Visit some tanks in turn and pump each up or down, at a cost for its distance from a level that drifts.

    A state is every tank's level, then the time.
    """

    length: int
    tanks: int
    stride: int
    scale: float
    seed: int
    acyclic = True
    TINY = (5, 2, 1, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(300, 5000), draw.size(6, 10), draw.size(1, 5), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions, self.max_steps, self.levels = 2 * self.stride + 1, self.length, 40 * self.stride
        self.observation_space = spaces.MultiDiscrete([self.levels] * self.tanks + [self.length + 1])
        time = np.arange(self.length)
        phase, turns = rng.uniform([0, 0.5], [math.tau, 2], (self.tanks, 2))[time % self.tanks].T
        self.wanted = torch.from_numpy(0.5 + 0.3 * np.sin(phase + turns * math.tau * time / self.length)).float()

    def reward(self, time: Tensor, level: Tensor) -> Tensor:
        return -self.scale * (level / self.levels - self.wanted[time]).square()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([self.levels // 2] * self.tanks + [0]).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        level = state.gather(1, state[:, -1:] % self.tanks) + torch.arange(-self.stride, self.stride + 1)
        return (level >= 0) & (level < self.levels)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        time = state[:, -1:] % self.length
        level = (state.gather(1, time % self.tanks) + action[:, None] - self.stride).clamp(0, self.levels - 1)
        landed = torch.cat([state[:, :-1].scatter(1, time % self.tanks, level), time + 1], 1)
        return landed, self.reward(time, level)[:, 0]

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.length

    @cached_property
    def table(self) -> Tensor:
        """[time, level], for the tank that is visited at that time. The tanks do not affect each other."""
        log_z, wall = torch.zeros(self.length + self.tanks, self.levels, dtype=torch.float64), impossible(self.stride)
        for time in reversed(range(self.length)):
            landed = log_z[time + self.tanks] + self.reward(torch.tensor(time), torch.arange(self.levels))
            log_z[time] = torch.cat([wall, landed, wall]).unfold(0, self.n_actions, 1).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        visits = state[:, -1:] + torch.arange(self.tanks)
        return self.table[visits, state.gather(1, visits % self.tanks)].sum(1)


KINDS = (Jugs, Fleet, Inventory, Tanks)
