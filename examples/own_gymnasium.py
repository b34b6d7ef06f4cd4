"""Your own Gymnasium environment: keep a shop stocked. Run: python examples/own_gymnasium.py

From this folder the command line finds it too: python -m zdeep.train env=gym env.id=own_gymnasium:Shop-v0
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

import zdeep

SHELF, DAYS = 6, 10


class Shop(gymnasium.Env):
    """Each day order up to 3 items, at 1 each. Up to 3 customers come, and pay 3. What is left costs 0.2 a night.

    The observation is day * (SHELF + 1) + stock.
    """

    def __init__(self) -> None:
        self.observation_space = spaces.Discrete((DAYS + 1) * (SHELF + 1))
        self.action_space = spaces.Discrete(4)
        # Optional: the table, as Gymnasium's toy-text environments have it. Training does not see it, but with it the
        # run can be called close. Without it, it can only be called off or unchecked.
        self.P = {
            obs: {order: [(0.25, *self.day(obs, order, customers)) for customers in range(4)] for order in range(4)}
            for obs in range(self.observation_space.n)
        }

    def day(self, obs: int, order: int, customers: int) -> tuple[int, float, bool]:
        day, stock = divmod(obs, SHELF + 1)
        sold = min(stock + order, customers)
        stock += order - sold
        return (day + 1) * (SHELF + 1) + stock, 3 * sold - order - 0.2 * stock, day + 1 >= DAYS

    def action_mask(self, obs: int) -> np.ndarray:
        return obs % (SHELF + 1) + np.arange(4) <= SHELF

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.obs = 0
        return self.obs, {"action_mask": self.action_mask(self.obs)}

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict]:
        self.obs, reward, done = self.day(self.obs, int(action), int(self.np_random.integers(4)))
        return self.obs, reward, done, False, {"action_mask": self.action_mask(self.obs)}


gymnasium.register("Shop-v0", Shop)

if __name__ == "__main__":
    agent = zdeep.fit(gymnasium.make("Shop-v0"), gamma=1.0, mu=0.0, beta=2.0, steps=1200, learn={"envs": 64})
    print(f"with an empty shelf on the first day, order {agent.predict(0)[0]}")
