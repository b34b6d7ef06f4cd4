"""The layers of the general and chance recipes' network. Shapes: B states, A actions."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.nets.coding import QUICKER
from zdeep.nets.items import SLOWER, ItemLayers
from zdeep.nets.labels import LabelLayers
from zdeep.nets.layout import Layout
from zdeep.nets.trunk import NetSettings

SHARED_GATES = 128  # in an episode of over `most_gates` steps


class GatedTrunk(nn.Module):
    """The step counter scales and shifts the first layer, and scales the last (Perez et al., 2018).

    Each count has a gate of its own. A long episode also has gates at a few knots, which are interpolated, so that a
    slow drift need not be learned at each step apart.
    No layer is normalised, since that would hide the size of a number.
    """

    def __init__(self, n_features: int, n_actions: int, layout: Layout, settings: NetSettings, coded: bool) -> None:
        super().__init__()
        width, self.residual = settings.width, settings.residual
        self.n_counts, self.period = layout.counter.size, layout.period
        self.n_gates = self.n_counts if self.n_counts <= layout.most_gates else SHARED_GATES
        self.gate_unit, self.gate_pace = QUICKER, layout.gate_pace
        self.first = nn.Linear(n_features, width)
        self.gates = nn.Parameter(torch.zeros((self.n_gates + self.period) * 3 * width))  # flat: for plain Adam
        self.n_knots = layout.knots
        if self.n_knots:
            self.knots = nn.Parameter(torch.zeros(self.n_knots * 3 * width))
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(settings.depth - 1))
        self.last = nn.Linear(width, 1 + n_actions)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        self.timetable = nn.Parameter(torch.zeros(self.n_counts * n_actions)) if layout.timetabled else None
        self.items = _shared_layers(layout, width) if coded else None

    def forward(self, features: Tensor, count: Tensor, *state_and_legal: Tensor) -> Tensor:
        """[B, 1 + A]. Only items and labels need the states and their masks."""
        if self.items is None:
            out = self.last(self._hidden(self.first(features), count))
        else:
            of_items, summed = self.items.read(count, *state_and_legal)
            hidden = self._hidden(SLOWER * self.first(features) + summed, count)
            out = self.items.answer(of_items, hidden, self.last(hidden))
        if self.timetable is None:
            return out
        return out + functional.pad(self.timetable.view(self.n_counts, -1).index_select(0, count), (1, 0))

    def _hidden(self, first: Tensor, count: Tensor) -> Tensor:
        gates = self.gates.view(self.n_gates + self.period, -1)
        gate = gates.index_select(0, count * self.n_gates // self.n_counts) if len(gates) > 1 else gates
        gate = self.gate_pace * gate
        if self.period > 1:
            gate = gate + gates.index_select(0, self.n_gates + count % self.period)
        gate = self.gate_unit * gate
        if self.n_knots:
            place = count[:, None] * ((self.n_knots - 1) / (self.n_counts - 1))
            nearness = (1 - (place - torch.arange(self.n_knots, device=count.device)).abs()).relu()
            gate = torch.addmm(gate, nearness, self.knots.view(self.n_knots, -1), alpha=QUICKER)
        scale, shift, last_scale = gate.chunk(3, dim=1)
        x = functional.silu(torch.addcmul(shift, first, 1 + scale))
        for layer in self.layers:
            x = x + functional.silu(layer(x)) if self.residual else functional.silu(layer(x))
        return torch.addcmul(x, x, last_scale)


def _shared_layers(layout: Layout, width: int) -> ItemLayers | LabelLayers | None:
    if layout.labels is not None:
        return LabelLayers(layout, width)
    return None if layout.item_actions is None else ItemLayers(layout, width)


class StandIn(nn.Module):
    """A second trunk, fitted to the preview when training ends. It serves a run that is opened without its `Env`."""

    mean: Tensor  # [counts]
    unit: Tensor
    error: Tensor  # the root mean square by which it misses the preview

    def __init__(self, trunk: GatedTrunk) -> None:
        super().__init__()
        self.trunk = trunk.requires_grad_(False)
        self.register_buffer("mean", torch.zeros(trunk.n_counts, dtype=torch.float64))
        self.register_buffer("unit", torch.ones(()))
        self.register_buffer("error", torch.tensor(torch.inf))

    def forward(self, features: Tensor, count: Tensor, *state_and_legal: Tensor) -> Tensor:
        """[B]."""
        return self.mean[count] + self.unit * self.trunk(features, count, *state_and_legal)[:, 0]
