"""The general recipe's network: log Z(s) and the policy, whose sum is log Z(s, a). It needs no model to answer.

Shapes: B states, A actions. log Z is in float64, since over a long episode it outgrows what float32 can resolve.
"""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.core.ensemble import Ensemble
from zdeep.nets.coding import QUICKER, Coder
from zdeep.nets.heads import ILLEGAL, BetaRange, TrainedHead, log_policy_of
from zdeep.nets.items import SLOWER, ItemLayers
from zdeep.nets.labels import LabelLayers
from zdeep.nets.layout import MOST_GATES, Layout
from zdeep.nets.table import Table
from zdeep.nets.trunk import NetSettings
from zdeep.protocol.devices import moved
from zdeep.protocol.preview import preview
from zdeep.protocol.problem import Problem

SHARED_GATES = 128  # in an episode of over MOST_GATES steps
DEAD_END = -1e15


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
        self.n_gates = self.n_counts if self.n_counts <= MOST_GATES else SHARED_GATES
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


class GeneralHead(TrainedHead):
    """log Z(s) = level[count] + slope . inputs + the trunk's output, unless `table` lists s.

    The learner measures `level`, `slope` and `unit`, which take no gradient.
    """

    architecture = "general"
    layout_type: Any = Layout
    trunk: GatedTrunk
    code: Coder | None
    level: Tensor
    slope: Tensor
    unit: Tensor  # nats, of the trunk's output. Were it learned, the output's noise could feed on itself
    error_scale: Tensor  # the nats by which training's targets differ from the network: from 1 to `unit`

    def __init__(
        self,
        problem: Problem,
        ensemble: Ensemble,
        beta_range: BetaRange,
        settings: NetSettings,
        example: Tensor,
        encoder: nn.Module | None,
        code: Coder | None,
        looks_ahead: bool,
        layout: Layout,
    ) -> None:
        self.layout, self.counter = layout, layout.counter
        super().__init__(problem, ensemble, beta_range, settings, example, encoder, code, looks_ahead)
        self.dead_end.fill_(DEAD_END)
        self.table = Table(problem.n_actions)
        self.register_buffer("level", torch.zeros(self.counter.size, dtype=torch.float64))
        self.register_buffer("slope", torch.zeros(self.plain_inputs(example).shape[1], dtype=torch.float64))
        self.register_buffer("unit", torch.ones(()))
        self.register_buffer("error_scale", torch.ones(()))

    def build(self, settings: NetSettings, example: Tensor) -> None:
        legal = torch.ones(len(example), self.problem.n_actions, dtype=torch.bool)
        n_features = self._inputs(example, torch.zeros(len(example)), legal).shape[1]
        self.trunk = GatedTrunk(n_features, self.problem.n_actions, self.layout, settings, self.code is not None)

    def place(self, device: torch.device, halved: bool) -> None:
        super().place(device, halved)
        self.table.cpu()  # most queries of it are the grade's

    def with_table(self, table: Table) -> Self:
        """The same weights under another table."""
        twin = copy.copy(self)
        twin._modules = self._modules | {"table": table}
        return twin

    def level_at(self, count: Tensor) -> Tensor:
        return self.level.to(count.device)[count]

    def plain_inputs(self, state: Tensor) -> Tensor:
        """[B, P], what `slope` multiplies."""
        if self.code is None:
            return torch.zeros(state.shape[0], 0, device=state.device)
        return self.code.plain(state.to(self.device)).to(state.device).float()

    def along(self, slope: Tensor, state: Tensor) -> Tensor:
        """[B]: `plain_inputs` times a slope, in float64, without building them."""
        assert self.code is not None
        columns, values = moved(self.code.sparse_plain(state.to(self.device)), state.device)
        return (slope.to(state.device).expand(state.shape[0], -1).gather(1, columns) * values).sum(1)

    def beside_trunk(self, state: Tensor, beta: Tensor, count: Tensor) -> Tensor:
        """[B], the part of log Z that takes no gradient."""
        log_z = self.level_at(count)
        if len(self.slope) and (torch.compiler.is_exporting() or self.slope.any()):
            log_z = log_z + self.along(self.slope, state)
        if self.layout.completions is not None:
            log_z = log_z + beta * preview(self.problem, state, self.layout.origin, self.layout.completions)
        baseline = self.problem.baseline(state, beta)
        return log_z if baseline is None else log_z + baseline

    def evaluate(self, state: Tensor, beta: Tensor, legal: Tensor) -> tuple[Tensor, Tensor]:
        """log Z(s) [B], and the log policy [B, A], which is `ILLEGAL` where the action is."""
        count = self.counter(state)
        rest, logits = self._network(state, beta, legal, count)
        log_z, logits = self.beside_trunk(state, beta, count) + rest, self._with_prior(logits, state)
        if len(self.table):
            log_z, logits = self.table(self.problem.keys(state), log_z, log_policy_of(logits, legal))
        return log_z, log_policy_of(logits, legal)

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B, 1 + A]: the two results of `evaluate`."""
        log_z, log_policy = self.evaluate(state, beta, self.problem.legal(state))
        return torch.cat([log_z[:, None], log_policy], dim=1)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.evaluate(state, beta, self.problem.legal(state))[0]

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        if self.looks_ahead:
            return super().action_log_z(state, beta, merge)
        legal = self.problem.legal(state)
        log_z, log_policy = self.evaluate(state, beta, legal)
        return (log_z[:, None] + log_policy).masked_fill(~legal, ILLEGAL)

    def _inputs(self, state: Tensor, beta: Tensor, legal: Tensor) -> Tensor:
        features = self.features(state, beta).to(self.device)
        masked = self.code is not None and self.layout.masked
        return torch.cat([features, legal.to(features)], dim=1) if masked else features

    def _outputs(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> Tensor:
        """[B, 1 + A], the trunk's."""
        items = self.trunk.items
        if items and not torch.compiler.is_exporting() and len(state) > items.chunk:
            return torch.cat(list(map(self._outputs, *(x.split(items.chunk) for x in (state, beta, legal, count)))))
        others = (count, state, legal) if items else (count,)
        return self.trunk(self._inputs(state, beta, legal), *moved(others, self.device)).to(state.device)

    def _network(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The trunk's part of log Z [B], and the logits [B, A]."""
        out = self._outputs(state, beta, legal, count)
        return self.unit * out[:, 0], self.unit.sqrt() * self.in_action_order(out[:, 1:], state)
