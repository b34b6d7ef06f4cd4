"""A second trunk, fitted to the preview when training ends. It serves a run that is opened without its `Env`."""

import torch
from torch import Tensor, nn

from zdeep.nets.trunk import Trunk


class StandIn(nn.Module):
    mean: Tensor  # [counts]
    unit: Tensor
    error: Tensor  # the root mean square by which it misses the preview

    def __init__(self, trunk: Trunk, n_counts: int) -> None:
        super().__init__()
        self.trunk = trunk.requires_grad_(False)
        self.register_buffer("mean", torch.zeros(n_counts, dtype=torch.float64))
        self.register_buffer("unit", torch.ones(()))
        self.register_buffer("error", torch.tensor(torch.inf))

    def forward(self, features: Tensor, count: Tensor, *state_and_legal: Tensor) -> Tensor:
        """[B]."""
        return self.mean[count] + self.unit * self.trunk(features, count, *state_and_legal)[:, 0]
