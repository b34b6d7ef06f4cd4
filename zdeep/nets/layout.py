"""What the entries of a state are: a step counter, categories and numbers. Shapes: D entries, A actions."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zdeep.protocol.counter import Counter
from zdeep.protocol.devices import Movable
from zdeep.protocol.goal import Goal
from zdeep.protocol.view import View

MAX_COLUMNS = 2048  # of all the categories
FEW_VALUES, MANY_VALUES = 4, 16  # an entry with more may be a number: in a narrow state, and in any
FEW_GATES = 512  # counts that always have a gate of their own


@dataclass(frozen=True)
class Layout(Movable):
    """Plain data, so that a checkpoint can hold it."""

    length: int  # of the longest random episode
    dead_ends: bool
    masked: bool  # the legal actions are inputs
    own_features: bool  # the environment's, in place of the code
    sizes: Tensor  # [D], and 0 for a continuous entry
    origin: Tensor  # [D], the usual start
    clock: tuple[int, float, float, int]  # the counter's entry, first reading, tick and size
    period: int  # in steps, such as the width of a board that is filled row by row; 1 if there is none
    written_at: Tensor  # [D], the count at which an entry is set once and for all, or -1
    one_hot: Tensor  # [D], true for the entries that are shown as categories
    number: Tensor  # [D], true for those that are shown as numbers
    mean: Tensor  # [D]
    spread: Tensor  # [D]
    knots: int = 0  # counts, evenly spaced, between which gates are interpolated
    item_entries: Tensor | None = None  # as `Items` has them
    item_actions: Tensor | None = None
    guessed_goal: Tensor | None = None  # [3, D], the fields of a `Goal`
    timetabled: bool = False  # each count has logits of its own
    quadratic_in: Tensor | None = None  # the entries in which the targets of a long episode follow a quadratic
    labels: Tensor | None = None  # [A], the value that each action writes, if the problem treats those alike
    label_entries: Tensor | None = None  # in which they are written
    gate_pace: float = 1.0  # a factor on the gates that each count has to itself
    completions: Tensor | None = None  # [K, D], for a preview of the final reward
    tallied: Tensor | None = None  # the entries among which the network is told how often each value is written
    instance: Tensor | None = None  # [D], true for the entries that differ from start to start, and never change
    tracks: Tensor | None = None  # [M, T], entries that a start sets for each of its T steps
    tried: float | None = None  # the mean number of actions that a backup tries, in the states of random play
    uncounted: Tensor | None = None  # as `Counter` has it. Without it, the counter leaves out the instance
    viewed: dict[str, Any] | None = None  # the fields of a `View`. All the others describe states as it shows them
    ordinal: Tensor | None = None  # the written entries that are also shown as numbers
    marked: Tensor | None = None  # entries that are set once, at no fixed step
    front: int | None = None  # the `entry` of a counter that reads how far they are set
    most_gates: int = FEW_GATES  # a longer episode's counts share their gates
    offsets: Tensor | None = None  # [M, 2], entries that move, each with one of the instance that has the same range

    @property
    def counter(self) -> Counter:
        return Counter(*self.clock, self.origin, self.instance if self.uncounted is None else self.uncounted)

    @property
    def place(self) -> Counter:
        """Where in the state the next step works: the front of the marks, or else the counter."""
        if self.front is None or self.marked is None:
            return self.counter
        unmarked = torch.ones_like(self.one_hot).index_fill(0, self.marked, False)
        return Counter(self.front, 0.0, 1.0, len(self.marked) + 1, self.origin, unmarked)

    @property
    def view(self) -> View:
        return View(**self.viewed or {})

    @property
    def goal(self) -> Goal | None:
        return None if self.guessed_goal is None else Goal(*self.guessed_goal)

    @property
    def compared(self) -> Tensor:
        """[M, 2]: where a state holds its own goal, each entry and the one that it must equal."""
        return self.sizes.new_zeros(0, 2) if self.goal is None else self.goal.pairs

    @property
    def widths(self) -> Tensor:
        return widths_of(self.sizes, self.written_at)


def widths_of(sizes: Tensor, written_at: Tensor) -> Tensor:
    """[D] columns: one for each value but the origin's. An entry that is unset, down or up needs only one."""
    return (sizes - 1).clamp(min=0).masked_fill((written_at >= 0) & (sizes == 3), 1)
