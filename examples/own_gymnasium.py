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
    """Each day order up to 3 items, at 1 each. Up to 3 customers come, and pay 3. What is left costs 0.2 a night."""

    def __init__(self) -> None:
        self.observation_space = spaces.Dict(stock=spaces.Discrete(SHELF + 1), day=spaces.Discrete(DAYS + 1))
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        super().reset(seed=seed)
        self.stock, self.day = 0, 0
        return self._observe()

    def step(self, action: Any) -> tuple[dict, float, bool, bool, dict]:
        sold = min(self.stock + int(action), int(self.np_random.integers(4)))
        self.stock, self.day = self.stock + int(action) - sold, self.day + 1
        obs, info = self._observe()
        return obs, 3 * sold - int(action) - 0.2 * self.stock, self.day == DAYS, False, info

    def _observe(self) -> tuple[dict, dict]:
        return {"stock": self.stock, "day": self.day}, {"action_mask": self.stock + np.arange(4) <= SHELF}


gymnasium.register("Shop-v0", Shop)

if __name__ == "__main__":
    agent = zdeep.fit(gymnasium.make("Shop-v0"), gamma=1.0, mu=0.0, beta=2.0, steps=800)
    order, _ = agent.predict({"stock": 0, "day": 0}, action_masks=[True] * 4)
    print(f"with an empty shelf on the first day, order {order}")
