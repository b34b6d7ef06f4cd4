"""Inputs for how the entries that move stand to the instance: a walker to its goal, or a cursor to some positions.

Shapes: B states of D entries, M pairs of those.
"""

import torch
from torch import Tensor, nn

from zdeep.nets.layout import Layout


class Offsets(nn.Module):
    """For each pair: which is larger, whether they are equal, and how far apart they are, also on a log scale."""

    pairs: Tensor  # [M, 2]
    sizes: Tensor  # [M]

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        assert layout.offsets is not None
        self.register_buffer("pairs", layout.offsets, persistent=False)
        self.register_buffer("sizes", layout.sizes[layout.offsets[:, 0]], persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        """[B, 5 M]."""
        offset = (state.index_select(1, self.pairs[:, 0]) - state.index_select(1, self.pairs[:, 1])).float()
        sign, near = offset.sign(), offset.abs().log1p() * (2 / self.sizes.log())
        return torch.cat([sign, 2.0 * (offset == 0), 4 * offset.abs() / self.sizes - 1, near - 1, sign * near], dim=1)
