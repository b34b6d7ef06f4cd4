"""Guessing a goal that random play never meets, by asking `terminal` about a few likely states.

Shapes: B states of D entries.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem, as_given
from zdeep.protocol.view import View
from zdeep.protocol.wrappers import Prior

CHECKED = 32  # states, each of which a guess must turn into a terminal one
MOST_VALUES = 256  # that are tried for all the entries at once


class Goal(NamedTuple):
    """Each entry must have its `value`, or else equal the entry that it `copies`. One that is free copies itself."""

    value: Tensor  # [D]
    copies: Tensor  # [D], or -1
    stride: Tensor  # [D], the most that a step changes the entry; at least 1

    @property
    def pairs(self) -> Tensor:
        """[M, 2], the entries that must equal another, and that other."""
        pairs = torch.stack([torch.arange(len(self.copies), device=self.copies.device), self.copies], dim=1)
        return pairs[(self.copies >= 0) & (self.copies != pairs[:, 0])]

    def fixing(self, entries: Tensor, values: Tensor) -> "Goal":
        """The same goal, but that those entries must have those values."""
        return Goal(self.value.index_put((entries,), values), self.copies.index_fill(0, entries, -1), self.stride)

    def of(self, state: Tensor) -> Tensor:
        """[B, D], each state's goal."""
        return torch.where(self.copies < 0, self.value, state.index_select(1, self.copies.clamp(min=0)))


def guess_goal(problem: Problem, view: View, played: Probe) -> Goal | None:
    """The first guess that `terminal` accepts, with the entries that it ignores left free.

    None also if there is no need, since random play reached an end. The goal and `played` are in the `view`.
    """
    sizes = played.sizes
    if problem.acyclic or not sizes.all() or problem.terminal(view.inverse(played.next_state)).any():
        return None
    stride = (played.next_state - played.state).abs().amax(0).long()
    if not stride.any():
        return None
    state = played.state[torch.linspace(0, len(played.state) - 1, CHECKED).long()].long()

    def holds(goal: Goal) -> bool:
        wanted = goal.of(state)
        try:
            return bool(((wanted >= 0) & (wanted < sizes)).all() and problem.terminal(view.inverse(wanted)).all())
        except Exception:  # no episode need reach such a state, so the environment need not take it
            return False

    moving = stride.nonzero()[:, 0]
    all_free = Goal(torch.zeros_like(stride), torch.arange(len(stride)), stride.clamp(min=1))
    tidy = _guesses(all_free, moving, state[0, moving], sizes[moving])
    goal = next(filter(holds, chain(tidy, _kept(problem, view, all_free, moving))), None)
    if goal is None:
        return None
    for entry in moving:
        freer = goal._replace(copies=goal.copies.index_put((entry,), entry))
        goal = freer if holds(freer) else goal
    return goal


def _guesses(all_free: Goal, moving: Tensor, example: Tensor, sizes: Tensor) -> Iterator[Goal]:
    """For the entries that are `moving`: a copy of some that are not, their values in order, or one value for all."""
    n, entries = len(moving), all_free.copies
    fixed = entries[~torch.isin(entries, moving)]
    for copied in (fixed[:n], fixed[-n:]) if len(fixed) >= n else ():
        yield all_free._replace(copies=entries.index_put((moving,), copied))
    rising = example.sort().values
    in_order = (rising, rising.roll(-1), rising.flip(0))  # a puzzle's blank is 0, and often comes last
    alike = (torch.full_like(example, value) for value in range(min(int(sizes.min()), MOST_VALUES)))
    for values in (*in_order, sizes - 1, *alike):
        yield all_free.fixing(moving, values)


def _kept(problem: Problem, view: View, all_free: Goal, moving: Tensor) -> Iterator[Goal]:
    """The environment's attributes that have a value for each entry, or for each that is `moving`."""
    entries = all_free.copies
    for kept in getattr(as_given(problem.inner if isinstance(problem, Prior) else problem), "__dict__", {}).values():
        if not isinstance(kept, Tensor | np.ndarray | list | tuple):
            continue
        try:
            values = torch.as_tensor(kept).flatten().to(entries)
        except (TypeError, ValueError, RuntimeError):  # it holds no numbers
            continue
        if len(values) in (len(entries), len(moving)):
            values = values[moving] if len(values) == len(entries) else values
            yield all_free.fixing(moving, values if view.low is None else values - view.low[moving].long())
