"""One form for the ways in which users write the same state, so that the network learns alike from all of them.

In that form a choice is one entry, counted from 0, which has a value of its own until the choice is made. Users also
write a choice one-hot, or as a float, or as a value that may be 0 beside a step counter. Shapes: B states of D entries.
"""

from dataclasses import dataclass, replace

import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.protocol.choices import Choices, find_choices
from zdeep.protocol.counter import Counter, find_counter
from zdeep.protocol.devices import Movable
from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.wrappers import Wrapper

MOST_VALUES = 2**20  # of a float that holds whole numbers


@dataclass(frozen=True)
class View(Movable):
    """Three changes, in this order. Each keeps the entries' places, and is left out where its fields are None."""

    # Floats that hold whole numbers count from 0.
    low: Tensor | None = None  # [D]
    top: Tensor | None = None  # [D], their largest value then, or -1 for any other entry
    # A one-hot group gives its first entry the number, from 1, of the one that is on. The others become 0.
    leader: Tensor | None = None  # [D]
    number: Tensor | None = None  # [D], or 0 outside any group
    # An entry is 0 until the step counter says that it is chosen, and then its value plus 1.
    chosen_at: Tensor | None = None  # [D], in ticks of the entry `clock`, or inf for any other entry
    unchosen: Tensor | None = None  # [D], its value before that
    clock: int = 0
    tick: float = 1.0

    def __call__(self, state: Tensor) -> Tensor:
        seen = state
        if self.low is not None and self.top is not None:
            seen = seen.where(self.top < 0, (seen - self.low).clamp(min=0).minimum(self.top))
        if self.leader is not None and self.number is not None:
            seen = torch.zeros_like(seen).index_add(1, self.leader, seen * self.number.clamp(min=1))
        if self.chosen_at is not None:
            chosen = state[:, self.clock, None] / self.tick >= self.chosen_at
            seen = seen.where(self.chosen_at.isinf(), (seen + 1) * chosen)
        return seen

    def inverse(self, seen: Tensor) -> Tensor:
        """The states as the problem has them."""
        if self.chosen_at is not None and self.unchosen is not None:
            seen = seen.where(self.chosen_at.isinf(), self.unchosen.where(seen == 0, seen - 1))
        state = self.spread(seen)
        if self.number is not None:
            state = state.where(self.number == 0, state == self.number)
        return state if self.low is None else state + self.low

    def spread(self, of_seen: Tensor) -> Tensor:
        """[B, D]: each entry of a one-hot group gets what its first has."""
        return of_seen if self.leader is None else of_seen.index_select(1, self.leader)

    def of_probe(self, played: Probe, sizes: Tensor) -> Probe:
        """`sizes` [D] are those of the viewed entries."""
        return replace(played, state=self(played.state), next_state=self(played.next_state), sizes=sizes)


class Viewed(Wrapper):
    """A problem's steps between the viewed states, in which to look for labels and items."""

    def __init__(self, inner: Problem, view: View) -> None:
        super().__init__(inner)
        self.view = view

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed, reward = self.inner.step(self.view.inverse(state), action, generator)
        return self.view(landed), reward

    def legal(self, state: Tensor) -> Tensor:
        return self.inner.legal(self.view.inverse(state))

    def terminal(self, state: Tensor) -> Tensor:
        return self.inner.terminal(self.view.inverse(state))

    def final_reward(self, state: Tensor) -> Tensor:
        return self.inner.final_reward(self.view.inverse(state))


def find_view(problem: Problem, played: Probe) -> tuple[View, Probe]:
    """And the random play as it shows that."""
    view, sizes = _view_and_sizes(problem, played)
    return view, view.of_probe(played, sizes)


def _view_and_sizes(problem: Problem, played: Probe) -> tuple[View, Tensor]:
    view, sizes = View(), played.sizes
    counter = find_counter(played)
    choices = find_choices(problem, played, counter)
    if isinstance(problem.observation_space, spaces.Box):
        view, sizes = _with_whole_floats(problem.observation_space, played, choices)
    if choices is None or not sizes[choices.entries].all():
        return view, sizes
    if choices.entries.shape[1] > 1:
        if (sizes[choices.entries] != 2).any() or view(counter.origin[None])[0, choices.entries].any():
            return view, sizes
        view, sizes = _with_groups(view, sizes, choices.entries)
    if choices.may_stay and counter.entry >= 0:
        view, sizes = _with_blanks(view, sizes, choices, counter)
    return view, sizes


def _with_whole_floats(space: spaces.Box, played: Probe, choices: Choices | None) -> tuple[View, Tensor]:
    """A choice has the range that all of them were seen to have, and any other entry that of the space."""
    state, width = torch.cat([played.state[played.age == 0], played.next_state]), space.low.size
    low, high = torch.zeros(state.shape[1]), torch.full((state.shape[1],), torch.inf)
    low[:width], high[:width] = (torch.tensor(bound.ravel(), dtype=torch.float32) for bound in (space.low, space.high))
    if choices is not None:
        low[choices.entries], high[choices.entries] = state[:, choices.entries].float().aminmax()
    low, high = low.ceil(), high.floor()
    whole = ((state == state.round()) & (state >= low) & (state <= high)).all(0) & (high - low < MOST_VALUES)
    if not whole.any() or state.dtype != torch.float32:
        return View(), played.sizes
    top = (high - low).where(whole, -1)
    return View(low=low.where(whole, 0), top=top), (top.long() + 1).where(whole, played.sizes)


def _with_groups(view: View, sizes: Tensor, groups: Tensor) -> tuple[View, Tensor]:
    leader, number, sizes = torch.arange(len(sizes)), torch.zeros_like(sizes), sizes.clone()
    leader[groups], number[groups] = groups[:, :1], torch.arange(groups.shape[1]) + 1
    sizes[groups[:, 0]], sizes[groups[:, 1:]] = groups.shape[1] + 1, 1
    return replace(view, leader=leader, number=number), sizes


def _with_blanks(view: View, sizes: Tensor, choices: Choices, counter: Counter) -> tuple[View, Tensor]:
    ticks = counter.first / counter.tick + choices.counts + 0.5
    chosen_at = torch.full((len(sizes),), torch.inf).index_put((choices.entries[:, 0],), ticks)
    unchosen = view(counter.origin[None])[0]
    view = replace(view, chosen_at=chosen_at, unchosen=unchosen, clock=counter.entry, tick=counter.tick)
    return view, sizes + chosen_at.isfinite()
