"""What the step counter does to a trunk. Shapes: B states, A actions, W hidden units."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.nets.coding import QUICKER
from zdeep.nets.layout import Layout

SHARED_GATES = 128  # in an episode of over `most_gates` steps


class Gates(nn.Module):
    """The count scales and shifts the first layer, and scales the last (Perez et al., 2018).

    Each count has a gate of its own. A long episode also has gates at a few knots, which are interpolated, so that a
    slow drift need not be learned at each step apart.
    """

    def __init__(self, layout: Layout, width: int, n_actions: int) -> None:
        super().__init__()
        self.n_counts, self.period, self.n_knots = layout.counter.size, layout.period, layout.knots
        self.n_gates = self.n_counts if self.n_counts <= layout.most_gates else SHARED_GATES
        self.unit, self.pace = QUICKER, layout.gate_pace
        self.own = nn.Parameter(torch.zeros((self.n_gates + self.period) * 3 * width))  # flat: for plain Adam
        self.knots = nn.Parameter(torch.zeros(self.n_knots * 3 * width)) if self.n_knots else None
        self.timetable = nn.Parameter(torch.zeros(self.n_counts * n_actions)) if layout.timetabled else None

    def forward(self, count: Tensor) -> tuple[Tensor, ...]:
        """[B, W] each, and 0 at first: the first layer's scale and shift, and the last one's scale."""
        gates = self.own.view(self.n_gates + self.period, -1)
        gate = gates.index_select(0, count * self.n_gates // self.n_counts) if len(gates) > 1 else gates
        gate = self.pace * gate
        if self.period > 1:
            gate = gate + gates.index_select(0, self.n_gates + count % self.period)
        gate = self.unit * gate
        if self.knots is not None:
            place = count[:, None] * ((self.n_knots - 1) / (self.n_counts - 1))
            nearness = (1 - (place - torch.arange(self.n_knots, device=count.device)).abs()).relu()
            gate = torch.addmm(gate, nearness, self.knots.view(self.n_knots, -1), alpha=QUICKER)
        return gate.chunk(3, dim=1)

    def with_timetable(self, out: Tensor, count: Tensor) -> Tensor:
        """A trunk's outputs [B, 1 + A], with any logits that each count has to itself."""
        if self.timetable is None:
            return out
        return out + functional.pad(self.timetable.view(self.n_counts, -1).index_select(0, count), (1, 0))
