"""Your own problem as a `zdeep.Env`: count the ways to place n queens. Run: python examples/own_env.py"""

import math

import torch
from gymnasium import spaces
from torch import Generator, Tensor

import zdeep


class Queens(zdeep.Env):
    """A state holds each row's column, or n where the row is still empty. With no rewards, Z counts the solutions."""

    acyclic = True

    def __init__(self, n: int = 6) -> None:
        self.n_actions = n
        self.observation_space = spaces.MultiDiscrete([n + 1] * n)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.full((n, self.n_actions), self.n_actions)

    def legal(self, state: Tensor) -> Tensor:
        placed, line = state < self.n_actions, torch.arange(self.n_actions)
        down, across = placed.sum(1, keepdim=True) - line, (state[:, None] - line[:, None]).abs()
        return ~(placed[:, None] & ((across == 0) | (across == down[:, None]))).any(2)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        row = (state < self.n_actions).sum(1, keepdim=True)
        return torch.where(torch.arange(self.n_actions) == row, action[:, None], state), torch.zeros(action.shape)

    def terminal(self, state: Tensor) -> Tensor:
        return (state < self.n_actions).all(1)


if __name__ == "__main__":
    agent = zdeep.fit(Queens(6))
    print(f"about {math.exp(agent.summary['log_z']):.2f} solutions, such as {agent.sample(1)[0].actions}")
