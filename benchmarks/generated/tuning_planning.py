"""Kinds to tune on: reaching a goal, and steering."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from generated.draws import Draws, Kind
from generated.solved import first_passage, impossible


@dataclass(eq=False)
class Maze(Kind):
    """Walk to a goal through a maze with loops and uneven ground. A state is the row and column of both."""

    side: int
    scale: float
    seed: int
    n_actions = 4
    TINY = (3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(8, 20), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng, side = np.random.default_rng(self.seed), self.side
        self.observation_space = spaces.MultiDiscrete([side] * 4)
        self.cost = torch.from_numpy(self.scale * rng.uniform(0.5, 1.5, side**2)).float()
        self.neighbour = torch.arange(side**2)[:, None].repeat(1, 4)  # a cell itself where there is a wall
        walls = [(cell, cell + 1, 0) for cell in range(side**2) if (cell + 1) % side]
        walls += [(cell, cell + side, 1) for cell in range(side**2 - side)]
        region = np.arange(side**2)
        for here, there, way in rng.permutation(walls).tolist():
            if region[here] != region[there] or rng.random() < 0.15:
                region[region == region[there]] = region[here]
                self.neighbour[here, way], self.neighbour[there, way + 2] = there, here

    def cells(self, state: Tensor) -> Tensor:
        """[2, B]: the walker's cell and the goal's."""
        return (state[:, ::2] * self.side + state[:, 1::2]).T

    def start(self, n: int, generator: Generator) -> Tensor:
        cell = torch.randint(self.side**2, (n,), generator=generator)
        goal = (cell + torch.randint(1, self.side**2, (n,), generator=generator)) % self.side**2
        return torch.stack([cell // self.side, cell % self.side, goal // self.side, goal % self.side], 1)

    def legal(self, state: Tensor) -> Tensor:
        cell = self.cells(state)[0]
        return self.neighbour[cell] != cell[:, None]

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        cell = self.neighbour[self.cells(state)[0], action]
        return torch.stack([cell // self.side, cell % self.side, state[:, 2], state[:, 3]], 1), -self.cost[cell]

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :2] == state[:, 2:]).all(1)

    @cached_property
    def table(self) -> Tensor:
        """[goal, cell]."""
        cells = torch.arange(self.side**2)
        log_weight = self.mu - self.cost[self.neighbour].double()
        log_weight[self.neighbour == cells[:, None]] = -math.inf
        return first_passage(log_weight, self.neighbour, cells == cells[:, None])

    def solve(self, state: Tensor) -> Tensor:
        cell, goal = self.cells(state)
        return self.table[goal, cell]


@dataclass(eq=False)
class Dials(Kind):
    """Turn one dial at a time to any other mark, until all show a code. A state is the dials, then the code.

    Every second dial costs three times as much to turn.
    """

    dials: int
    marks: int
    scale: float
    seed: int
    TINY = (3, 3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        dials = draw.size(12, 40)
        return cls(dials, draw.size(3, 500 / dials), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        self.n_actions = self.dials * self.marks
        self.observation_space = spaces.MultiDiscrete([self.marks] * 2 * self.dials)
        self.cost = torch.tensor([self.scale / 3, self.scale])

    def start(self, n: int, generator: Generator) -> Tensor:
        state = torch.randint(self.marks, (n, 2 * self.dials), generator=generator)
        state[:, 0] = (state[:, 0] + self.terminal(state)) % self.marks
        return state

    def legal(self, state: Tensor) -> Tensor:
        return (state[:, : self.dials, None] != torch.arange(self.marks)).flatten(1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        dial, mark = action // self.marks, action % self.marks
        return state.scatter(1, dial[:, None], mark[:, None]), -self.cost[dial % 2]

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, : self.dials] == state[:, self.dials :]).all(1)

    @cached_property
    def table(self) -> Tensor:
        """By symmetry, only the numbers of wrong cheap dials and of wrong dear dials matter."""
        sizes = ((self.dials + 1) // 2, self.dials // 2)
        wrong = torch.cartesian_prod(*(torch.arange(size + 1) for size in sizes)).double()
        node, log_weight, successor = torch.arange(len(wrong)), [], []
        for group, stride in enumerate((sizes[1] + 1, 1)):
            count = wrong[:, group]
            moves = {-1: count, 0: count * (self.marks - 2), 1: (sizes[group] - count) * (self.marks - 1)}
            for change, ways in moves.items():
                log_weight.append(ways.log() + self.mu - float(self.cost[group]))
                successor.append((node + change * stride) % len(node))
        return first_passage(torch.stack(log_weight, 1), torch.stack(successor, 1), node == 0).view(sizes[0] + 1, -1)

    def solve(self, state: Tensor) -> Tensor:
        wrong = state[:, : self.dials] != state[:, self.dials :]
        return self.table[wrong[:, ::2].sum(1), wrong[:, 1::2].sum(1)]


@dataclass(eq=False)
class Bridge(Kind):
    """A path through a corridor of drifting waves, which must end at one height. A state is (time, height).

    Only the last step's mask shows that the end is out of reach.
    """

    length: int
    stride: int
    heights: int
    scale: float
    seed: int
    acyclic = True
    TINY = (6, 1, 9, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        length = draw.size(10, 5000)
        stride = draw.size(max(1, 2000 / length**2), min(100, 30_000 / length))
        return cls(length, stride, min(1000, round(8 * stride * length**0.5)), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions, self.max_steps = 2 * self.stride + 1, self.length
        self.observation_space = spaces.MultiDiscrete([self.length + 1, self.heights])
        self.moves = torch.arange(-self.stride, self.stride + 1)
        self.first = self.heights // 3
        self.last = self.first + min(self.heights // 2, self.length * self.stride // 2)
        self.wave = (torch.arange(self.heights) * rng.uniform(5, 25) / self.heights).sin()
        self.tide = self.scale * (torch.arange(self.length + 1) * rng.uniform(5, 40) / self.length).cos()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([0, self.first]).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        landing = state[:, 1:] + self.moves
        inside = (landing >= 0) & (landing < self.heights)
        return torch.where(state[:, :1] < self.length - 1, inside, landing == self.last)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        time = (state[:, 0] + 1).clamp(max=self.length)
        height = (state[:, 1] + self.moves[action]).clamp(0, self.heights - 1)
        return torch.stack([time, height], 1), self.tide[time] * self.wave[height]

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.length

    @cached_property
    def table(self) -> Tensor:
        log_z, wall = impossible(self.length + 1, self.heights), impossible(self.stride)
        log_z[-1, self.last] = 0.0
        for time in range(self.length, 0, -1):
            landed = torch.cat([wall, log_z[time] + self.tide[time] * self.wave, wall])
            log_z[time - 1] = landed.unfold(0, self.n_actions, 1).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, 0], state[:, 1]]


@dataclass(eq=False)
class Swing(Kind):
    """Push an oscillator, to be paid at the end for how far it has gone in the best of three directions.

    A state is position, velocity and time, as floats. The best is a soft maximum, which gives Z a closed form.
    """

    length: int
    pushes: int
    scale: float
    seed: int
    acyclic = True
    TINY = (5, 3, 4.0, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        length = draw.size(10, 5000)
        return cls(length, draw.size(max(2, 10 ** (11 / length)), 30), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions = self.pushes
        self.max_steps = self.length
        self.observation_space = spaces.Box(-self.length, self.length, (3,))
        self.turn = torch.tensor(np.exp(1j * rng.uniform(5, 30) / self.length))  # of position + i velocity, each step
        self.kick = 1j * torch.from_numpy(np.sort(rng.uniform(-1, 1, self.pushes)))
        self.pay = torch.from_numpy(self.scale / self.length * np.exp(1j * rng.uniform(0, math.tau, 3)))

    def phase(self, state: Tensor) -> Tensor:
        return torch.complex(state[:, 0].double(), state[:, 1].double())

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 3)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        phase, time = self.phase(state) * self.turn + self.kick[action], (state[:, 2] + 1).clamp(max=self.length)
        return torch.stack([phase.real.float(), phase.imag.float(), time], 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 2] == self.length

    def final_reward(self, state: Tensor) -> Tensor:
        return (self.phase(state)[:, None] * self.pay).real.logsumexp(1).float()

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """[steps left, direction]: what a unit of phase will be paid, and what the pushes to come add to log Z."""
        slope = self.turn ** torch.arange(self.length + 1)[:, None] * self.pay
        each = (slope[..., None] * self.kick).real.logsumexp(2)
        return slope, each.cumsum(0) - each

    def solve(self, state: Tensor) -> Tensor:
        slope, to_come = self.tables
        left = self.length - state[:, 2].long()
        return ((self.phase(state)[:, None] * slope[left]).real + to_come[left]).logsumexp(1)


KINDS = (Maze, Dials, Bridge, Swing)
