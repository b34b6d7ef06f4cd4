"""Problems for calibration.py. Those too large for the solver have a `truth(beta)` from a formula of their own."""

import math
import runpy
from pathlib import Path

import numpy as np
import torch
from gymnasium import spaces
from scipy.special import gammaln, logsumexp
from torch import Generator, Tensor

import zdeep
from zdeep.envs.ising import Ising, kac_ward

SOLUTIONS = {8: 92, 9: 352, 10: 724}  # OEIS A000170


class Queens(runpy.run_path(str(Path(__file__).parent.parent / "examples" / "own_env.py"))["Queens"]):
    def truth(self, beta: float) -> float:
        return math.log(SOLUTIONS[self.n_actions])


class Glass(Ising):
    """Normal couplings, with the closed form kept from the grade."""

    def __init__(self, seed: int, size: int = 12) -> None:
        right, down = torch.randn(2, size, size - 1, generator=torch.Generator().manual_seed(seed))
        super().__init__(couplings=(right, down.T))

    def closed_form(self, ensemble: object) -> None:
        return None

    def truth(self, beta: float) -> float:
        return kac_ward(self.right.numpy(), self.down.numpy(), beta)


class InTurn(zdeep.Env):
    """Sets the entries of the state one by one: 0 is unset, and an action a writes a + 1."""

    n_actions, acyclic = 2, True

    def __init__(self, size: int) -> None:
        self.size, self.observation_space = size, spaces.MultiDiscrete([3] * size)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.size, dtype=torch.long)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        turn = (state > 0).sum(1).clamp(max=self.size - 1)
        return state.scatter(1, turn[:, None], action[:, None] + 1), self.pay(state, turn, action)

    def pay(self, state: Tensor, turn: Tensor, action: Tensor) -> Tensor:
        raise NotImplementedError


class Coins(InTurn):
    """Each coin pays its own worth for heads. An episode begins with a random number of them already tails."""

    def __init__(self, seed: int, starts: int) -> None:
        super().__init__(60)
        self.starts, self.worth = starts, torch.randn(60, generator=torch.Generator().manual_seed(seed))

    def start(self, n: int, generator: Generator) -> Tensor:
        return (torch.arange(self.size) < torch.randint(self.starts, (n, 1), generator=generator)).long()

    def pay(self, state: Tensor, turn: Tensor, action: Tensor) -> Tensor:
        return self.worth[turn] * action

    def truth(self, beta: float) -> float:
        each = np.logaddexp(0, beta * self.worth.double().numpy())
        return float(np.mean([each[first:].sum() for first in range(self.starts)]))


class Subsets(InTurn):
    """Subsets of 40 items, paid only at the end, for a size near a target."""

    def __init__(self, seed: int) -> None:
        super().__init__(40)
        self.target = 12 + seed % 5

    def pay(self, state: Tensor, turn: Tensor, action: Tensor) -> Tensor:
        return torch.zeros(action.shape)

    def final_reward(self, state: Tensor) -> Tensor:
        return -((state == 2).sum(1) - self.target).abs().float()

    def truth(self, beta: float) -> float:
        size = np.arange(self.size + 1)
        return float(logsumexp(_log_choose(self.size, size) - beta * np.abs(size - self.target)))


class Magnet(InTurn):
    """Mean-field spins. The field points down on the first half, and more strongly up on the rest.

    So the mode that holds nearly all of Z looks the worse until half-way.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(40 + 4 * (seed % 3))
        self.coupling, self.fields = 4.0, (-0.25, 0.35)

    def pay(self, state: Tensor, turn: Tensor, action: Tensor) -> Tensor:
        total = (state == 2).sum(1) - (state == 1).sum(1)
        field = self.coupling * total / self.size + torch.where(turn < self.size // 2, *self.fields)
        return field * (2 * action - 1)

    def truth(self, beta: float) -> float:
        half = self.size // 2
        up = np.arange(half + 1)
        first, second = 2 * up[:, None] - half, 2 * up - half
        pairs = self.coupling * ((first + second) ** 2 - self.size) / (2 * self.size)
        ways = _log_choose(half, up)[:, None] + _log_choose(half, up)
        return float(logsumexp(ways + beta * (pairs + self.fields[0] * first + self.fields[1] * second)))


class Inventory(zdeep.Env):
    """Two goods with up to 19 of each in stock, and random demand. An action orders 4 of neither, one or both."""

    observation_space, n_actions, deterministic = spaces.MultiDiscrete([20, 20]), 4, False
    orders = torch.tensor([[0, 0], [4, 0], [0, 4], [4, 4]])
    demands = torch.tensor([[0, 1], [1, 3], [3, 0], [4, 2]])

    def __init__(self, seed: int) -> None:
        self.chances = torch.tensor(np.random.default_rng(seed).dirichlet([4] * 4))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, 2, dtype=torch.long)

    def terminal(self, state: Tensor) -> Tensor:
        return torch.zeros(state.shape[0], dtype=torch.bool)

    def outcomes(self, state: Tensor) -> zdeep.Outcomes:
        stock = (state[:, None] + self.orders).clamp(max=19)[:, :, None]
        sold = torch.minimum(stock, self.demands)
        profit = (sold - 0.4 * self.orders[:, None] - 0.05 * stock).sum(3)
        return zdeep.Outcomes(stock - sold, self.chances.expand(profit.shape), profit)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed, _, profit = self.outcomes(state)
        taken = torch.arange(len(state)), action, torch.multinomial(self.chances, len(state), True, generator=generator)
        return landed[taken], profit[taken]


def random_table(seed: int, size: int = 60) -> zdeep.TabularMDP:
    """Three actions of three outcomes each, a few ends, and starts spread over five states."""
    rng = np.random.default_rng(seed)
    pairs = [(s, a) for s in range(size) for a in range(3)]
    rows = [(s, a, rng.integers(size + 2), p, rng.normal()) for s, a in pairs for p in rng.dirichlet([1] * 3)]
    start = np.repeat([0.2, 0], [5, size - 3])
    return zdeep.TabularMDP.from_transitions(*zip(*rows, strict=True), {size: 3.0, size + 1: -3.0}, start=start)


def _log_choose(n: int, k: np.ndarray) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
