"""Counting problems from textbooks, whose episodes are unlike those of random play. They were tuned on."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np
import torch
from generated.solved import Solved, Strings, impossible
from gymnasium import spaces
from own_problems import Named
from torch import Generator, Tensor
from torch.nn import functional


class ExactTotal(Strings):
    """Choose an amount in each step, up to that step's `most`. Only the last mask shows if they sum to `total`."""

    def __init__(self, most: Tensor, total: int, price: Tensor) -> None:
        self.most, self.total, self.price = most, total, price
        self.length, self.n_actions = len(most), int(most.max()) + 1
        self.observation_space = spaces.MultiDiscrete([self.n_actions + 1] * self.length)

    def so_far(self, state: Tensor) -> Tensor:
        return (state - 1).clamp(min=0).sum(1)

    def legal(self, state: Tensor) -> Tensor:
        step, amount = self.written(state)[:, None] % self.length, torch.arange(self.n_actions)
        meets = self.so_far(state)[:, None] + amount == self.total
        return (amount <= self.most[step]) & ((step < self.length - 1) | meets)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return super().step(state, action, generator)[0], self.price[self.written(state) % self.length] * action

    @cached_property
    def table(self) -> Tensor:
        """[step, total so far]."""
        width = int(self.most.sum()) + 1
        log_z = impossible(self.length + 1, width + self.n_actions)
        log_z[-1, self.total] = 0.0
        for step in reversed(range(self.length)):
            amount = torch.arange(self.most[step] + 1)
            later = log_z[step + 1].unfold(0, len(amount), 1)[:width]
            log_z[step, :width] = (later + self.price[step] * amount).logsumexp(1)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[self.written(state), self.so_far(state)]


def inversions(n: int = 60, k: int = 700) -> ExactTotal:
    """The permutations with k inversions, by their Lehmer codes."""
    return ExactTotal(torch.arange(n), k, torch.zeros(n))


def hires(weeks: int = 100, total: int = 130) -> ExactTotal:
    """Each hire pays, so the rewards lead far beyond the total."""
    price = 0.5 + torch.rand(weeks, generator=torch.Generator().manual_seed(0))
    return ExactTotal(torch.full((weeks,), 3), total, price)


class PlanePartitions(Strings, Named):
    """Stacks of cubes in a box, cell by cell. None is higher than the one above it or to its left."""

    solved_everywhere = False

    def __init__(self, side: int = 10) -> None:
        self.side, self.length, self.n_actions = side, side * side, side + 1
        self.observation_space = spaces.MultiDiscrete([side + 2] * self.length)

    def legal(self, state: Tensor) -> Tensor:
        cell, free = self.written(state)[:, None] % self.length, self.n_actions
        left = state.gather(1, (cell - 1).clamp(min=0)).where(cell % self.side > 0, free)
        above = state.gather(1, (cell - self.side).clamp(min=0)).where(cell >= self.side, free)
        return torch.arange(self.n_actions) < left.minimum(above)

    def truth(self) -> float:
        """MacMahon's formula."""
        hooks = (i + j + 1 for i in range(self.side) for j in range(self.side))
        return sum(math.log(1 + self.side / hook) for hook in hooks)


class Smirnov(Named):
    """Anagrams with no letter twice in a row. A state is how many of each are left, and the last one."""

    acyclic, solved_everywhere = True, False

    def __init__(self, letters: tuple[int, ...] = (60, 50, 40, 30, 20, 15, 10, 10, 5, 5)) -> None:
        self.letters, self.n_actions = letters, len(letters)
        self.observation_space = spaces.MultiDiscrete([n + 1 for n in (*letters, self.n_actions)])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([*self.letters, self.n_actions]).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        return (state[:, :-1] > 0) & (torch.arange(self.n_actions) != state[:, -1:])

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        left = (state[:, :-1] - functional.one_hot(action, self.n_actions)).clamp(min=0)
        return torch.cat([left, action[:, None]], dim=1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, :-1].sum(1) == 0

    def truth(self) -> float:
        """By inclusion and exclusion over the runs into which each letter is glued."""
        product = np.array([Fraction(1)])
        for n in self.letters:
            runs = [Fraction((-1) ** (n - k) * math.comb(n - 1, k - 1), math.factorial(k)) for k in range(1, n + 1)]
            product = np.convolve(product, np.array([Fraction(0), *runs]))
        return math.log(int(sum(term * math.factorial(k) for k, term in enumerate(product))))


