"""Starts for beams that all die: states along a few finished episodes, near their ends at first and then ever earlier.

A beam from the task's start may follow the rewards into a region with no way out, and then it learns nothing of where
the ends are (compare Salimans & Chen, 2018; Resnick et al., 2018).
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.learn.parts import State
from zdeep.protocol.endings import Endings, find_endings
from zdeep.protocol.problem import Problem

WIDTH, FEWEST_BEAMS = 12, 4
SHORTEST, GROWTH = 8.0, 1.4  # steps from the end, and the factor on them in a round
MOST, FEW = 0.5, 0.2  # shares of the beams that end
FEWEST_ROUNDS = 30  # of a run. A shorter one would be over before its beams had come back to the start
SEARCHES = 3  # that may find no end
SAVED = ("reach", "searches")


class Backplay:
    """Beams begin from half of `reach` to all of it before an end. It is 0 while they begin where the task does."""

    def __init__(self, problem: Problem, length: int, rounds: int, generator: Generator) -> None:
        """`length` is that of the longest random episode. The run has about so many `rounds`."""
        self.problem, self.length, self.generator = problem, length, generator
        self.affordable = problem.acyclic and rounds >= FEWEST_ROUNDS
        self.endings: Endings | None = None
        self.reach = 0.0
        self.searches = self.steps_taken = 0

    @property
    def active(self) -> bool:
        return self.reach > 0

    @property
    def may_begin(self) -> bool:
        return self.affordable and not self.active and (self.endings is not None or self.searches < SEARCHES)

    def begin(self) -> bool:
        """Whether it could, which takes a finished episode. A second time it need not begin so near the ends."""
        if self.endings is not None:
            self.reach = max(SHORTEST, self.endings.length / 2)
        else:
            self.endings, steps = find_endings(self.problem, self.length, self.generator)
            self.searches += 1
            self.steps_taken += steps
            self.reach = 0.0 if self.endings is None else SHORTEST
        return self.active

    def starts(self, states: int, most_held: int) -> Tensor:
        """Of beams that meet about so many `states` in all, and hold at most so many at once."""
        assert self.endings
        held = min(most_held, states / min(0.75 * self.reach, self.endings.length))
        n = max(FEWEST_BEAMS, math.ceil(held / WIDTH))
        episode = torch.randint(len(self.endings.start), (n,), generator=self.generator)
        left = (self.reach * (1 + torch.rand(n, generator=self.generator)) / 2).ceil().long()
        state, steps = self.endings.before_the_end(self.problem, episode, left, self.generator)
        self.steps_taken += steps
        return state

    def adapt(self, ended: np.ndarray) -> None:
        """To which of the last beams ended."""
        assert self.endings
        if ended.mean() >= MOST:
            self.reach *= GROWTH
        elif ended.mean() < FEW:
            self.reach = max(SHORTEST, self.reach / GROWTH**0.5)
        if self.reach > 2 * self.endings.length:
            self.reach = 0.0

    def state_dict(self) -> State:
        return {"endings": self.endings and list(self.endings)} | {name: getattr(self, name) for name in SAVED}

    def load_state_dict(self, saved: State) -> None:
        self.endings = saved["endings"] and Endings(*saved["endings"])
        for name in SAVED:
            setattr(self, name, saved[name])
