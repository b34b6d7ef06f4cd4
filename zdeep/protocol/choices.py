"""Finding where a state keeps its choices: an entry for each step, or a one-hot group of entries.

Shapes: B states of D entries; T steps, each with M entries; C changes of an entry.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.protocol.counter import Counter
from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

FEWEST_CHOICES = 8


class Choices(NamedTuple):
    entries: Tensor  # [T, M]
    counts: Tensor  # [T], of the steps that set them
    may_stay: bool  # some choice leaves its entries as they were


def find_choices(problem: Problem, played: Probe, counter: Counter) -> Choices | None:
    """Among the entries that begin alike in all episodes, and change at one count only."""
    if counter.size <= FEWEST_CHOICES:
        return None
    generator, state = torch.Generator().manual_seed(0), played.state
    action, count = draw(problem.legal(state).float(), generator), counter(state)
    row, entry = (problem.step(state, action, generator)[0] != state).nonzero().T
    first = torch.full((state.shape[1],), counter.size).scatter_reduce(0, entry, count[row], "amin")
    late = (count[row] != first[entry]).long()
    usable = (torch.bincount(entry, late, len(first)) == 0) & (state[played.age == 0] == counter.origin).all(0)
    row, entry = row[usable[entry]], entry[usable[entry]]
    if len(entry.unique()) < FEWEST_CHOICES:
        return None
    found = _evenly_spaced(entry, count[row], action[row], usable, counter.size - 1) or _one_each(entry, first)
    if found is None:
        return None
    entries, counts = found
    return Choices(entries, counts, may_stay=len(row) < int(torch.isin(count, counts).sum()))


def _evenly_spaced(
    entry: Tensor, count: Tensor, action: Tensor, usable: Tensor, steps: int
) -> tuple[Tensor, Tensor] | None:
    """If each change [C] is of an entry whose place is linear in its count and action. That shows unseen ones too."""
    terms = torch.stack([torch.ones_like(count), count, action], dim=1).double()
    base, a_step, an_action = (torch.linalg.pinv(terms) @ entry.double()).round().long().tolist()
    if len(action.unique()) == 1:
        base, an_action = int(entry[0] - a_step * count[0]), 0
    if not a_step or not torch.equal(base + a_step * count + an_action * action, entry):
        return None
    actions = torch.arange(int(action.min()), int(action.max()) + 1) if an_action else action[:1]
    entries = base + a_step * torch.arange(steps)[:, None] + an_action * actions
    inside = entries.clamp(0, len(usable) - 1)
    counts = ((entries == inside) & usable[inside]).all(1).nonzero()[:, 0]
    apart = len(entries[counts].unique()) == entries[counts].numel() >= FEWEST_CHOICES
    return (entries[counts], counts) if apart else None


def _one_each(entry: Tensor, count_of: Tensor) -> tuple[Tensor, Tensor] | None:
    """The entries that were seen to change, in any order, if no two share a count."""
    entries = entry.unique()
    counts = count_of[entries]
    return (entries[:, None], counts) if len(counts.unique()) == len(counts) else None
