"""Episodes in progress. They hold whatever an environment knows beyond its states."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.protocol.env import Env


class Step(NamedTuple):
    next_state: Tensor
    reward: Tensor
    done: Tensor
    truncated: Tensor


class Episodes:
    """Episodes running side by side, each in a slot. Only environments with hidden state need to know the slots."""

    def __init__(self, env: Env, generator: Generator, training: bool) -> None:
        self.env, self.generator, self.training = env, generator, training

    @property
    def lost(self) -> bool:
        """Whether someone else has used the environment since, so that all slots must begin again."""
        return False

    def idle(self) -> Tensor | None:
        """The slots whose next step is none: it only resets them, as a vector environment's may."""
        return None

    def begin(self, slots: Tensor) -> Tensor:
        return (self.env.training_start if self.training else self.env.start)(len(slots), self.generator)

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        next_state, reward = self.env.step(state, action, self.generator)
        done = self.env.terminal(next_state)
        return Step(next_state, reward, done, torch.zeros_like(done))

    def frame(self, state: Tensor) -> np.ndarray | None:
        """A picture of slot 0, which is in `state`."""
        return self.env.render(state)

    def hidden_state(self) -> Any:
        return None

    def changed_since(self, hidden_state: Any) -> bool:
        """Whether the environment is seen to be another than at a saved point."""
        return False

    def restore(self, hidden_state: Any, state: Tensor) -> Tensor:
        """Return to a saved point, and give the states that the slots are really in."""
        return state

    def close(self) -> None:
        """Release what the episodes hold."""
