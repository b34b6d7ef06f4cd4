"""A simulator with no list of outcomes: when to overhaul a pump. Run: python examples/own_simulator.py"""

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

import zdeep


class Pump(zdeep.Env):
    """Each week, run the pump (0) or overhaul it (1) for 20. The state is its wear, and the price of power.

    Wear wastes power, and makes a breakdown likelier, which costs 100 and also leaves the pump as new.
    """

    observation_space, n_actions = spaces.Box(0, np.inf, (2,)), 2
    deterministic = False

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor([0.0, 1.0]).repeat(n, 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        wear, price = state[:, 0] * (1 - action), state[:, 1]
        luck = torch.rand(3, len(state), generator=generator)
        breaks = luck[0] < 0.1 * wear**3
        cost = 20 * action + 100 * breaks + 5 * price * wear
        wear = torch.where(breaks, 0.0, wear + 0.1 * luck[1])
        return torch.stack([wear, 0.9 * price + 0.2 * luck[2]], dim=1), -cost

    def terminal(self, state: Tensor) -> Tensor:
        return torch.zeros(len(state), dtype=torch.bool)


if __name__ == "__main__":
    agent = zdeep.fit(Pump(), gamma=0.98, beta=20, mu=0)
    wear = np.linspace(0, 2, 201)
    overhauls = agent.policy(np.stack([wear, np.ones_like(wear)], axis=1))[:, 1] > 0.5
    print(f"at the usual price, overhaul from a wear of {wear[overhauls.argmax()]:.2f}")
