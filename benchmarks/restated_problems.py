"""A string of choices, written in the other ways that users write one. They were tuned on."""

from collections.abc import Callable

import torch
from generated.solved import Solved, Strings
from gymnasium import spaces
from sequence_problems import EndGlass, Words
from torch import Generator, Tensor


class Restated(Solved):
    """The same episodes and rewards as `plain`, which must allow every action."""

    acyclic = True

    def __init__(self, plain: Strings | EndGlass) -> None:
        assert isinstance(plain.observation_space, spaces.MultiDiscrete)
        self.plain, self.n_actions, self.length = plain, plain.n_actions, len(plain.observation_space.nvec)

    def restate(self, plain: Tensor) -> Tensor:
        raise NotImplementedError

    def read(self, state: Tensor) -> Tensor:
        """The inverse of `restate`."""
        raise NotImplementedError

    def start(self, n: int, generator: Generator) -> Tensor:
        return self.restate(self.plain.start(n, generator))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed, reward = self.plain.step(self.read(state), action, generator)
        return self.restate(landed), reward

    def terminal(self, state: Tensor) -> Tensor:
        return self.plain.terminal(self.read(state))

    def final_reward(self, state: Tensor) -> Tensor:
        return self.plain.final_reward(self.read(state))

    def solve(self, state: Tensor) -> Tensor:
        return self.plain.solve(self.read(state))


class AsFloats(Restated):
    """Each letter is a float from 0, or -1 until it is written."""

    def __init__(self, plain: Strings | EndGlass) -> None:
        super().__init__(plain)
        self.observation_space = spaces.Box(-1, self.n_actions, (self.length,))

    def restate(self, plain: Tensor) -> Tensor:
        return plain - 1.0

    def read(self, state: Tensor) -> Tensor:
        return (state + 1).long()


class WithCounter(Restated):
    """The letters count from 0, and a last entry says how many are written."""

    def __init__(self, plain: Strings | EndGlass) -> None:
        super().__init__(plain)
        self.observation_space = spaces.MultiDiscrete([self.n_actions] * self.length + [self.length + 1])

    def restate(self, plain: Tensor) -> Tensor:
        return torch.cat([(plain - 1).clamp(min=0), plain.count_nonzero(1)[:, None]], dim=1)

    def read(self, state: Tensor) -> Tensor:
        return (state[:, :-1] + 1) * (torch.arange(self.length) < state[:, -1:])

    def final_reward(self, state: Tensor) -> Tensor:
        return self.plain.final_reward(state[:, :-1] + 1)


RESTATED: dict[str, tuple[str, Callable[[int], Solved]]] = {
    "float_words": ("200 bases, as floats", lambda _: AsFloats(Words())),
    "bit_glass": ("Spin glass 12 x 12, as bits and a counter", lambda seed: WithCounter(EndGlass(seed=seed))),
}
