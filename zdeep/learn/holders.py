"""Which episodes hold their random actions. That finds far rewards, and spoils episodes that have a signal."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

FEWEST, MOST = 0.06, 0.6  # shares of the episodes
MEMORY = 16  # episodes


class Holders:
    """The more episodes tie for the worst return, as they do until a reward is found, the more are chosen."""

    def __init__(self, n: int, generator: Generator) -> None:
        self.generator, self.worst, self.tied = generator, math.inf, 1.0
        self.chosen = torch.rand(n, generator=generator) < MOST

    def note(self, returns: list[float]) -> None:
        for earned in returns:
            self.tied += (math.isclose(earned, self.worst, rel_tol=1e-5) - self.tied) / MEMORY
            self.worst = min(self.worst, earned)

    def draw(self, beginning: Tensor) -> None:
        luck = torch.rand(len(beginning), generator=self.generator)
        self.chosen = torch.where(beginning, luck < FEWEST + (MOST - FEWEST) * self.tied, self.chosen)

    def state_dict(self) -> dict[str, Any]:
        return {"worst": self.worst, "tied": self.tied, "chosen": self.chosen}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.worst, self.tied, self.chosen = saved["worst"], saved["tied"], saved["chosen"]
