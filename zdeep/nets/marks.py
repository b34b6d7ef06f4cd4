"""Inputs for entries that are set once, but at no fixed step: the cells of a tiling, or each vertex's partner.

Shapes: B states of D entries, of which M are such marks.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.nets.layout import Layout
from zdeep.protocol.counter import FIRST_UNSET

NEAR = 48  # marks beside the front
FRONT_RANGE = 16.0  # of its input, from the first mark to the last


class Marks(nn.Module):
    """Which are set, if they have many values. With a front, also its place and the marks beside it."""

    entries: Tensor  # [M]
    origin: Tensor  # [M]
    near: Tensor  # places in the padded marks, when the front is at 0

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        assert layout.marked is not None
        self.many_valued, self.has_front = bool((layout.sizes[layout.marked] > 2).any()), layout.front is not None
        near = torch.arange(NEAR) + (NEAR + 1 if layout.front == FIRST_UNSET else 0)
        for name, tensor in {"entries": layout.marked, "origin": layout.origin[layout.marked], "near": near}.items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, state: Tensor, front: Tensor) -> Tensor:
        """[B, F]."""
        is_set = (state.index_select(1, self.entries) != self.origin).float()
        parts = [is_set if self.many_valued else is_set[:, :0]]
        if self.has_front:
            parts.append(functional.pad(is_set, (NEAR, NEAR + 1)).gather(1, front[:, None] + self.near))
            parts.append(FRONT_RANGE * (front[:, None] / len(self.entries) - 0.5))
        return torch.cat(parts, dim=1)
