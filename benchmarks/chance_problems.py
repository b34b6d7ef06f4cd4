"""Problems from operations research, as their owners have them: a simulator, and no `outcomes`."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from generated.gridded import Gridded, Simulator, pick
from gymnasium import spaces
from scipy.ndimage import map_coordinates
from scipy.stats import poisson
from torch import Generator, Tensor

import zdeep


def fixed_point(backup: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], gamma: float) -> np.ndarray:
    """log Z(s, a) [..., A], given its `backup` from log Z(s): relative value iteration, to 1e-3 (MacQueen)."""
    log_z = np.zeros(shape)
    while True:
        log_z_sa = backup(log_z)
        change = np.logaddexp.reduce(log_z_sa, -1) - log_z
        if np.ptp(change) < 1e-3 * (1 - gamma):
            return log_z_sa + gamma * change.mean() / (1 - gamma)
        log_z += change - change.mean()


class LostSales(Simulator):
    """The built-in problem, with lead time 4. The best average cost is 4.73 at penalty 4, and 6.84 at 9."""

    beta, mu, gamma = 10.0, -math.log(11), 0.99

    def __init__(self, penalty: float = 4.0) -> None:
        self.shop = zdeep.envs.LostSales(penalty=penalty)
        self.observation_space, self.n_actions = self.shop.observation_space, self.shop.n_actions

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return self.shop.step(state, action, generator)

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        return torch.from_numpy(self._table)[state.unbind(1)]

    @cached_property
    def _table(self) -> np.ndarray:
        shape = tuple(self.observation_space.nvec)
        stock, arrives, demand = np.ogrid[: shape[0], : shape[1], :60]
        chance, left = poisson.pmf(demand, self.shop.demand), stock - demand
        gain = self.mu - self.beta * (chance * np.maximum(left, -self.shop.penalty * left)).sum(2, keepdims=True)
        moves = np.zeros((*shape[:2], shape[0]))
        np.add.at(moves, (stock, arrives, np.minimum(left.clip(0) + arrives, self.shop.shelf)), self.gamma * chance)
        return fixed_point(lambda f: (gain + moves @ f.reshape(len(f), -1)).reshape(*shape, -1), shape, self.gamma)


class CrissCross(Simulator):
    """The criss-cross network of Harrison & Wein (1989), uniformised, at a load of 0.9. Each job costs 1 a step.

    One server picks buffer 0, whose jobs then leave, or buffer 1, whose jobs go on to a second server's buffer 2.
    A full buffer loses arrivals, and blocks the one before it.
    """

    observation_space, n_actions, mu, gamma = spaces.MultiDiscrete([31] * 3), 2, -math.log(2), 0.999
    moves = torch.tensor([[1, 0, 0], [0, 1, 0], [0, 0, -1], [-1, 0, 0], [0, -1, 1]])
    rates = torch.tensor([0.9, 0.9, 1, 2], dtype=torch.float64) / 4.8

    def _after(self, state: Tensor, move: Tensor | int) -> Tensor:
        moved = state + self.moves[move]
        return torch.where(((moved >= 0) & (moved <= 30)).all(1, keepdim=True), moved, state)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        event = pick(self.rates.expand(len(state), 4), generator)
        return self._after(state, event + (event == 3) * action), -state.sum(1).float()

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        return torch.from_numpy(self._table).view(31, 31, 31, 2)[state.unbind(1)]

    @cached_property
    def _table(self) -> np.ndarray:
        states = torch.cartesian_prod(*[torch.arange(31)] * 3)
        lands = np.array([self._after(states, move).numpy() @ [31**2, 31, 1] for move in range(5)])
        gain, rates = self.mu - states.sum(1).numpy(), self.gamma * self.rates.numpy()
        return fixed_point(
            lambda f: (gain + rates[:3] @ f[lands[:3]] + rates[3] * f[lands[3:]]).T, (31**3,), self.gamma
        )


class BusEngine(Gridded):
    """Rust (1987), with his estimates for group 4: keep the engine (0) or replace it (1)."""

    n_actions, beta, gamma = 2, 50.0, 0.9999

    def __init__(self) -> None:
        self.lay(90)

    def chances(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.tensor([0.3919, 0.5953, 0.0128]).expand(len(state), 3)

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        miles = state[:, 0] * (1 - action)
        return (miles + event).clamp(max=89)[:, None], -0.002293 * miles - 10.075 * action


class MaxCall(Simulator):
    """Broadie & Glasserman's Bermudan call on the dearest of several assets: hold (0) or exercise (1).

    Start and strike 100, interest 5%, dividend 10%, volatility 20%, 9 dates in 3 years. The state is the date, 10 once
    it is over, and the prices. Only two assets have an exact answer, by quadrature.
    """

    n_actions, acyclic, beta = 2, True, 20.0
    drift, spread = (0.05 - 0.1 - 0.2**2 / 2) / 3, 0.2 / math.sqrt(3)
    log_prices = np.linspace(-2.0, 2.0, 1001)

    def __init__(self, assets: int) -> None:
        self.assets, self.observation_space = assets, spaces.Box(0, np.inf, (assets + 1,))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([0.0] + [100.0] * self.assets).repeat(n, 1)

    def _payoff(self, state: Tensor) -> Tensor:
        return torch.exp(-0.05 * state[:, 0] / 3) * (state[:, 1:].amax(1) - 100).clamp(min=0)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        luck = torch.randn(len(state), self.assets, generator=generator)
        date, price = (
            torch.where(action == 1, 10.0, state[:, 0] + 1),
            state[:, 1:] * (self.drift + self.spread * luck).exp(),
        )
        return torch.cat([date[:, None], price], 1), self._payoff(state) * action

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] >= 10

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        place = torch.cat([state[:, :1], ((state[:, 1:] / 100).log() + 2) * 250], 1)
        held = torch.from_numpy(map_coordinates(self._held, place.T.numpy(), order=1, mode="nearest"))
        return torch.stack([held, self.beta * self._payoff(state).double()], 1)

    @cached_property
    def _held(self) -> np.ndarray:
        """log Z(s, hold) [date, price, price]."""
        assert self.assets == 2
        x, held = self.log_prices, np.zeros((10, 1001, 1001), np.float32)
        moves = np.exp(-0.5 * ((x - x[:, None] - self.drift) / self.spread).clip(-12, 12) ** 2)
        moves /= moves.sum(1, keepdims=True)
        payoff = self.beta * (100 * np.exp(np.maximum(x, x[:, None])) - 100).clip(0)
        for date in range(9, 0, -1):
            held[date - 1] = moves @ np.logaddexp(held[date], math.exp(-0.05 * date / 3) * payoff) @ moves.T
        return held


class Workshop(Simulator):
    """A fitter visits 12 unlike machines in turn, and runs (0), services (1) or replaces (2) each. It may then wear.

    The state is each machine's wear, then whose turn it is: 1.2e13 states. log Z is a sum over the machines.
    """

    observation_space, n_actions = spaces.MultiDiscrete([10] * 12 + [12]), 3
    beta, mu, gamma = 10.0, -math.log(3), 0.995

    def __init__(self) -> None:
        rng, wear = np.random.default_rng(0), np.arange(10)
        self.kept = torch.tensor(np.stack([wear, (wear - 3).clip(0), 0 * wear], 1))  # [wear, action]
        self.wearing = torch.tensor(rng.dirichlet([6, 4, 2, 1], 12))  # the chances of 0 to 3 more levels
        self.scrap = torch.tensor(rng.uniform(4, 12, (12, 1)) * (wear / 9) ** 2)
        self.price = torch.tensor(rng.uniform([0, 2, 4], [0, 4, 8], (12, 3)))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        turn = state[:, -1]
        wear = self.kept[state.gather(1, turn[:, None])[:, 0], action]
        state = state.scatter(1, turn[:, None], (wear + pick(self.wearing[turn], generator)).clamp(max=9)[:, None])
        state[:, -1] = (turn + 1) % 12
        return state, -(self.price[turn, action] + self.scrap[turn, wear]).float()

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        each = torch.from_numpy(self._tables)[torch.arange(12), state[:, :12]]
        wait = (torch.arange(12) - state[:, 12:]) % 12
        others = (self.gamma ** wait.double() * each.logsumexp(2) * (wait > 0)).sum(1, keepdim=True)
        return others + each[wait == 0]

    @cached_property
    def _tables(self) -> np.ndarray:
        """log Z(s, a) [machine, wear, action] of each machine alone."""
        lands, later = (self.kept.numpy()[..., None] + np.arange(4)).clip(max=9), self.gamma**12
        gains = self.mu - self.beta * (self.price[:, None] + self.scrap[:, self.kept]).numpy()

        def alone(gain: np.ndarray, wearing: np.ndarray) -> np.ndarray:
            return fixed_point(lambda f: gain + later * f[lands] @ wearing, (10,), later)

        return np.stack(list(map(alone, gains, self.wearing.numpy())))


class GasStore(Simulator):
    """Sell a unit of gas (0), wait (1) or buy one (2) on each day of a year. What is bought pays off months later.

    The state is the day, the units in store, and the price's place about its seasonal mean, to which it drifts back.
    """

    DAYS, ROOM, PLACES = 365, 40, 21
    observation_space, n_actions = spaces.MultiDiscrete([DAYS + 1, ROOM + 1, PLACES]), 3
    acyclic, max_steps, beta = True, DAYS, 20.0

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([0, 0, self.PLACES // 2]).repeat(n, 1)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.DAYS

    def legal(self, state: Tensor) -> Tensor:
        after = state[:, 1:2] + torch.arange(-1, 2)
        return (after >= 0) & (after <= self.ROOM)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        day, stored, place = state.T
        rises = torch.rand(len(state), generator=generator) < self._chance_of_rise(place)
        landed = (day + 1).clamp(max=self.DAYS), (stored + action - 1).clamp(0, self.ROOM), place + 2 * rises - 1
        return torch.stack(landed, 1), self._paid(day, place, action - 1)

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        return self._table[tuple(state.T)]

    def _chance_of_rise(self, place: Tensor) -> Tensor:
        return 1 - place / (self.PLACES - 1)

    def _paid(self, day: Tensor, place: Tensor, bought: Tensor) -> Tensor:
        price = (3 + torch.cos(math.tau * day / self.DAYS + 0.6)) * torch.exp(0.04 * (place - self.PLACES // 2))
        return -bought * price - 0.05 * bought.abs()

    @cached_property
    def _table(self) -> Tensor:
        """log Z(s, a) [day, stored, place, action], backwards from the last day."""
        place, bought, days = torch.arange(self.PLACES), torch.arange(-1, 2), []
        log_z, rise = torch.zeros(self.ROOM + 1, self.PLACES, dtype=torch.float64), self._chance_of_rise(place)
        for day in torch.arange(self.DAYS).flip(0):
            expected = rise * log_z.roll(-1, 1) + (1 - rise) * log_z.roll(1, 1)
            by_action = torch.nn.functional.pad(expected, (0, 0, 1, 1), value=-math.inf).unfold(0, 3, 1)
            days.append(self.beta * self._paid(day, place[:, None], bought) + by_action)
            log_z = days[-1].logsumexp(2)
        return torch.stack(days[::-1])


NAMED: dict[str, Callable[[], Simulator]] = {
    "lost_sales": LostSales,
    "criss_cross": CrissCross,
    "bus_engine": BusEngine,
    "max_call_2": lambda: MaxCall(2),
    "max_call_5": lambda: MaxCall(5),
    "workshop": Workshop,
    "gas_store": GasStore,
}
