"""Learned tables over pairs of a state's entries, as the input of a network.

What tells how far a puzzle is from solved is mostly which pieces still lie together. A dense layer over one-hot entries
must spend a unit on each such pair of values; a table holds them all, and costs one look-up.
"""

import torch
from torch import Tensor, nn

CHANNELS = 3
MOST_PAIRS, MOST_CELLS = 256, 2**18
MOST_VALUES = 128  # of an entry
QUICKER = 10.0  # each cell is in few of a batch's rows
SHARED = 0.3  # and a shared one in many


class PairTables(nn.Module):
    """Entries [B, N] to features [B, `width`]. An entry paired with itself stands for that entry alone.

    Each pair's table is its own plus one that all share, which learns at once what holds in every place.
    """

    pairs: Tensor  # [2, P]

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        self.n_entries, self.n_values = len(sizes), max(sizes)
        cells = self.n_values**2
        count = max(self.n_entries, min(MOST_PAIRS, MOST_CELLS // cells))
        self.register_buffer("pairs", self._all_pairs()[:, :count].clone())
        self.width = CHANNELS * self.pairs.shape[1]
        self.own = nn.Parameter(torch.randn(self.width * cells) * 0.1 / QUICKER)  # flat, which leaves it to plain Adam
        self.shared = nn.Parameter(torch.zeros(CHANNELS * cells))

    def forward(self, entries: Tensor) -> Tensor:
        cells = self.n_values**2
        tables = QUICKER * (self.own.view(CHANNELS, -1, cells) + SHARED * self.shared.view(CHANNELS, 1, cells))
        cell = self._cells(entries.T.contiguous(), self.pairs)
        return tables.gather(2, cell.expand(CHANNELS, -1, -1)).flatten(0, 1).T

    def choose_pairs(self, entries: Tensor) -> None:
        """Where not all fit, keep the pairs with the most mutual information in this sample of states."""
        candidates, count = self._all_pairs(), self.pairs.shape[1]
        if count == candidates.shape[1]:
            return
        columns = entries.T.contiguous()
        joint = torch.cat([self._entropy(self._cells(columns, some)) for some in candidates.split(256, dim=1)])
        alone = joint[: self.n_entries]
        self.pairs.copy_(candidates[:, (alone[candidates].sum(0) - joint).topk(count).indices.sort().values])

    def _all_pairs(self) -> Tensor:
        """Each entry with itself comes first."""
        alone = torch.arange(self.n_entries).expand(2, -1)
        return torch.cat([alone, torch.triu_indices(self.n_entries, self.n_entries, 1)], dim=1)

    def _cells(self, columns: Tensor, pairs: Tensor) -> Tensor:
        return (columns * self.n_values).index_select(0, pairs[0]) + columns.index_select(0, pairs[1])

    def _entropy(self, cell: Tensor) -> Tensor:
        counts = torch.zeros(len(cell), self.n_values**2).scatter_add_(1, cell, torch.ones(cell.shape))
        return torch.special.entr(counts / cell.shape[1]).sum(1)
