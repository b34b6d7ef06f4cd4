"""Problems as a user would write them: the required methods only, and a `truth()` that shares no code with zdeep.

Beta is 1 and mu is 0 throughout; a problem's own temperature is part of its rewards.
"""

import math
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces
from scipy.special import logsumexp
from torch import Generator, Tensor

import zdeep

QUEENS = {6: 4, 8: 92, 10: 724, 12: 14_200, 20: 39_029_188_884}  # OEIS A000170


class Queens(zdeep.Env):
    """A state holds each row's column, or n where the row is still empty. Z counts the solutions."""

    acyclic = True

    def __init__(self, n: int) -> None:
        self.n_actions = n
        self.observation_space = spaces.MultiDiscrete([n + 1] * n)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.full((n, self.n_actions), self.n_actions)

    def legal(self, state: Tensor) -> Tensor:
        n = self.n_actions
        placed = state < n
        down = placed.sum(1, keepdim=True) - torch.arange(n)
        attacked = torch.cat([state, state - down, state + down], dim=1)
        attacked = torch.where(placed.repeat(1, 3) & (attacked >= 0) & (attacked < n), attacked, n)
        return torch.ones(len(state), n + 1, dtype=torch.bool).scatter(1, attacked, False)[:, :n]

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        row = (state < self.n_actions).sum(1, keepdim=True)
        return torch.where(torch.arange(self.n_actions) == row, action[:, None], state), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] < self.n_actions

    def truth(self) -> float:
        return math.log(QUEENS[self.n_actions])


class Permanent(zdeep.Env):
    """Each row in turn takes a free column of a log-normal matrix. A state marks the columns taken."""

    acyclic = True

    def __init__(self, n: int = 22, seed: int = 0) -> None:
        self.n_actions = n
        self.observation_space = spaces.MultiBinary(n)
        self.log_entry = torch.from_numpy(np.random.default_rng(seed).normal(size=(n, n))).float()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.n_actions, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        return state == 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        row = state.sum(1).clamp(max=self.n_actions - 1)
        return state.scatter(1, action[:, None], 1), self.log_entry[row, action]

    def terminal(self, state: Tensor) -> Tensor:
        return state.sum(1) == self.n_actions

    def truth(self) -> float:
        """Dynamic programming over the sets of columns."""
        n = self.n_actions
        size = np.zeros(1, dtype=np.int8)
        for _ in range(n):
            size = np.concatenate([size, size + 1])
        total = np.zeros(2**n)
        total[0] = 1.0
        for row, entries in enumerate(self.log_entry.double().exp().numpy()):
            sets = np.flatnonzero(size == row)
            for column, entry in enumerate(entries):
                free = sets[sets >> column & 1 == 0]
                total[free | 1 << column] += entry * total[free]
        return math.log(total[-1])


