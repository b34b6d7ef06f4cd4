"""Small problems with exact answers, written as a user would."""

import numpy as np
import torch
from gymnasium import spaces
from scipy.special import logsumexp

import zdeep


class Chain(zdeep.Env):
    """Writes words from right to left, and pays for each pair of neighbours. It defines nothing optional."""

    def __init__(self, length=24, words=2, acyclic=True):
        self.length, self.n_actions, self.acyclic = length, words, acyclic
        self.observation_space = spaces.MultiDiscrete([words + 1] * length)
        self.pay = torch.randn(words + 1, words, generator=torch.Generator().manual_seed(0))

    def start(self, n, generator):
        return torch.zeros(n, self.length, dtype=torch.long)

    def step(self, state, action, generator):
        place = ((state == 0).sum(1, keepdim=True) - 1).clamp(min=0)
        last = state.gather(1, (place + 1) % self.length)[:, 0]
        return state.scatter(1, place, action[:, None] + 1), self.pay[last, action]

    def terminal(self, state):
        return state[:, 0] > 0

    def truth(self, beta=1.0, steps=None):
        pay, by_word = beta * self.pay.numpy(), beta * self.pay[0].numpy()
        for _ in range((steps or self.length) - 1):
            by_word = logsumexp(by_word[:, None] + pay[1:], axis=0)
        return logsumexp(by_word)


class Drift(zdeep.Env):
    """A float state (x, time). Ten steps of -1 or 1, and at the end a reward of x / 2."""

    n_actions, acyclic, observation_space = 2, True, spaces.Box(-20, 20, (2,))

    def start(self, n, generator):
        return torch.tensor([[0.0, 1.0]]).repeat(n, 1)

    def step(self, state, action, generator):
        return state + torch.stack([2.0 * action - 1, torch.full(action.shape, -0.1)], dim=1), torch.zeros(action.shape)

    def terminal(self, state):
        return state[:, 1] < 0.05

    def final_reward(self, state):
        return state[:, 0] / 2


class Line(zdeep.Env):
    """Walk left or right to a goal, at a cost for each step. With `random_goal` the state holds the goal."""

    n_actions = 2

    def __init__(self, size, goal, reward=-1.0, random_goal=False):
        self.size, self.goal, self.reward, self.random_goal = size, goal, reward, random_goal
        self.observation_space = spaces.MultiDiscrete([size, size])

    def start(self, n, generator):
        goal = torch.randint(1, self.size, (n,), generator=generator) if self.random_goal else self.goal
        return torch.stack([torch.zeros(n, dtype=torch.long), torch.zeros(n, dtype=torch.long) + goal], dim=1)

    def step(self, state, action, generator):
        place = (state[:, 0] + 2 * action - 1).clamp(0, self.size - 1)
        return torch.stack([place, state[:, 1]], dim=1), torch.full(action.shape, self.reward)

    def terminal(self, state):
        return state[:, 0] == state[:, 1]

    def truth(self, mu):
        steps = np.eye(self.goal, k=1) + np.eye(self.goal, k=-1)
        steps[0, 0] = 1
        weight = np.exp(self.reward + mu)
        return np.log(np.linalg.solve(np.eye(self.goal) - weight * steps, weight * np.eye(self.goal)[-1])[0])


class Motifs(zdeep.Env):
    """Bit strings, paid at the end for nearness to any of a few hidden ones."""

    acyclic, n_actions = True, 2

    def __init__(self, n, modes):
        self.modes = torch.randint(2, (modes, n), generator=torch.Generator().manual_seed(0))
        self.observation_space = spaces.MultiDiscrete([3] * n)

    def start(self, n, generator):
        return torch.full((n, self.modes.shape[1]), 2)

    def step(self, state, action, generator):
        site = (state < 2).sum(1, keepdim=True)
        return torch.where(torch.arange(state.shape[1]) == site, action[:, None], state), torch.zeros(action.shape)

    def terminal(self, state):
        return state[:, -1] < 2

    def final_reward(self, state):
        return (-3.0 * (state[:, None] != self.modes).sum(2)).logsumexp(1)