class HardSquares(Named):
    """Sets of cells with no two side by side. Take any free cell beyond the last, or stop. Random play takes few."""

    acyclic, solved_everywhere = True, False

    def __init__(self, side: int = 14) -> None:
        cell = torch.arange(side * side)
        self.side, self.n_actions = side, len(cell) + 1
        self.observation_space = spaces.MultiBinary(self.n_actions)
        apart = (cell // side - cell[:, None] // side).abs() + (cell % side - cell[:, None] % side).abs()
        self.rules_out = ((apart == 1) | (cell <= cell[:, None])).float()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.n_actions, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        return functional.pad(state[:, :-1].float() @ self.rules_out == 0, (0, 1), value=True)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state.scatter(1, action[:, None], 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0

    def truth(self) -> float:
        """By the transfer matrix between rows."""
        rows = np.array([row for row in range(2**self.side) if not row & row >> 1])
        fits = (rows[:, None] & rows == 0).astype(float)
        return math.log(np.linalg.matrix_power(fits, self.side - 1).sum())


class Dimers(Named):
    """Domino tilings of a board. A state is the covered cells, and each step covers the first that is empty."""

    acyclic, solved_everywhere, n_actions = True, False, 2

    def __init__(self, width: int = 14, height: int = 20) -> None:
        self.width, self.height, self.observation_space = width, height, spaces.MultiBinary(width * height)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.width * self.height, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        cell = state.argmin(1, keepdim=True)
        other = functional.pad(state, (0, self.width), value=1).gather(1, cell + torch.tensor([1, self.width]))
        return (other == 0) & ((cell % self.width < self.width - 1) | torch.tensor([False, True]))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        cell = state.argmin(1)
        other = (cell + 1 + (self.width - 1) * action).clamp(max=state.shape[1] - 1)
        return state.scatter(1, torch.stack([cell, other], 1), 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state.all(1)

    def truth(self) -> float:
        """Kasteleyn's product."""
        across, down = (4 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) ** 2 for n in (self.width, self.height))
        return float(np.log(across[:, None] + down).sum() / 4)


class Segments(Solved):
    """Cut a text into pieces of 3 to 12 letters, each with its own score. A state is the cuts, and a cursor."""

    acyclic, n_actions, SHORTEST = True, 10, 3

    def __init__(self, length: int = 400) -> None:
        self.length, self.observation_space = length, spaces.MultiDiscrete([2] * (length + 1) + [length + 1])
        self.score = 1.5 * torch.randn(length + 1, self.n_actions, generator=torch.Generator().manual_seed(0))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.length + 2, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        return state[:, -1:] + self.SHORTEST + torch.arange(self.n_actions) <= self.length

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        cursor = (state[:, -1] + self.SHORTEST + action).clamp(max=self.length)[:, None]
        return torch.cat([state[:, :-1].scatter(1, cursor, 1), cursor], dim=1), self.score[state[:, -1], action]

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.length

    @cached_property
    def table(self) -> Tensor:
        log_z = impossible(self.length + self.SHORTEST + self.n_actions)
        log_z[self.length] = 0.0
        for cursor in reversed(range(self.length)):
            log_z[cursor] = (log_z[cursor + self.SHORTEST :][: self.n_actions] + self.score[cursor]).logsumexp(0)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, -1]]


class Drains(Solved):
    """Empty several tanks, by up to 25 units of any one in each step. There is no step counter."""

    acyclic, MOST, COST = True, 25, 3.0

    def __init__(self, levels: tuple[int, ...] = (900, 700, 500, 400)) -> None:
        self.levels, self.n_actions, self.max_steps = levels, len(levels) * self.MOST, sum(levels)
        self.observation_space = spaces.MultiDiscrete([level + 1 for level in levels])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor(self.levels).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        return (state[..., None] > torch.arange(self.MOST)).flatten(1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed = state.scatter_add(1, action[:, None] // self.MOST, -1 - action[:, None] % self.MOST)
        return landed.clamp(min=0), torch.full((len(state),), -self.COST)

    def terminal(self, state: Tensor) -> Tensor:
        return (state == 0).all(1)

    @cached_property
    def series(self) -> tuple[Tensor, Tensor]:
        """A grid of log t, and on it [level, t] the log of a tank's exponential generating function in its steps."""
        log_t, top = torch.arange(-20, 7.5, 0.02, dtype=torch.float64), max(self.levels)
        ways, series = impossible(top + 1), impossible(top + 1, len(log_t))
        ways[0] = 0.0
        for steps in range(top + 1):
            series = series.logaddexp(ways[:, None] + steps * log_t - math.lgamma(steps + 1))
            before = functional.pad(ways, (self.MOST, 0), value=-math.inf).unfold(0, self.MOST, 1)[:-1]
            ways = before.logsumexp(1) - self.COST
        return log_t, series

    def solve(self, state: Tensor) -> Tensor:
        """The tanks' steps may be shuffled together, so Z is the integral of e^-t times their series' product."""
        log_t, series = self.series
        measure = log_t - log_t.exp()
        return (measure + series[state].sum(1)).logsumexp(1) - measure.logsumexp(0)


TEXTBOOK: dict[str, tuple[str, Callable[[int], Solved]]] = {
    "inversions": ("Permutations of 60 with 700 inversions", lambda _: inversions()),
    "hires": ("Exactly 130 hires in 100 weeks", lambda _: hires()),
    "plane": ("Plane partitions in a box of side 10", lambda _: PlanePartitions()),
    "smirnov": ("Anagrams of 245 letters with no repeat", lambda _: Smirnov()),
    "squares": ("Hard squares, 14 x 14", lambda _: HardSquares()),
    "dimers": ("Domino tilings of 14 x 20, by the first empty cell", lambda _: Dimers()),
    "segments": ("Cutting a text of 400 letters", lambda _: Segments()),
    "drains": ("Emptying four tanks", lambda _: Drains()),
}
