"""Kinds to tune on: distributions over strings."""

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
class Tagging(Strings, Kind):
    """A chain random field: each label is paid for its place and for the label before. A state is all labels so far."""

    length: int
    labels: int
    scale: float
    seed: int
    TINY = (4, 3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        labels = draw.size(2, 500)
        length = draw.size(max(10, 10 / math.log10(labels)), min(300, 10_000 / labels))
        return cls(length, labels, draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng = np.random.default_rng(self.seed)
        self.n_actions = self.labels
        self.observation_space = spaces.MultiDiscrete([self.labels + 1] * self.length)
        self.place_score = torch.from_numpy(rng.normal(0, self.scale / 2, (self.length, self.labels))).float()
        pairs = rng.normal(size=(self.labels + 1, 4)) @ rng.normal(size=(4, self.labels))
        self.pair_score = torch.from_numpy(self.scale / 4 * pairs).float()

    def latest(self, state: Tensor) -> Tensor:
        return state.gather(1, (self.written(state)[:, None] - 1).clamp(min=0))[:, 0]

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place = self.written(state) % self.length
        reward = self.place_score[place, action] + self.pair_score[self.latest(state), action]
        return state.scatter(1, place[:, None], action[:, None] + 1), reward

    @cached_property
    def table(self) -> Tensor:
        """[labels written, latest entry]."""
        log_z = torch.zeros(self.length + 1, self.labels + 1, dtype=torch.float64)
        for place in reversed(range(self.length)):
            log_z[place] = (self.place_score[place] + self.pair_score + log_z[place + 1, 1:]).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[self.written(state), self.latest(state)]


@dataclass(eq=False)
class Clauses(Strings, Kind):
    """Weighted model counting for a planted 3-SAT formula whose clauses span at most `window` earlier variables.

    A clause masks only its last variable, so dead ends show late. The true variables' weights are paid at the end.
    """

    length: int
    window: int
    scale: float
    seed: int
    n_actions = 2
    TINY = (9, 3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(100, 400), draw.size(6, 14), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        rng, shape = np.random.default_rng(self.seed), (self.length, 3)  # three clauses end at each variable
        self.observation_space = spaces.MultiDiscrete([3] * self.length)
        self.weight = torch.from_numpy(rng.normal(0, self.scale / self.length**0.5, self.length))
        self.lag = torch.from_numpy(rng.random((*shape, self.window)).argsort(2)[..., :2].copy())
        self.sign = torch.from_numpy(rng.integers(2, size=(*shape, 3)))
        planted = torch.from_numpy(rng.integers(2, size=self.length))
        recent = self.recent((planted + 1).expand(self.length, -1), torch.arange(self.length))
        broken = ~self.satisfied(recent, torch.arange(self.length))[torch.arange(self.length), :, planted]
        self.sign[..., 0] ^= broken

    def recent(self, state: Tensor, place: Tensor) -> Tensor:
        """[B]: the variables before `place` as bits, the latest lowest. Those before the first are false."""
        lags = torch.arange(self.window)
        earlier = place[:, None] - 1 - lags
        return (((state.gather(1, earlier.clamp(min=0)) == 2) & (earlier >= 0)) << lags).sum(1)

    def satisfied(self, recent: Tensor, place: Tensor) -> Tensor:
        """[B, clause, value] for the clauses that end at `place`."""
        sign = self.sign[place]
        already = (recent[:, None, None] >> self.lag[place] & 1 == sign[..., :2]).any(2, keepdim=True)
        return already | (sign[..., 2:] == torch.arange(2))

    def legal(self, state: Tensor) -> Tensor:
        place = self.written(state) % self.length
        return self.satisfied(self.recent(state, place), place).all(1)

    def final_reward(self, state: Tensor) -> Tensor:
        return ((state == 2).double() @ self.weight).float()

    @cached_property
    def table(self) -> Tensor:
        """[variables set, recent bits], without the weights of the variables already set."""
        recent, value = torch.arange(2**self.window), torch.arange(2)
        log_z = torch.zeros(self.length + 1, len(recent), dtype=torch.float64)
        shifted = (2 * recent[:, None] + value) % len(recent)
        for place in reversed(range(self.length)):
            allowed = self.satisfied(recent, torch.tensor([place])).all(1)
            onward = log_z[place + 1][shifted] + value * self.weight[place]
            log_z[place] = onward.masked_fill(~allowed, -math.inf).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        place = self.written(state)
        return (state == 2).double() @ self.weight + self.table[place, self.recent(state, place)]


@dataclass(eq=False)
class Alignment(Kind):
    """Align a random DNA string with a mutated copy. A state is both strings, and how much of each is used up.

    The actions pair two letters, skip one of the first string, and skip one of the second.
    """

    length: int
    scale: float
    seed: int
    n_actions, acyclic = 3, True
    TINY = (3, 0.5, 0)

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        return cls(draw.size(10, 60), draw.scale(), draw.seed)

    def __post_init__(self) -> None:
        self.observation_space = spaces.MultiDiscrete([4] * 2 * self.length + [self.length + 1] * 2)
        self.advance = torch.tensor([[1, 1], [1, 0], [0, 1]])
        scores = self.scale * np.random.default_rng(self.seed).uniform(0.5, 1, 3) * [1, -1, -1]
        self.match, self.mismatch, self.gap = scores.astype(np.float32).tolist()

    def start(self, n: int, generator: Generator) -> Tensor:
        first, noise = torch.randint(4, (2, n, self.length), generator=generator)
        deleted, mutated = torch.rand(2, n, self.length, generator=generator) < 0.15
        source = (torch.arange(self.length) + deleted.cumsum(1)) % self.length
        second = torch.where(mutated, noise, first.gather(1, source))
        return torch.cat([first, second, torch.zeros(n, 2, dtype=torch.long)], 1)

    def legal(self, state: Tensor) -> Tensor:
        return (state[:, None, -2:] + self.advance <= self.length).all(2)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        letters = state.gather(1, state[:, -2:] % self.length + torch.tensor([0, self.length]))
        paired = torch.where(letters[:, 0] == letters[:, 1], self.match, self.mismatch)
        used = (state[:, -2:] + self.advance[action]).clamp(max=self.length)
        return torch.cat([state[:, :-2], used], 1), torch.where(action == 0, paired, self.gap)

    def terminal(self, state: Tensor) -> Tensor:
        return (state[:, -2:] == self.length).all(1)

    def solve(self, state: Tensor) -> Tensor:
        """Needleman and Wunsch's recursion with sums. Column j of a row has j letters of the second string left."""
        second = state[:, self.length : -2].flip(1)
        gaps = self.gap * torch.arange(self.length + 1, dtype=torch.float64)
        row = gaps.repeat(len(state), 1)
        for place in reversed(range(self.length)):
            score = torch.where(state[:, place, None] == second, self.match, self.mismatch)
            paired = torch.cat([impossible(len(state), 1), row[:, :-1] + score], 1)
            above = (paired.logaddexp(row + self.gap) - gaps).logcumsumexp(1) + gaps
            row = torch.where(state[:, -2, None] <= place, above, row)
        return row.gather(1, self.length - state[:, -1:])[:, 0]


KINDS = (Tagging, Clauses, Alignment)