class Knapsack(zdeep.Env):
    """Leave or take each item in turn. A packing that fits counts e^worth. A state is (item, load)."""

    n_actions, acyclic = 2, True

    def __init__(self, items: int = 100, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.weight = torch.from_numpy(rng.integers(1, 100, items))
        self.worth = torch.from_numpy(rng.uniform(0, 3, items)).float()
        self.items, self.capacity = items, int(self.weight.sum()) // 3
        self.observation_space = spaces.MultiDiscrete([items + 1, self.capacity + 1])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 2, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        fits = state[:, 1] + self.weight[state[:, 0] % self.items] <= self.capacity
        return torch.stack([torch.ones_like(fits), fits], dim=1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        item = state[:, 0] % self.items
        load = (state[:, 1] + action * self.weight[item]).clamp(max=self.capacity)
        return torch.stack([item + 1, load], dim=1), action * self.worth[item]

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.items

    def truth(self) -> float:
        """Dynamic programming over the load."""
        by_load = np.full(self.capacity + 1, -np.inf)
        by_load[0] = 0.0
        for weight, worth in zip(self.weight.tolist(), self.worth.tolist(), strict=True):
            by_load[weight:] = np.logaddexp(by_load[weight:], by_load[:-weight] + worth)
        return float(logsumexp(by_load))


class Spins(zdeep.Env):
    """A square lattice with open edges, set row by row. A state is every spin: 0 unset, 1 down, 2 up."""

    n_actions, acyclic = 2, True

    def __init__(self, couplings: np.ndarray) -> None:
        """`couplings` [2, side, side] is beta J between each site and the one to its left, and the one above."""
        self.side = couplings.shape[1]
        self.sites = self.side**2
        left, above = torch.tensor(couplings, dtype=torch.float32)
        left[:, 0] = above[0] = 0.0
        self.left, self.above = left.flatten(), above.flatten()
        self.observation_space = spaces.MultiDiscrete([3] * self.sites)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.sites, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        rows, site = torch.arange(len(state)), (state > 0).sum(1) % self.sites
        left, above = 2 * state[rows, site - 1] - 3, 2 * state[rows, site - self.side] - 3
        field = self.left[site] * left + self.above[site] * above
        return state.scatter(1, site[:, None], action[:, None] + 1), field * (2 * action - 1)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0

    def truth(self) -> float:
        """A transfer matrix, one site at a time, over the latest spin of each column."""
        front = np.arange(2**self.side)
        log_z = np.where(front == 0, 0.0, -np.inf)
        for site, (left, above) in enumerate(zip(self.left.tolist(), self.above.tolist(), strict=True)):
            column = site % self.side
            spin, beside = (2 * (front >> c & 1) - 1 for c in (column, max(column - 1, 0)))
            was_down, was_up = log_z[front & ~(1 << column)], log_z[front | 1 << column]
            log_z = left * spin * beside + np.logaddexp(was_down - above * spin, was_up + above * spin)
        return float(logsumexp(log_z))


def spin_glass(side: int = 12, seed: int = 0, gaussian: bool = True) -> Spins:
    couplings = np.random.default_rng(seed).normal(size=(2, side, side))
    return Spins(couplings if gaussian else np.sign(couplings))


def ferromagnet(side: int = 16, beta: float = 0.55) -> Spins:
    return Spins(np.full((2, side, side), beta))


class Strings(zdeep.Env):
    """Write a string from left to right. A state holds 0 where nothing is written yet, else the letter plus 1."""

    acyclic = True

    def __init__(self, length: int, letters: int) -> None:
        self.length, self.n_actions = length, letters
        self.observation_space = spaces.MultiDiscrete([letters + 1] * length)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.length, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place = (state > 0).sum(1, keepdim=True) % self.length
        return state.scatter(1, place, action[:, None] + 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0


class TFBind8(Strings):
    """An 8-mer counts max(10 y^3, 0.001), with y its min-max scaled E-score for binding SIX6."""

    def __init__(self, path: Path) -> None:
        super().__init__(length=8, letters=4)
        digits, score = str.maketrans("ACGT", "0123"), np.zeros(4**8)
        for line in path.read_text().splitlines()[1:]:
            forward, backward, e_score = line.translate(digits).split()[:3]
            score[[int(forward, 4), int(backward, 4)]] = float(e_score)
        y = (score - score.min()) / np.ptp(score)
        self.log_reward = torch.from_numpy(np.log(np.maximum(10 * y**3, 0.001))).float()

    def final_reward(self, state: Tensor) -> Tensor:
        return self.log_reward[((state - 1).clamp(min=0) * 4 ** torch.arange(7, -1, -1)).sum(1)]

    def truth(self) -> float:
        return float(self.log_reward.double().logsumexp(0))


class HiddenStrings(Strings):
    """Bits, paid at the end for nearness to one of some hidden strings: a string counts sum_k e^(-cost distance_k).

    That is a soft minimum of the distances, and gives Z a closed form.
    """

    def __init__(self, length: int = 60, modes: int = 20, cost: float = 2.0, seed: int = 0) -> None:
        super().__init__(length, letters=2)
        self.hidden = torch.from_numpy(np.random.default_rng(seed).choice([-1.0, 1.0], (modes, length))).float()
        self.cost = cost

    def distances(self, state: Tensor) -> Tensor:
        """[B, modes] Hamming distances."""
        return (self.length - (2.0 * state - 3) @ self.hidden.T) / 2

    def final_reward(self, state: Tensor) -> Tensor:
        return (-self.cost * self.distances(state)).logsumexp(1)

    def truth(self) -> float:
        return math.log(len(self.hidden)) + self.length * math.log1p(math.exp(-self.cost))
