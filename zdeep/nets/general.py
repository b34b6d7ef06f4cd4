"""The general recipe's network: log Z(s) and the policy, whose sum is log Z(s, a). It needs no `step`.

Shapes: B states, A actions. log Z is in float64, since over a long episode it outgrows what float32 can resolve.
"""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from zdeep.core.ensemble import Ensemble
from zdeep.nets.coding import Coder
from zdeep.nets.gates import Gates
from zdeep.nets.heads import CHUNK, ILLEGAL, BetaRange, TrainedHead, log_policy_of
from zdeep.nets.items import ItemLayers
from zdeep.nets.labels import LabelLayers
from zdeep.nets.layout import Layout
from zdeep.nets.stand_in import StandIn
from zdeep.nets.table import Table
from zdeep.nets.trunk import NetSettings, Trunk
from zdeep.protocol.devices import moved
from zdeep.protocol.preview import preview
from zdeep.protocol.problem import Problem

DEAD_END = -1e15


class GeneralHead(TrainedHead):
    """log Z(s) = stretch (level[count] + slope . inputs + preview + the trunk's output), unless `table` lists s.

    The learner measures `stretch`, `level`, `slope` and `unit`, which take no gradient.
    """

    architecture = "general"
    layout_type: Any = Layout
    code: Coder | None
    stretch: Tensor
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
        self.layout, self.view, self.counter = layout, layout.view, layout.counter
        super().__init__(problem, ensemble, beta_range, settings, example, encoder, code, looks_ahead)
        self.dead_end.fill_(DEAD_END)
        self.table = Table(problem.n_actions)
        self.register_buffer("level", torch.zeros(self.counter.size, dtype=torch.float64))
        self.register_buffer("slope", torch.zeros(self.plain_inputs(example).shape[1], dtype=torch.float64))
        self.register_buffer("unit", torch.ones(()))
        self.register_buffer("error_scale", torch.ones(()))
        self.register_buffer("stretch", torch.ones((), dtype=torch.float64))
        opens_alone = not (layout.masked or layout.own_features)
        previews = opens_alone and layout.completions is not None
        self.stand_in = StandIn(copy.deepcopy(self.trunk), self.counter.size) if previews else None

    def build(self, settings: NetSettings, example: Tensor) -> None:
        legal = torch.ones(len(example), self.problem.n_actions, dtype=torch.bool)
        n_features = self._inputs(example, torch.zeros(len(example)), legal).shape[1]
        layout, n_actions = self.layout, self.problem.n_actions
        self.trunk = Trunk([], n_features, n_actions, settings, Gates(layout, settings.width, n_actions))
        if self.code is not None and layout.labels is not None:
            self.trunk.items = LabelLayers(layout, settings.width)
        elif self.code is not None and layout.item_actions is not None:
            self.trunk.items = ItemLayers(layout, settings.width)

    def place(self, device: torch.device, halved: bool) -> None:
        super().place(device, halved)
        self.table.cpu()  # most queries of it are the grade's

    def with_table(self, table: Table) -> Self:
        """The same weights under another table."""
        twin = copy.copy(self)
        twin._modules = self._modules | {"table": table}
        return twin

    def counts(self, state: Tensor) -> Tensor:
        """The step counter at any number of states."""
        return torch.cat([self.counter(self.view(part)) for part in state.split(8 * CHUNK)])

    def level_at(self, count: Tensor) -> Tensor:
        return self.level.to(count.device)[count]

    def plain_inputs(self, state: Tensor) -> Tensor:
        """[B, P], what `slope` multiplies."""
        if self.code is None:
            return torch.zeros(state.shape[0], 0, device=state.device)
        return self.code.plain(self.view(state).to(self.device)).to(state.device).float()

    def along(self, slope: Tensor, state: Tensor) -> Tensor:
        """[B]: `plain_inputs` times a slope, in float64, without building them."""
        assert self.code is not None
        columns, values = moved(self.code.sparse_plain(self.view(state).to(self.device)), state.device)
        return (slope.to(state.device).expand(state.shape[0], -1).gather(1, columns) * values).sum(1)

    def beside_trunk(self, state: Tensor, beta: Tensor, count: Tensor) -> Tensor:
        """[B], the part of log Z that takes no gradient."""
        log_z = self.level_at(count)
        if len(self.slope) and (torch.compiler.is_exporting() or self.slope.any()):
            log_z = log_z + self.along(self.slope, state)
        if self.layout.completions is not None:
            log_z = log_z + self.preview(state, beta, count)
        baseline = self.problem.baseline(state, beta)
        return log_z if baseline is None else log_z + baseline

    @property
    def needed_stand_in(self) -> StandIn | None:
        """The stand-in, if the problem lacks the final reward that the head was trained with."""
        return None if self.problem.defines("final_reward") else self.stand_in

    def preview(self, state: Tensor, beta: Tensor, count: Tensor) -> Tensor:
        """[B], in nats."""
        assert self.layout.completions is not None
        if stand_in := self.needed_stand_in:
            return stand_in(*self.trunk_inputs(state, beta, self.problem.legal(state), count)).to(state.device)
        return beta * preview(self.problem, self.view, state, self.layout.origin, self.layout.completions)

    def evaluate(self, state: Tensor, beta: Tensor, legal: Tensor) -> tuple[Tensor, Tensor]:
        """log Z(s) [B], and the log policy [B, A], which is `ILLEGAL` where the action is."""
        count = self.counter(self.view(state))
        rest, logits = self._network(state, beta, legal, count)
        log_z = self.stretch * (self.beside_trunk(state, beta, count) + rest)
        logits = self._with_prior(logits, state)
        if len(self.table):
            log_z, logits = self.table(self.problem.keys(state), log_z, log_policy_of(logits, legal))
        return log_z, log_policy_of(logits, legal)

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B, 1 + A]: the two results of `evaluate`."""
        log_z, log_policy = self.evaluate(state, beta, self.problem.legal(state))
        return torch.cat([log_z[:, None], log_policy], dim=1)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.evaluate(state, beta, self.problem.legal(state))[0]

    def hidden(self, state: Tensor) -> Tensor:
        """[B, W], what the trunk's last layer reads."""
        read: list[Tensor] = []
        with self.trunk.last.register_forward_pre_hook(lambda _, inputs: read.append(inputs[0])):
            self.live_log_z(state, torch.full((len(state),), self.ensemble.beta))
        return torch.cat(read)

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        if self.looks_ahead:
            return super().action_log_z(state, beta, merge)
        legal = self.problem.legal(state)
        log_z, log_policy = self.evaluate(state, beta, legal)
        return (log_z[:, None] + log_policy).masked_fill(~legal, ILLEGAL)

    def _inputs(self, state: Tensor, beta: Tensor, legal: Tensor) -> Tensor:
        features = self.features(state if self.code is None else self.view(state), beta).to(self.device)
        masked = self.code is not None and self.layout.masked
        return torch.cat([features, legal.to(features)], dim=1) if masked else features

    def _outputs(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> Tensor:
        """[B, 1 + A], the trunk's."""
        chunk = self.trunk.items.chunk if self.trunk.items else CHUNK
        if not torch.compiler.is_exporting() and len(state) > chunk:
            return torch.cat(list(map(self._outputs, *(x.split(chunk) for x in (state, beta, legal, count)))))
        return self.trunk(*self.trunk_inputs(state, beta, legal, count)).to(state.device)

    def trunk_inputs(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> tuple[Tensor, ...]:
        others = (count, self.view(state), legal) if self.trunk.items else (count,)
        return self._inputs(state, beta, legal), *moved(others, self.device)

    def _network(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The trunk's part of log Z [B], and the logits [B, A]."""
        out = self._outputs(state, beta, legal, count)
        return self.unit * out[:, 0], self.unit.sqrt() * self.in_action_order(out[:, 1:], state)
