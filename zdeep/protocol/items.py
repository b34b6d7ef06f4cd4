"""Finding a problem's items: entries that only a few actions change, each few their own.

A candidate who can be chosen is one, and so is a row that can be shortened or a site that can be coloured.
Shapes: B states of D entries, A actions; N items, each of K entries and M actions.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem

FEWEST_ITEMS = 4
TRIALS, SEARCHED = 8, 2048  # the states in which an action is tried, and those that are searched for them
MOST_ENTRIES = 2**24  # of the states that the trials land in
MOST_GIVEN = 4  # fixed entries of one item


class Items(NamedTuple):
    """In the order of their entries."""

    entries: Tensor  # [N, K]
    actions: Tensor  # [N, M]


def find_items(problem: Problem, played: Probe) -> Items | None:
    """None unless at least half of the actions belong to items of one shape."""
    n_actions, width = problem.n_actions, played.state.shape[1]
    if n_actions < FEWEST_ITEMS or TRIALS * n_actions * width > MOST_ENTRIES:
        return None
    always, ever = _changes(problem, played.state)
    of_few = always.any(0) & (always == ever).all(0) & (FEWEST_ITEMS * always.sum(0) <= n_actions)
    owned: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for entry in of_few.nonzero()[:, 0].tolist():
        owned[tuple(always[:, entry].nonzero()[:, 0].tolist())].append(entry)
    shapes = Counter((len(actions), len(entries)) for actions, entries in owned.items())
    usual = max(shapes, key=shapes.__getitem__, default=None)
    alike = {actions: entries for actions, entries in owned.items() if (len(actions), len(entries)) == usual}
    actions, entries = torch.tensor(list(alike)), torch.tensor(list(alike.values()))
    shared = len(actions.unique()) < actions.numel()  # as when a move takes from one pile and adds to another
    if len(alike) < FEWEST_ITEMS or 2 * actions.numel() < n_actions or shared:
        return None
    fixed = ~ever.any(0) & (played.state == played.next_state).all(0)
    return Items(torch.cat([entries, _given(fixed.nonzero()[:, 0], len(entries))], dim=1), actions)


def _changes(problem: Problem, state: Tensor) -> tuple[Tensor, Tensor]:
    """[A, D] twice: whether the action changed the entry in all of its trials, and in any."""
    generator = torch.Generator().manual_seed(0)
    state = state[torch.randperm(len(state), generator=generator)[:SEARCHED]]
    legal = problem.legal(state)
    luck, rows = (legal * torch.rand(legal.shape, generator=generator)).topk(min(TRIALS, len(state)), dim=0)
    trial, action = luck.nonzero().T.contiguous()
    before = state[rows[trial, action]]
    changed = problem.step(before, action, generator)[0] != before
    changes = torch.zeros(problem.n_actions, state.shape[1]).index_add_(0, action, changed.float())
    return (changes > 0) & (changes == luck.count_nonzero(0)[:, None]), changes > 0


def _given(fixed: Tensor, n: int) -> Tensor:
    """[N, some] of the entries that no step changes, such as each item's price in a start that holds its instance.

    Several may lie item by item or list by list, and no step shows which. So an item gets both.
    """
    each = len(fixed) // n if len(fixed) // n <= MOST_GIVEN else 0
    by_item, by_list = fixed[: each * n].view(n, each), fixed[: each * n].view(each, n).T
    return torch.cat([by_item, by_list], dim=1) if each > 1 else by_item
