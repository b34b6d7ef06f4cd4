"""The user's code behind some of the stored runs. Those are never made again, so this must not change."""

import torch
from gymnasium import spaces

import zdeep


class Queens(zdeep.Env):
    """Has dead ends."""

    acyclic = True

    def __init__(self, n=4):
        self.n_actions, self.observation_space = n, spaces.MultiDiscrete([n + 1] * n)

    def start(self, n, generator):
        return torch.full((n, self.n_actions), self.n_actions)

    def legal(self, state):
        placed, line = state < self.n_actions, torch.arange(self.n_actions)
        down, across = placed.sum(1, keepdim=True) - line, (state[:, None] - line[:, None]).abs()
        return ~(placed[:, None] & ((across == 0) | (across == down[:, None]))).any(2)

    def step(self, state, action, generator):
        row = (state < self.n_actions).sum(1, keepdim=True)
        return torch.where(torch.arange(self.n_actions) == row, action[:, None], state), torch.zeros(action.shape)

    def terminal(self, state):
        return (state < self.n_actions).all(1)


class Ring(zdeep.Env):
    """Has cycles: each step goes one place round, until place 0."""

    n_actions, observation_space = 2, spaces.MultiDiscrete([7])

    def start(self, n, generator):
        return torch.full((n, 1), 3)

    def step(self, state, action, generator):
        return (state + 2 * action[:, None] - 1) % 7, -torch.ones(len(state))

    def terminal(self, state):
        return state[:, 0] == 0


class Spins(zdeep.Env):
    """Sets 60 spins in turn, and pays for their couplings at the end."""

    acyclic, n_actions, observation_space = True, 2, spaces.MultiDiscrete([3] * 60)

    def start(self, n, generator):
        return torch.zeros(n, 60, dtype=torch.long)

    def step(self, state, action, generator):
        return state.scatter(1, state.count_nonzero(1)[:, None] % 60, action[:, None] + 1), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, -1] > 0

    def final_reward(self, state):
        spin = (state == 2).float() - (state == 1).float()
        return (spin[:, 1:] * spin[:, :-1]) @ torch.arange(59.0).sin()


class Stock(zdeep.Env):
    """Buys or sells a unit in each of 520 steps."""

    acyclic, n_actions, max_steps, observation_space = True, 2, 520, spaces.MultiDiscrete([521, 40])

    def start(self, n, generator):
        return torch.tensor([0, 20]).repeat(n, 1)

    def step(self, state, action, generator):
        time, stock = state.T
        landed = torch.stack([time + 1, (stock + 2 * action - 1).clamp(0, 39)], 1)
        return landed, (landed[:, 1] - stock) * time.float().sin()

    def terminal(self, state):
        return state[:, 0] == 520


class Encoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 6)

    def forward(self, state):
        return self.layer(state.float()).tanh()


ARGUMENTS = {
    "own_dead_ends": lambda: {"env": Queens()},
    "own_cycles": lambda: {"env": Ring()},
    "own_preview": lambda: {"env": Spins()},
    "own_timetable": lambda: {"env": Stock()},
    "own_encoder": lambda: {"encoder": Encoder()},
}
