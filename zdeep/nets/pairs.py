"""Learned tables over pairs of a state's entries, as the input of a network.

What tells how far a puzzle is from solved is mostly which pieces still lie together. A dense layer over one-hot entries
must spend a unit on each such pair of values; a table holds them all, and costs one look-up.
"""

import torch
from torch import Tensor, nn

from zdeep.nets.encoder import Code
from zdeep.protocol.problem import Problem

CHANNELS = 3
MOST_PAIRS, MOST_CELLS = 256, 2**18
MOST_VALUES = 256  # of an entry
FARTHEST = 32  # entries between the two of a pair, in a long state
QUICKER = 10.0  # each cell is in few of a batch's rows
SHARED = 0.3  # and a shared one in many


class PairTables(Code):
    """A state's categories [B, N] as features [B, `width`]. An entry paired with itself stands for that entry alone.

    Each pair's table is its own plus one that all share, which learns at once what holds in every place. Where there
    are too many values for that, its own table reads only the first entry.
    """

    pairs: Tensor  # [2, P]

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        self.n_entries, self.n_values = len(sizes), max(sizes)
        cells = self.n_values**2
        self.by_pair = 2 * self.n_entries * cells <= MOST_CELLS
        count = max(2 * self.n_entries, min(MOST_PAIRS, MOST_CELLS // cells))
        self.register_buffer("pairs", self._all_pairs()[:, :count].clone())
        self.width = CHANNELS * self.pairs.shape[1]
        size = self.width * (cells if self.by_pair else self.n_values)
        self.own = nn.Parameter(torch.randn(size) * 0.1 / QUICKER)  # flat, which leaves it to plain Adam
        self.shared = nn.Parameter(torch.zeros(CHANNELS * cells))

    def forward(self, problem: Problem, state: Tensor) -> Tensor:
        entries = problem.categories(state).to(self.own.device)
        own, shared = self.own.view(CHANNELS, self.pairs.shape[1], -1), SHARED * self.shared.view(CHANNELS, 1, -1)
        cell = self._cells(entries.T.contiguous(), self.pairs).expand(CHANNELS, -1, -1)
        if self.by_pair:
            return (QUICKER * (own + shared)).gather(2, cell).flatten(0, 1).T
        found = own.gather(2, cell // self.n_values) + shared[:, 0].gather(1, cell.flatten(1)).view(cell.shape)
        return QUICKER * found.flatten(0, 1).T

    def choose_pairs(self, entries: Tensor) -> None:
        """Where not all fit, keep each entry alone, and the pairs with the most mutual information in this sample."""
        candidates, count = self._all_pairs(), self.pairs.shape[1]
        if count == candidates.shape[1]:
            return
        columns = entries.T.contiguous()
        joint = torch.cat([self._entropy(self._cells(columns, some)) for some in candidates.split(256, dim=1)])
        information = joint[candidates].sum(0) - joint
        information[: self.n_entries] = torch.inf
        self.pairs.copy_(candidates[:, information.topk(count).indices.sort().values])

    def _all_pairs(self) -> Tensor:
        """Each entry with itself comes first."""
        alone = torch.arange(self.n_entries).expand(2, -1)
        two = torch.triu_indices(self.n_entries, self.n_entries, 1)
        near = (two[1] - two[0] <= FARTHEST) | (self.n_entries <= 2 * FARTHEST)
        return torch.cat([alone, two[:, near]], dim=1)

    def _cells(self, columns: Tensor, pairs: Tensor) -> Tensor:
        return (columns * self.n_values).index_select(0, pairs[0]) + columns.index_select(0, pairs[1])

    def _entropy(self, cell: Tensor) -> Tensor:
        counts = torch.zeros(len(cell), self.n_values**2).scatter_add_(1, cell, torch.ones(cell.shape))
        return torch.special.entr(counts / cell.shape[1]).sum(1)
