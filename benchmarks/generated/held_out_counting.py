"""Kinds to report on, and never to tune on: counting and sampling."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from generated.draws import Draws, Kind
from generated.solved import Strings, impossible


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
class Spanning(Kind):
    """Weighted spanning trees: leave or take each edge in turn. A state is each node's component, then the edge.

    Leaving a bridge is a dead end that shows only when the edges run out.
    """

    nodes: int
    edges: int
    scale: float
    seed: int
    n_actions, acyclic = 2, True
    TINY = (5, 8, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        nodes = draw.size(24, 40)
        return cls(nodes, draw.size(2.5 * nodes, 5 * nodes), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.observation_space = spaces.MultiDiscrete([self.nodes] * self.nodes + [self.edges + 1])
        tail, jump = np.arange(self.edges) % self.nodes, rng.integers(1, self.nodes, self.edges)
        jump[: self.nodes] = 1  # a ring connects the graph
        self.ends = torch.from_numpy(rng.permutation(np.stack([tail, (tail + jump) % self.nodes], 1)))
        self.worth = torch.from_numpy(self.scale * rng.uniform(-1, 1, self.edges)).float()

    def joined(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the higher [B, 1] of the components at the ends of the present edge."""
        return state.gather(1, self.ends[state[:, -1] % self.edges]).aminmax(dim=1, keepdim=True)

    def start(self, n: int, generator: Generator) -> Tensor:
        return (torch.arange(self.nodes + 1) % self.nodes).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        low, high = self.joined(state)
        more = state[:, -1:] < self.edges
        return torch.cat([more, more & (low != high)], 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        low, high = self.joined(state)
        component, edge = state[:, :-1], state[:, -1] % self.edges
        component = torch.where((component == high) & (action[:, None] == 1), low, component)
        return torch.cat([component, edge[:, None] + 1], 1), action * self.worth[edge]

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, :-1] == 0).all(1)

    def solve(self, state: Tensor) -> Tensor:
        """Kirchhoff's determinant for the edges left, by star-mesh elimination, which never subtracts."""
        rows, link = torch.arange(len(state)), impossible(len(state), self.nodes, self.nodes)
        for edge in range(int(state[:, -1].min()), self.edges):
            at = rows, *state[:, self.ends[edge]].T
            link[at] = link[at].logaddexp(torch.where(state[:, -1] <= edge, self.worth[edge].double(), -math.inf))
        link, log_z = link.logaddexp(link.mT), torch.zeros(len(state), dtype=torch.float64)
        for node in range(self.nodes - 1, 0, -1):
            star = link[:, node, :node]
            degree = star.logsumexp(1)
            log_z += torch.where(state[:, node] == node, degree, 0.0)
            share = star - degree.nan_to_num(neginf=0.0)[:, None]
            link = link[:, :node, :node].logaddexp(star[:, :, None] + share[:, None])
        return log_z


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


@dataclass(eq=False)
class Seating(Strings, Kind):
    """Set partitions: each guest joins a table or opens the next. A state is every guest's table so far.

    The host is paid at the end for nearness to a number of tables, and to a number of guests at the first.
    """

    length: int
    tables: int
    scale: float
    seed: int
    TINY = (6, 3, 2.0, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        guests = draw.size(20, 250)
        return cls(guests, draw.size(4, min(60, guests / 2)), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        wanted_tables, wanted_head = np.random.default_rng(self.seed).uniform([0.3, 0.1], [0.9, 0.4])
        self.n_actions = self.tables
        self.observation_space = spaces.MultiDiscrete([self.tables + 1] * self.length)
        tables_off = (torch.linspace(0, 1, self.tables + 1) - wanted_tables).abs()
        head_off = (torch.linspace(0, 1, self.length + 1) - wanted_head).abs()
        self.pay = -self.scale * (tables_off[:, None] + head_off)

    def legal(self, state: Tensor) -> Tensor:
        return torch.arange(self.tables) <= state.amax(1, keepdim=True)

    def final_reward(self, state: Tensor) -> Tensor:
        return self.pay[state.amax(1), (state == 1).sum(1)]

    @cached_property
    def table(self) -> Tensor:
        """[guests seated, tables open, guests at the first]."""
        log_z = impossible(self.length + 1, self.tables + 2, self.length + 2)
        log_z[-1, :-1, :-1] = self.pay
        other_tables = torch.arange(self.tables, dtype=torch.float64).log()[:, None]
        for guest in range(self.length - 1, 0, -1):
            after = log_z[guest + 1]
            joins = after[1:-1, 1:].logaddexp(other_tables + after[1:-1, :-1])
            log_z[guest, 1:-1, :-1] = joins.logaddexp(after[2:, :-1])
        log_z[0, 0, 0] = log_z[1, 1, 1]
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[self.written(state), state.amax(1), (state == 1).sum(1)]


KINDS = (Tableaux, Spanning, Committee, Seating)
