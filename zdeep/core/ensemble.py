"""The weights that turn a decision problem into a distribution over trajectories."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from zdeep.core.errors import InputError

Backup = Literal["variational", "averaged"]


@dataclass(frozen=True)
class Ensemble:
    """One step is worth x = beta r + mu + gamma log Z(s'); `backup` says how x is averaged over landing states."""

    beta: float = 1.0
    mu: float = 0.0
    gamma: float = 1.0
    horizon: int | None = None
    backup: Backup = "variational"

    def __post_init__(self) -> None:
        for name in ("beta", "mu", "gamma"):
            number = getattr(self, name)
            if not isinstance(number, Real) or not math.isfinite(number):
                raise InputError(f"{name} must be a finite number, not {number!r}")
        if self.beta < 0:
            raise InputError(f"beta must be at least 0, not {self.beta}")
        if not 0 < self.gamma <= 1:
            raise InputError(f"gamma must be above 0 and at most 1, not {self.gamma}")
        if self.horizon is not None and (not isinstance(self.horizon, Integral) or self.horizon < 1):
            raise InputError(f"horizon must be a whole number of steps, at least 1, not {self.horizon!r}")
        if self.backup not in ("variational", "averaged"):
            raise InputError(f"backup must be 'variational' or 'averaged', not {self.backup!r}")


def auto_mu(*, n_actions: int, acyclic: bool, beta: float, gamma: float, max_step_reward: float) -> float:
    """A mu for which Z is finite. `max_step_reward` is the largest reward of a step that does not end the episode."""
    if acyclic:
        return 0.0
    if gamma < 1:
        return -math.log(n_actions)
    return -math.log(n_actions) - 0.1 - beta * max(max_step_reward, 0.0)
