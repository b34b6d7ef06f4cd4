"""Simulators that know their exact variational log Z. The answers share no code with zdeep, which sees only `step`."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from gymnasium import spaces
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Generator, Tensor

import zdeep

NORMAL = torch.linspace(-4.5, 4.5, 37)  # nodes for the mean over a normal variable
EPISODES, LONGEST = 512, 1500  # that measure a policy's shortfall


class Simulator(zdeep.Env):
    """Unless a subclass says otherwise it starts with every entry at 0, and never ends."""

    deterministic = False
    beta, mu, gamma = 1.0, 0.0, 1.0

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, len(self.observation_space.nvec), dtype=torch.long)

    def terminal(self, state: Tensor) -> Tensor:
        return torch.zeros(len(state), dtype=torch.bool)

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        """Float64 [B, A] at live states; -inf for an illegal action."""
        raise NotImplementedError

    @cached_property
    def truth(self) -> float:
        """log Z, as a mean over the starts."""
        starts, counts = self.start(2**18, torch.Generator().manual_seed(1)).unique(dim=0, return_counts=True)
        log_z = torch.cat([self.exact_log_z_sa(some).logsumexp(1) for some in starts.split(4096)])
        return float(log_z @ counts.double() / counts.sum())

    def shortfall(self, policy: Callable[[np.ndarray], np.ndarray]) -> float:
        """Nats by which a policy earns less than log Z: its discounted divergence from the exact one, along episodes.

        Past `LONGEST` steps the mean of their later half is taken to go on.
        """
        generator, terms = torch.Generator().manual_seed(2), []
        state = self.start(EPISODES, generator)
        while len(state) and len(terms) < LONGEST and self.gamma ** len(terms) > 0.02:
            own = torch.from_numpy(policy(state.numpy())).double()
            exact = self.exact_log_z_sa(state).log_softmax(1)
            terms.append(float(torch.where(own > 0, own * (own.log() - exact), 0.0).sum()) / EPISODES)
            state = self.step(state, torch.multinomial(own, 1, generator=generator)[:, 0], generator)[0]
            state = state[~self.terminal(state)]
        played = float(np.polyval(terms[::-1], self.gamma))
        if not len(state):
            return played
        later = np.mean(terms[len(terms) // 2 :]) * self.gamma ** len(terms)
        return played + later / (1 - self.gamma) if self.gamma < 1 else math.inf


def pick(chances: Tensor, generator: Generator) -> Tensor:
    """An index for each row of chances [B, K]."""
    return (torch.rand(len(chances), 1, generator=generator) > chances.cumsum(1)[:, :-1]).sum(1)


def either(chance: Tensor) -> Tensor:
    """[B, 2]: the chances of the events 0 and 1."""
    return torch.stack([1 - chance, chance], 1)


class Gridded(Simulator):
    """A step is `move`, given an event. The answer is by policy iteration on a grid, linear between its points.

    The event is an index drawn by `chances` or, if that gives None, a normal variable.
    """

    axes: list[Tensor]

    def lay(self, *axes: int | Tensor) -> None:
        """Each entry takes so many whole values, or is continuous and has these evenly spaced points."""
        self.axes = [axis if isinstance(axis, Tensor) else torch.arange(axis) for axis in axes]
        self.observation_space = spaces.MultiDiscrete([len(axis) for axis in self.axes])
        if any(axis.is_floating_point() for axis in self.axes):
            self.axes = [axis.float() for axis in self.axes]
            self.observation_space = spaces.Box(-np.inf, np.inf, (len(axes),))

    def chances(self, state: Tensor, action: Tensor) -> Tensor | None:
        return None

    def move(self, state: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        chances = self.chances(state, action)
        event = torch.randn(len(state), generator=generator) if chances is None else pick(chances, generator)
        return self.move(state, action, event)

    def exact_log_z_sa(self, state: Tensor) -> Tensor:
        rows = self._between(state) @ self._table
        return torch.from_numpy(rows).masked_fill(~self.legal(state), -math.inf)

    def _between(self, state: Tensor) -> sparse.csr_array:
        """[B, S], the weights of the grid's points around each state."""
        index, weight = torch.zeros(len(state), 1, dtype=torch.long), torch.ones(len(state), 1, dtype=torch.float64)
        for axis, entry in zip(self.axes, state.double().T, strict=True):
            place = ((entry - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1)).clamp(0, len(axis) - 1)[:, None]
            if float(axis[-1] - axis[0]) == len(axis) - 1:
                index = index * len(axis) + place.round().long()
            else:
                below = place.floor().clamp(max=len(axis) - 2)
                index = torch.cat([index * len(axis) + below.long() + side for side in (0, 1)], 1)
                weight = torch.cat([weight * (1 - place + below), weight * (place - below)], 1)
        starts, size = np.arange(len(state) + 1) * index.shape[1], math.prod(map(len, self.axes))
        return sparse.csr_array((weight.flatten().numpy(), index.flatten().numpy(), starts), (len(state), size))

    def _model(self, states: Tensor, choice: int) -> tuple[np.ndarray, sparse.csr_array]:
        """One action's mean of beta r + mu [S] with the final reward, and its discounted chances of live states."""
        action, n = torch.full((len(states),), choice), len(states)
        chances = self.chances(states, action)
        events = NORMAL if chances is None else torch.arange(chances.shape[1])
        chances = (-(NORMAL**2) / 2).exp().expand(n, -1) if chances is None else chances
        chances = (chances.double() / chances.double().sum(1, keepdim=True)).flatten()
        rows = torch.arange(n).repeat_interleave(len(events))
        landed, reward = self.move(states[rows], action[rows], events.repeat(n))
        ended = self.terminal(landed)
        paid = reward.double() + self.gamma * ended * self.final_reward(landed)
        gain = self.mu + self.beta * (chances * paid).view(n, -1).sum(1)
        going = sparse.csr_array(((self.gamma * chances * ~ended).numpy(), (rows.numpy(), np.arange(len(rows)))))
        return gain.numpy(), going @ self._between(landed)

    @cached_property
    def _table(self) -> np.ndarray:
        """log Z(s, a) [S, A], finite even where the action is illegal."""
        states = torch.cartesian_prod(*self.axes).view(-1, len(self.axes))
        gains, moves = zip(*(self._model(states, action) for action in range(self.n_actions)), strict=True)
        gain, n = np.stack(gains, 1), len(states)
        move = sparse.vstack(moves).tocsr()[np.arange(gain.size).reshape(-1, n).T.ravel()]
        legal = self.legal(states) | self.terminal(states)[:, None]
        log_z, log_z_sa = np.zeros(n), np.zeros_like(gain)
        while True:
            policy = torch.from_numpy(log_z_sa).masked_fill(~legal, -math.inf).softmax(1)
            earned = (policy.numpy() * gain).sum(1) - policy.xlogy(policy).sum(1).numpy()
            mixing = sparse.csr_array(
                (policy.flatten().numpy(), np.arange(gain.size), np.arange(n + 1) * self.n_actions)
            )
            before, log_z = log_z, spsolve(sparse.eye_array(n, format="csr") - mixing @ move, earned)
            log_z_sa = gain + (move @ log_z).reshape(gain.shape)
            if np.abs(log_z - before).max() <= 1e-8 * np.abs(log_z).max():
                return log_z_sa
