"""More problems as a user would write them. These have no rewards, so Z is a count."""

import math
from functools import cached_property

import torch
from generated.solved import impossible
from gymnasium import spaces
from own_problems import Named
from torch import Generator, Tensor

REDUCED_LATIN_SQUARES = {4: 4, 5: 56, 6: 9408, 7: 16_942_080, 8: 535_281_401_856, 9: 377_597_570_964_258_816}  # A000315


class Dominoes(Named):
    """Tile a square board of even side in reading order. A state marks the next `side` cells covered, then the cell."""

    n_actions, acyclic = 3, True
    PASS, ACROSS, DOWN = range(3)

    def __init__(self, side: int = 24) -> None:
        self.side, self.cells = side, side**2
        self.observation_space = spaces.MultiDiscrete([2] * side + [self.cells + 1])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.side + 1, dtype=torch.long)

    def legal(self, state: Tensor) -> Tensor:
        free, cell = state[:, 0] == 0, state[:, -1]
        room_across = (state[:, 1] == 0) & ((cell + 1) % self.side > 0)
        room_below = cell + self.side < self.cells
        return torch.stack([~free, free & room_across, free & room_below], dim=1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        after = state.roll(-1, 1)
        after[:, 0] |= action == self.ACROSS
        after[:, -2] = action == self.DOWN
        after[:, -1] = (state[:, -1] + 1).clamp(max=self.cells)
        return after, torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.cells

    @cached_property
    def tables(self) -> tuple[Tensor, Tensor]:
        """For each row, Kasteleyn's matrix of it and the next with all below eliminated, and log |det| of the rest."""
        one = torch.eye(self.side, dtype=torch.float64)
        along = one[0].new_ones(self.side - 1).diag(1)
        along = along + along.T
        matrices, log_dets = [torch.block_diag(along, one)] * 2, [0.0, 0.0]
        lower, log_det = along, 0.0
        for _ in range(self.side - 1):
            matrices.append(torch.cat([torch.cat([along, one], 1), torch.cat([-one, lower], 1)]))
            log_dets.append(log_det)
            log_det += float(lower.slogdet()[1])
            lower = along + lower.inverse()
        return torch.stack(matrices[::-1]), torch.tensor(log_dets[::-1], dtype=torch.float64)

    def solve(self, state: Tensor) -> Tensor:
        """The determinant over the free cells is the square of their number of tilings, since they enclose no hole."""
        matrices, log_dets = self.tables
        row, column = state[:, -1] // self.side, state[:, -1:] % self.side
        covered = (torch.arange(2 * self.side) < column).scatter(1, column + torch.arange(self.side), state[:, :-1] > 0)
        left_out = covered[:, :, None] | covered[:, None]
        singular = torch.linalg.svdvals(torch.where(left_out, torch.eye(2 * self.side), matrices[row]))
        log_z = (singular.log().sum(1) + log_dets[row]) / 2
        return log_z.masked_fill(singular[:, -1] < 1e-11, -math.inf)


class Partitions(Named):
    """Write a total as a sum of parts from `largest` down to 2. A state is what is left, and the present part."""

    n_actions, acyclic = 2, True
    TAKE, LOWER = range(2)

    def __init__(self, total: int = 3000, largest: int = 200) -> None:
        self.total, self.largest = total, largest
        self.observation_space = spaces.MultiDiscrete([total + 1, largest + 1])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([self.total, self.largest]).repeat(n, 1)

    def legal(self, state: Tensor) -> Tensor:
        left, part = state.unbind(1)
        return torch.stack([(part > 0) & (part <= left), part > 2], dim=1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        used = torch.stack([state[:, 1] * (action == self.TAKE), (action == self.LOWER).long()], dim=1)
        return (state - used).clamp(min=0), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == 0

    @cached_property
    def table(self) -> Tensor:
        """[part, left]. Taking a part again and again is a running sum with that stride."""
        log_z = impossible(self.largest + 1, self.total + 1)
        log_z[:, 0] = 0.0
        for part in range(2, self.largest + 1):
            padded = torch.cat([log_z[part - 1], impossible(-(self.total + 1) % part)])
            log_z[part] = padded.view(-1, part).logcumsumexp(0).flatten()[: self.total + 1]
        return log_z

    def solve(self, state: Tensor) -> Tensor:
        return self.table[state[:, 1], state[:, 0]]


class Latin(Named):
    """Fill a Latin square in reading order. A state holds each cell's symbol, or n where the cell is still empty."""

    acyclic, solved_everywhere = True, False

    def __init__(self, n: int = 9) -> None:
        self.n_actions = n
        self.observation_space = spaces.MultiDiscrete([n + 1] * n**2)
        cell = torch.arange(n**2)[:, None]
        self.row_and_column = torch.cat([cell // n * n + torch.arange(n), cell % n + n * torch.arange(n)], dim=1)

    def filled(self, state: Tensor) -> Tensor:
        return (state < self.n_actions).sum(1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.full((n, self.n_actions**2), self.n_actions)

    def legal(self, state: Tensor) -> Tensor:
        used = state.gather(1, self.row_and_column[self.filled(state).clamp(max=self.n_actions**2 - 1)])
        return torch.ones(len(state), self.n_actions + 1, dtype=torch.bool).scatter(1, used, False)[:, :-1]

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        present = torch.arange(self.n_actions**2) == self.filled(state)[:, None]
        return torch.where(present, action[:, None], state), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] < self.n_actions

    def truth(self) -> float:
        n = self.n_actions
        return math.log(REDUCED_LATIN_SQUARES[n] * math.factorial(n) * math.factorial(n - 1))


class Flips(Named):
    """Toss a coin many times: the simplest long episode. A state is the number of tosses, and how the last one fell."""

    n_actions, acyclic = 2, True

    def __init__(self, tosses: int = 5000) -> None:
        self.tosses = self.max_steps = tosses
        self.observation_space = spaces.MultiDiscrete([tosses + 1, 2])

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 2, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        tossed = (state[:, 0] + 1).clamp(max=self.tosses)
        return torch.stack([tossed, action], dim=1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.tosses

    def solve(self, state: Tensor) -> Tensor:
        return (self.tosses - state[:, 0]).double() * math.log(2)
