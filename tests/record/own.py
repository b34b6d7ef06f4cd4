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


class Encoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 6)

    def forward(self, state):
        return self.layer(state.float()).tanh()


ARGUMENTS = {
    "own_dead_ends": lambda: {"env": Queens()},
    "own_cycles": lambda: {"env": Ring()},
    "own_encoder": lambda: {"encoder": Encoder()},
}
