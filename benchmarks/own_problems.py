"""Problems as a user would write them: the required methods only, and exact answers that share no code with zdeep.

Beta is 1 and mu is 0 throughout; a problem's own temperature is part of its rewards.
"""

import math
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from generated.solved import Solved, Strings, impossible
from gymnasium import spaces
from torch import Generator, Tensor

QUEENS = {6: 4, 8: 92, 10: 724, 12: 14_200, 20: 39_029_188_884}  # OEIS A000170


class Named(Solved):
    """A problem with one start."""

    solved_everywhere = True  # if not, there is `truth` but no `exact_log_z`

    def truth(self) -> float:
        """The exact log Z at the start."""
        return float(self.exact_log_z(self.start(1, torch.Generator())))


class Queens(Named):
    """A state holds each row's column, or n where the row is still empty. Z counts the solutions."""

    acyclic = True

    def __init__(self, n: int) -> None:
        self.n_actions = n
        self.observation_space = spaces.MultiDiscrete([n + 1] * n)
        self.solved_everywhere = n <= 12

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

    def number(self, state: Tensor) -> Tensor:
        """[B], the columns as the digits of one number."""
        return (state * (self.n_actions + 1) ** torch.arange(self.n_actions).flip(0)).sum(1)

    def completions(self, state: Tensor) -> Tensor:
        """Every solution that extends one of `state`, which all have the same number of queens, in order."""
        if not len(state) or self.terminal(state).all():
            return state
        row, column = self.legal(state).nonzero(as_tuple=True)
        extended = self.step(state[row], column, torch.default_generator)[0]
        return torch.cat([self.completions(part) for part in extended.split(8192)])

    @cached_property
    def solutions(self) -> Tensor:
        return self.number(self.completions(self.start(1, torch.default_generator)))

    def solve(self, state: Tensor) -> Tensor:
        """The solutions that begin alike are neighbours in the sorted list."""
        first = torch.searchsorted(self.solutions, self.number(state % self.n_actions))
        past_last = torch.searchsorted(self.solutions, self.number(state), right=True)
        return (past_last - first).double().log()


class Permanent(Named):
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

    @cached_property
    def table(self) -> Tensor:
        """Dynamic programming over the sets of columns taken, as bits."""
        n = self.n_actions
        size = np.bitwise_count(np.arange(2**n, dtype=np.uint32))
        total = np.zeros(2**n)
        total[-1] = 1.0
        for row in reversed(range(n)):
            sets = np.flatnonzero(size == row)
            for column, entry in enumerate(self.log_entry[row].double().exp().tolist()):
                free = sets[sets >> column & 1 == 0]
                total[free] += entry * total[free | 1 << column]
        return torch.from_numpy(total).log_()

    def solve(self, state: Tensor) -> Tensor:
        return self.table[(state << torch.arange(self.n_actions)).sum(1)]


class Knapsack(Named):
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

    @cached_property
    def table(self) -> Tensor:
        log_z = torch.zeros(self.items + 1, self.capacity + 1, dtype=torch.float64)
        for item in reversed(range(self.items)):
            taken = torch.cat([log_z[item + 1, self.weight[item] :], impossible(int(self.weight[item]))])
            log_z[item] = log_z[item + 1].logaddexp(taken + self.worth[item])
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, 0], state[:, 1]]


class Spins(Named):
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

    @cached_property
    def table(self) -> Tensor:
        """A transfer matrix, one site at a time: [spins set, the latest `side` of them as bits, the latest lowest]."""
        front = torch.arange(2**self.side)
        left, above = (2.0 * (front >> lag & 1).double() - 1 for lag in (0, self.side - 1))
        shifted = 2 * front % len(front)
        log_z = torch.zeros(self.sites + 1, len(front), dtype=torch.float64)
        for site in reversed(range(self.sites)):
            field = self.left[site] * left + self.above[site] * above
            log_z[site] = (log_z[site + 1, shifted] - field).logaddexp(log_z[site + 1, shifted + 1] + field)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        site, lags = (state > 0).sum(1), torch.arange(self.side)
        up = state.gather(1, (site[:, None] - 1 - lags) % self.sites) == 2
        return self.table[site, (up << lags).sum(1)]


def spin_glass(side: int = 12, seed: int = 0, gaussian: bool = True) -> Spins:
    couplings = np.random.default_rng(seed).normal(size=(2, side, side))
    return Spins(couplings if gaussian else np.sign(couplings))


def ferromagnet(side: int = 16, beta: float = 0.55) -> Spins:
    return Spins(np.full((2, side, side), beta))


class TFBind8(Strings, Named):
    """An 8-mer counts max(10 y^3, 0.001), with y its min-max scaled E-score for binding SIX6."""

    def __init__(self, path: Path) -> None:
        self.length, self.n_actions = 8, 4
        self.observation_space = spaces.MultiDiscrete([5] * 8)
        digits, score = str.maketrans("ACGT", "0123"), np.zeros(4**8)
        for line in path.read_text().splitlines()[1:]:
            forward, backward, e_score = line.translate(digits).split()[:3]
            score[[int(forward, 4), int(backward, 4)]] = float(e_score)
        y = (score - score.min()) / np.ptp(score)
        self.log_reward = torch.from_numpy(np.log(np.maximum(10 * y**3, 0.001))).float()

    def final_reward(self, state: Tensor) -> Tensor:
        return self.log_reward[self.number(state)]

    def number(self, state: Tensor) -> Tensor:
        """[B], the place in alphabetical order of the first 8-mer that begins so."""
        return ((state - 1).clamp(min=0) * 4 ** torch.arange(7, -1, -1)).sum(1)

    @cached_property
    def table(self) -> Tensor:
        """[letters written, number]."""
        by_prefix = [self.log_reward.double().view(4**written, -1).logsumexp(1) for written in range(9)]
        return torch.stack([log_z.repeat_interleave(4**8 // len(log_z)) for log_z in by_prefix])

    def solve(self, state: Tensor) -> Tensor:
        return self.table[self.written(state), self.number(state)]


class HiddenStrings(Strings, Named):
    """Bits, paid at the end for nearness to one of some hidden strings: a string counts sum_k e^(-cost distance_k).

    That is a soft minimum of the distances, and gives Z a closed form.
    """

    def __init__(self, length: int = 60, modes: int = 20, cost: float = 2.0, seed: int = 0) -> None:
        self.length, self.n_actions = length, 2
        self.observation_space = spaces.MultiDiscrete([3] * length)
        self.hidden = torch.from_numpy(np.random.default_rng(seed).choice([-1.0, 1.0], (modes, length))).float()
        self.cost = cost

    def distances(self, state: Tensor) -> Tensor:
        """[B, modes] Hamming distances."""
        return (self.length - (2.0 * state - 3) @ self.hidden.T) / 2

    def final_reward(self, state: Tensor) -> Tensor:
        return (-self.cost * self.distances(state)).logsumexp(1)

    def solve(self, state: Tensor) -> Tensor:
        written = self.written(state).double()
        agreement = torch.where(state > 0, 2 * state - 3, 0).double() @ self.hidden.double().T
        so_far = (-self.cost * (written[:, None] - agreement) / 2).logsumexp(1)
        return so_far + (self.length - written) * math.log1p(math.exp(-self.cost))

    def modes_among(self, ends: Tensor) -> int:
        """How many hidden strings have one of `ends` as near as a true sample is on average. Few hit one exactly."""
        typical = self.length / (1 + math.exp(self.cost))
        return int((self.distances(ends).amin(0) <= typical).sum())
