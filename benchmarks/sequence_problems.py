"""Problems that are built step by step, whose reward or instance spans the whole episode. They were tuned on."""

import itertools
import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from generated.solved import Solved, Strings, impossible
from gymnasium import spaces
from own_problems import Named, Spins
from torch import Generator, Tensor
from torch.nn import functional


class EndGlass(Spins):
    """A spin glass whose whole energy is paid at the end."""

    def __init__(self, side: int = 12, seed: int = 0) -> None:
        super().__init__(np.random.default_rng(seed).normal(size=(2, side, side)))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return super().step(state, action, generator)[0], torch.zeros(len(state))

    def energy(self, spin: Tensor) -> Tensor:
        return (spin * (self.left * spin.roll(1, 1) + self.above * spin.roll(self.side, 1))).sum(1)

    def final_reward(self, state: Tensor) -> Tensor:
        return self.energy(2.0 * state - 3)

    def solve(self, state: Tensor) -> Tensor:
        return super().solve(state) + self.energy((2.0 * state - 3) * (state > 0))


class Words(Strings, Named):
    """DNA that is paid at the end for each ATG, and for nearness to a share of G and C. A, T, G and C are 1 to 4."""

    n_actions, bonus = 4, 3.0

    def __init__(self, length: int = 200) -> None:
        self.length, self.observation_space = length, spaces.MultiDiscrete([5] * length)
        self.pay = -0.02 * (torch.arange(length + 1.0) - 0.3 * length) ** 2

    def copies(self, state: Tensor) -> Tensor:
        return ((state[:, :-2] == 1) & (state[:, 1:-1] == 2) & (state[:, 2:] == 3)).sum(1)

    def final_reward(self, state: Tensor) -> Tensor:
        return self.pay[(state > 2).sum(1)] + self.bonus * self.copies(state)

    @cached_property
    def table(self) -> Tensor:
        """[letters written, letters of ATG that they end in, G and C among them]."""
        log_z = impossible(self.length + 1, 3, self.length + 2)
        log_z[-1, :, :-1] = self.pay
        for place, begun in itertools.product(reversed(range(self.length)), range(3)):
            after = log_z[place + 1]
            of_a, of_t, of_c = after[1, :-1], after[2 if begun == 1 else 0, :-1], after[0, 1:]
            log_z[place, begun, :-1] = torch.stack([of_a, of_t, of_c + self.bonus * (begun == 2), of_c]).logsumexp(0)
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        place = self.written(state)
        before, last = functional.pad(state, (2, 0)).gather(1, torch.stack([place, place + 1], 1)).T
        begun = (last == 1) + 2 * ((before == 1) & (last == 2))
        return self.table[place, begun, (state > 2).sum(1)] + self.bonus * self.copies(state)


