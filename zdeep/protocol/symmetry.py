"""Whether a problem treats its items alike, as far as random play shows.

In a tour or on a graph it matters which item is which, and layers that they share only slow the learning of that.
"""

import torch
from torch import Tensor
from torch.nn import functional

from zdeep.protocol.items import SEARCHED, Items
from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

ROUNDING = 1e-3  # of rewards that count as equal
NO_NEIGHBOUR = -0.123  # in place of a hash


def are_alike(problem: Problem, played: Probe, items: Items, with_neighbours: bool) -> bool:
    """Whether an item's entries decide its actions' masks and rewards, and their multiset the final reward.

    `with_neighbours`, the entries of the item on either side count too.
    """
    generator = torch.Generator().manual_seed(0)
    state = played.state[torch.randperm(len(played.state), generator=generator)[:SEARCHED]]
    legal, of_items = problem.legal(state), _hashed(state[:, items.entries], seed=0)
    if with_neighbours:
        of_items = _hashed(functional.pad(of_items, (1, 1), value=NO_NEIGHBOUR).unfold(1, 3, 1), seed=1)
    key = torch.full(legal.shape, torch.nan, dtype=torch.float64)  # of each action that is an item's
    key[:, items.actions] = of_items[..., None] + torch.pi * torch.arange(items.actions.shape[1])
    action = draw(legal.float(), generator)
    reward = problem.step(state, action, generator)[1]
    if not (_decides(key.flatten(), legal.flatten()) and _decides(key[torch.arange(len(key)), action], reward)):
        return False
    ends = played.next_state[problem.terminal(played.next_state)]
    multiset = _hashed(_hashed(ends[:, items.entries], seed=0).sort().values, seed=1)
    return not len(ends) or _decides(multiset, problem.final_reward(ends))


def _hashed(rows: Tensor, seed: int) -> Tensor:
    """Along the last side, to numbers that are equal only for equal rows."""
    weights = torch.rand(rows.shape[-1], dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return (rows * weights).sum(-1)


def _decides(key: Tensor, value: Tensor) -> bool:
    """Whether equal keys have equal values."""
    key, order = key.sort()
    value, twins = value[order].double(), key[1:] == key[:-1]
    return torch.allclose(value[1:][twins], value[:-1][twins], rtol=ROUNDING, atol=ROUNDING)
