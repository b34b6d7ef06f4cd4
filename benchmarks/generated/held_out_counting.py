"""Kinds to report on: counting and sampling."""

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


@dataclass(eq=False)
class Ranking(Kind):
    """Mallows's model of a shortlist: each pick costs in proportion to how many better candidates it passes over.

    A state is each candidate's merit, drawn anew for each episode, then whether each is picked, as floats.
    """

    candidates: int
    places: int
    scale: float
    acyclic = True
    TINY = (6, 3, 2.0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(40, 500), draw.size(10, 25), draw.scale())

    def __post_init__(self) -> None:
        self.n_actions, self.cost = self.candidates, self.scale / self.candidates
        self.observation_space = spaces.Box(0, 1, (2 * self.candidates,))

    def start(self, n: int, generator: Generator) -> Tensor:
        shape = (n, self.candidates)
        rank = torch.rand(shape, generator=generator).argsort(1)
        merit = (rank + torch.rand(shape, generator=generator) / 2) / self.candidates  # so that no two are tied
        return torch.cat([merit, torch.zeros(shape)], 1)

    def legal(self, state: Tensor) -> Tensor:
        return state[:, self.candidates :] == 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        better = state[:, : self.candidates] > state.gather(1, action[:, None])
        passed_over = (better & self.legal(state)).sum(1)
        return state.scatter(1, self.candidates + action[:, None], 1.0), -self.cost * passed_over

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, self.candidates :].sum(1) >= self.places

    def solve(self, state: Tensor) -> Tensor:
        """Whoever is left, the picks from n of them pass over 0 to n - 1."""
        of_n = (-self.cost * torch.arange(self.candidates, dtype=torch.float64)).logcumsumexp(0)
        to_come = torch.nn.functional.pad(of_n[-self.places :].cumsum(0), (1, 0))
        return to_come[self.places - state[:, self.candidates :].sum(1).long()]


KINDS = (Spanning, Seating, Ranking)