class Margins(Named):
    """Square matrices of 0 and 1 with as many `ones` in each line, filled cell by cell.

    A state is what each column still lacks, what the row does, and the cell.
    """

    n_actions, acyclic, solved_everywhere = 2, True, False

    def __init__(self, side: int = 20, ones: int = 3) -> None:
        self.side, self.ones = side, ones
        self.observation_space = spaces.MultiDiscrete([ones + 1] * (side + 1) + [side**2 + 1])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([self.ones] * (self.side + 1) + [0]).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        column, lacking = state[:, -1] % self.side, state[:, -2]
        fits, inner = (state.gather(1, column[:, None])[:, 0] > 0) & (lacking > 0), column < self.side - 1
        return torch.stack([inner | (lacking == 0), fits & (inner | (lacking == 1))], 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        column = state[:, -1] % self.side
        landed = state.scatter_add(1, column[:, None], -action[:, None])
        landed[:, -2] = torch.where(column == self.side - 1, self.ones, state[:, -2] - action)
        landed[:, -1] = (state[:, -1] + 1).clamp(max=self.side**2)
        return landed.clamp(min=0), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.side**2

    def truth(self) -> float:
        rows = [row for row in itertools.product(range(self.ones + 1), repeat=self.ones) if sum(row) == self.ones]

        @cache
        def ways(columns: tuple[int, ...]) -> int:
            """Of those that lack 1, 2 and so on. A row says how many of each it serves."""
            total = int(not any(columns))
            for row in rows:
                if choices := math.prod(map(math.comb, columns, row)):
                    left = zip(columns, row, (*row[1:], 0), strict=True)
                    total += choices * ways(tuple(had - served + gained for had, served, gained in left))
            return total

        return math.log(ways((0,) * (self.ones - 1) + (self.side,)))


class Signal(Solved):
    """A chain random field on a signal that is drawn anew for each episode. A state is the signal, then its labels."""

    n_actions, acyclic = 3, True

    def __init__(self, length: int = 60) -> None:
        generator = torch.Generator().manual_seed(0)
        self.length, self.observation_space = length, spaces.MultiDiscrete([6] * length + [4] * length)
        self.fits, self.follows = 1.5 * torch.randn(6, 3, generator=generator), torch.randn(4, 3, generator=generator)

    def start(self, n: int, generator: Generator) -> Tensor:
        return functional.pad(torch.randint(6, (n, self.length), generator=generator), (0, self.length))

    def place_and_label(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """[B, 1] twice: how many labels there are, and the last."""
        labels = state[:, self.length :]
        place = labels.count_nonzero(1)[:, None]
        return place, functional.pad(labels, (1, 0)).gather(1, place)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place, last = self.place_and_label(state)
        paid = self.fits[state.gather(1, place)[:, 0] % 6, action] + self.follows[last[:, 0], action]
        return state.scatter(1, self.length + place % self.length, action[:, None] + 1), paid

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0

    def solve(self, state: Tensor) -> Tensor:
        (place, last), log_z = self.place_and_label(state), torch.zeros(len(state), 4, dtype=torch.float64)
        for later in reversed(range(self.length)):
            onward = (self.follows + (self.fits[state[:, later]] + log_z[:, 1:])[:, None]).logsumexp(2)
            log_z = onward.where(place <= later, log_z)
        return log_z.gather(1, last)[:, 0]


class Trading(Solved):
    """Sell a unit, rest or buy one, at prices that are drawn anew for each episode. A state is (day, stock, prices)."""

    n_actions, acyclic, most = 3, True, 4

    def __init__(self, days: int = 48) -> None:
        self.days, self.observation_space = days, spaces.Box(-5, days, (days + 2,))

    def start(self, n: int, generator: Generator) -> Tensor:
        return functional.pad(torch.randn(n, self.days, generator=generator).clamp(-5, 5), (2, 0))

    def legal(self, state: Tensor) -> Tensor:
        stock = state[:, 1:2] + torch.arange(-1, 2)
        return (stock >= 0) & (stock <= self.most)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        day, stock = (state[:, 0] + 1).clamp(max=self.days), (state[:, 1] + action - 1).clamp(0, self.most)
        price = state.gather(1, 2 + state[:, :1].long() % self.days)[:, 0]
        return torch.column_stack([day, stock, state[:, 2:]]), (1 - action) * price

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] >= self.days

    def solve(self, state: Tensor) -> Tensor:
        log_z = torch.zeros(len(state), self.most + 1, dtype=torch.float64)
        for day in reversed(range(self.days)):
            after = functional.pad(log_z, (1, 1), value=-math.inf).unfold(1, 3, 1)
            onward = (after - state[:, 2 + day, None, None] * torch.arange(-1, 2)).logsumexp(2)
            log_z = onward.where(state[:, :1] <= day, log_z)
        return log_z.gather(1, state[:, 1:2].long())[:, 0]


SEQUENCES: dict[str, tuple[str, Callable[[int], Solved]]] = {
    "end_glass": ("Spin glass 12 x 12, paid at the end", lambda seed: EndGlass(seed=seed)),
    "words": ("200 bases, paid for a motif at the end", lambda _: Words()),
    "margins": ("20 x 20 matrices with three ones in each line", lambda _: Margins()),
    "signal": ("Labelling 60 new symbols", lambda _: Signal()),
    "trading": ("Trading at 48 new prices", lambda _: Trading()),
}
