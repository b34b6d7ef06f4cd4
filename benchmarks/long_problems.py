"""Episodes of about a thousand steps, whose state is the time and a few numbers or switches."""

import math
from functools import cached_property

import torch
from generated.solved import Solved, impossible
from gymnasium import spaces
from own_problems import Named
from torch import Generator, Tensor


class Batteries(Named):
    """Batteries take turns to sell a unit, rest or buy one, at a price that drifts and jumps. Charge wears them."""

    acyclic, n_actions = True, 3

    def __init__(self, length: int = 1200, batteries: int = 8, levels: int = 60, seed: int = 0) -> None:
        self.max_steps, self.batteries, self.levels = length, batteries, levels
        self.observation_space = spaces.MultiDiscrete([length + 1] + [levels] * batteries)
        time, jumps = torch.arange(length), torch.randn(length, generator=torch.Generator().manual_seed(seed))
        self.price = 0.6 * (1 + (2.3 * math.tau * time / length + 0.5 * (time % batteries)).sin()) + 0.5 * jumps

    def wear(self, level: Tensor) -> Tensor:
        return 0.3 * (level / self.levels).square()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([0] + [self.levels // 3] * self.batteries).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        level = state.gather(1, 1 + state[:, :1] % self.batteries) + torch.arange(-1, 2)
        return (level >= 0) & (level < self.levels)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        time = state[:, 0] % self.max_steps
        entry = 1 + time[:, None] % self.batteries
        level = (state.gather(1, entry) + action[:, None] - 1).clamp(0, self.levels - 1)
        landed = state.scatter(1, entry, level)
        landed[:, 0] = time + 1
        return landed, -self.price[time] * (action - 1) - self.wear(level[:, 0])

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.max_steps

    @cached_property
    def table(self) -> Tensor:
        """[time, level], for the battery whose turn it is."""
        log_z, wall = torch.zeros(self.max_steps + self.batteries, self.levels, dtype=torch.float64), impossible(1)
        for time in reversed(range(self.max_steps)):
            landed = torch.cat([wall, log_z[time + self.batteries] - self.wear(torch.arange(self.levels)), wall])
            log_z[time] = (landed.unfold(0, 3, 1) - self.price[time] * torch.arange(-1, 2)).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        turns = state[:, :1] + torch.arange(self.batteries)
        return self.table[turns, state.gather(1, 1 + turns % self.batteries)].sum(1)


class Pursuit(Named):
    """Three walkers each step left or right, at a cost for their distance from marks that swing. A state is floats."""

    acyclic, n_actions = True, 8
    WALKERS, PLACES, PULL = 3, 201, 0.01

    def __init__(self, length: int = 1000) -> None:
        self.max_steps, self.observation_space = length, spaces.Box(0, length, (self.WALKERS + 1,))
        walker, turned = torch.arange(self.WALKERS), math.tau * torch.arange(length)[:, None] / length
        self.mark = self.PLACES * (0.5 + 0.3 * (turned * (1 + 0.4 * walker) + walker).sin())

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([self.PLACES // 2] * self.WALKERS + [0.0]).repeat(n, 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        time, moves = state[:, -1].long() % self.max_steps, 2 * (action[:, None] >> torch.arange(self.WALKERS) & 1) - 1
        place = (state[:, :-1] + moves).clamp(0, self.PLACES - 1)
        return torch.cat([place, time[:, None] + 1.0], 1), -self.PULL * (place - self.mark[time]).square().sum(1)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.max_steps

    @cached_property
    def table(self) -> Tensor:
        """[time, walker, place]."""
        log_z = torch.zeros(self.max_steps + 1, self.WALKERS, self.PLACES, dtype=torch.float64)
        place = torch.arange(self.PLACES)
        for time in reversed(range(self.max_steps)):
            landed = log_z[time + 1] - self.PULL * (place - self.mark[time][:, None]).square()
            log_z[time] = landed[:, (place - 1).clamp(min=0)].logaddexp(landed[:, (place + 1).clamp(max=place[-1])])
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, -1:].long(), torch.arange(self.WALKERS), state[:, :-1].long()].sum(1)


class Switches(Solved):
    """Flip one of some switches or none. What each earns while it is on is new in every step."""

    acyclic, FLIP = True, -2.0

    def __init__(self, length: int = 800, switches: int = 14) -> None:
        self.max_steps, self.switches, self.n_actions = length, switches, switches + 1
        self.observation_space = spaces.MultiDiscrete([length + 1] + [2] * switches)
        self.earns = 0.4 * torch.randn(length, switches, generator=torch.Generator().manual_seed(0))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 1 + self.switches, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        time, on = state[:, 0] % self.max_steps, state[:, 1:] ^ (action[:, None] == torch.arange(self.switches))
        reward = (self.earns[time] * on).sum(1) + self.FLIP * (action < self.switches)
        return torch.cat([time[:, None] + 1, on], 1), reward

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.max_steps

    @cached_property
    def table(self) -> Tensor:
        """[time, the switches as bits]."""
        code, bit = torch.arange(2**self.switches)[:, None], 2 ** torch.arange(self.switches)
        log_z = torch.zeros(self.max_steps + 1, len(code), dtype=torch.float64)
        for time in reversed(range(self.max_steps)):
            landed = log_z[time + 1] + (code & bit > 0).double() @ self.earns[time].double()
            log_z[time] = landed.logaddexp(landed[code ^ bit].logsumexp(1) + self.FLIP)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, 0], (state[:, 1:] << torch.arange(self.switches)).sum(1)]


LONG = {
    "switches": ("14 switches, for 800 steps", lambda _: Switches()),
    "batteries": ("8 batteries, traded 1,200 times", lambda seed: Batteries(seed=seed)),
    "pursuit": ("3 walkers, for 1,000 steps", lambda _: Pursuit()),
}
