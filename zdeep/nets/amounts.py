"""Inputs for choices that may be amounts, such as a height or the number to order. Shapes: B states of D entries."""

import torch
from torch import Tensor, nn

from zdeep.nets.layout import Layout

AMOUNT_RANGE = 4.0  # of an input, from the least value to the greatest
UNCODED = 0.3  # a factor on the older entries, which are many and do not fade


class Amounts(nn.Module):
    """Written entries as numbers: their sum, the latest of them, and all those that are not shown as categories."""

    entries: Tensor
    uncoded: Tensor
    recent: Tensor  # [counts, R], entries
    origin: Tensor  # [D]
    middle: Tensor  # [D]
    unit: Tensor  # [D]

    def __init__(self, layout: Layout, recent: Tensor) -> None:
        super().__init__()
        assert layout.ordinal is not None
        derived = {
            "entries": layout.ordinal,
            "uncoded": layout.ordinal[~layout.one_hot[layout.ordinal]],
            "recent": recent,
            "origin": layout.origin,
            "middle": layout.sizes / 2,
            "unit": AMOUNT_RANGE / layout.sizes.clamp(min=1),
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, state: Tensor, count: Tensor) -> Tensor:
        """[B, F]."""
        amount = self._centred(state)
        latest = amount.gather(1, self.recent.index_select(0, count))
        return torch.cat([self._total(amount), latest, UNCODED * amount.index_select(1, self.uncoded)], dim=1)

    def total(self, state: Tensor) -> Tensor:
        """[B, 1]."""
        return self._total(self._centred(state))

    def _total(self, amount: Tensor) -> Tensor:
        return amount.index_select(1, self.entries).sum(1, keepdim=True) / len(self.entries) ** 0.5

    def _centred(self, state: Tensor) -> Tensor:
        return (state - self.middle) * self.unit * (state != self.origin)
