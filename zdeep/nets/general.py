"""The general recipe's network: log Z(s) and the policy, whose sum is log Z(s, a). It needs no model to answer."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.core.ensemble import Ensemble
from zdeep.nets.coding import Coder, Layout, cursor_of
from zdeep.nets.heads import ILLEGAL, BetaRange, Head, TrainedHead
from zdeep.nets.trunk import NetSettings
from zdeep.protocol.problem import Problem

MAX_TABLE = 2**21  # numbers; a smaller space also gets a correction for each state and action
MAX_ROTATED_CURSORS = 300  # a longer table of gates is kept flat, which leaves it to plain Adam
QUICKER = 3.0  # a factor on parameters that are few, or in few batches
DEAD_END = -1e9


class GatedTrunk(nn.Module):
    """The cursor scales and shifts the first layer (Perez et al., 2018). No layer is normalised: that hides numbers."""

    def __init__(self, n_features: int, n_cursors: int, n_actions: int, settings: NetSettings) -> None:
        super().__init__()
        width, self.residual, self.n_cursors = settings.width, settings.residual, n_cursors
        self.first = nn.Linear(n_features, width)
        shape = (n_cursors, width) if n_cursors <= MAX_ROTATED_CURSORS else (n_cursors * width,)
        self.scale, self.shift = nn.Parameter(torch.zeros(shape)), nn.Parameter(torch.zeros(shape))
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(settings.depth - 1))
        self.last = nn.Linear(width, 1 + n_actions)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        self.gain = nn.Parameter(torch.zeros(2))  # the logs of the units of log Z and of the policy

    def forward(self, features: Tensor, cursor: Tensor) -> Tensor:
        scale, shift = (
            QUICKER * gate.view(self.n_cursors, -1).index_select(0, cursor) for gate in (self.scale, self.shift)
        )
        x = functional.silu(torch.addcmul(shift, self.first(features), 1 + scale))
        for layer in self.layers:
            x = x + functional.silu(layer(x)) if self.residual else functional.silu(layer(x))
        out, unit = self.last(x), (QUICKER * self.gain).exp()
        return torch.cat([out[:, :1] * unit[0], out[:, 1:] * unit[1]], dim=1)


class GeneralHead(TrainedHead):
    """`level`, a log Z for each cursor, and `table` take no gradient: the learner solves for them."""

    architecture = "gated"
    level: Tensor
    table: Tensor

    def __init__(
        self,
        problem: Problem,
        ensemble: Ensemble,
        beta_range: BetaRange,
        settings: NetSettings,
        example: Tensor,
        encoder: nn.Module | None,
        layout: Layout,
    ) -> None:
        self.layout = layout
        super().__init__(problem, ensemble, beta_range, settings, example, encoder)
        self.dead_end.fill_(DEAD_END)
        sizes, width = layout.sizes.tolist(), 1 + problem.n_actions
        states = math.prod(sizes) if math.prod(sizes) * width <= MAX_TABLE else 0
        self._strides = torch.tensor([math.prod(sizes[i + 1 :]) if states else 0 for i in range(len(sizes))])
        self.register_buffer("level", torch.zeros(layout.n_cursors))
        self.register_buffer("table", torch.zeros(states, width))

    def build(self, settings: NetSettings, example: Tensor) -> None:
        self.coder = None if self.encoder is not None or self.layout.own_features else Coder(self.layout)
        n_features = self._inputs(example, torch.zeros(len(example)), self.cursor(example)).shape[1]
        self.trunk = GatedTrunk(n_features, self.layout.n_cursors, self.problem.n_actions, settings)

    def cursor(self, state: Tensor) -> Tensor:
        layout = self.layout
        return cursor_of(state, layout.origin, layout.clock, layout.first_tick, layout.tick, layout.n_cursors)

    def table_row(self, state: Tensor) -> Tensor:
        return (state * self._strides).sum(1)

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B, 1 + A]: log Z(s), and the log policy, which is `ILLEGAL` where the action is."""
        out = self._outputs(state, beta)
        legal = self.problem.legal(state)
        log_policy = self._with_prior(out[:, 1:], state).masked_fill(~legal, ILLEGAL).log_softmax(1)
        return torch.cat([out[:, :1], log_policy.masked_fill(~legal, ILLEGAL)], dim=1)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self._outputs(state, beta)[:, 0]

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        out = self(state, beta)
        return out[:, :1] + out[:, 1:]

    def _inputs(self, state: Tensor, beta: Tensor, cursor: Tensor) -> Tensor:
        if self.coder is None:
            return self.features(state, beta).to(self.device)
        parts = [self.coder(state.to(self.device), cursor.to(self.device))]
        if self.layout.masked:
            parts.append(self.problem.legal(state).float().to(self.device))
        return torch.cat(parts, dim=1) if self.layout.masked else parts[0]

    def _outputs(self, state: Tensor, beta: Tensor) -> Tensor:
        cursor = self.cursor(state)
        out = self.trunk(self._inputs(state, beta, cursor), cursor.to(self.device)).cpu()
        log_z, logits = out[:, 0] + self.level[cursor], out[:, 1:]
        if (baseline := self.problem.baseline(state, beta)) is not None:
            log_z = log_z + baseline.float()
        if self.encoder is None and (order := self.problem.action_order(state)) is not None:
            logits = logits.gather(1, order)
        out = torch.cat([log_z[:, None], logits], dim=1)
        return out + self.table[self.table_row(state)] if len(self.table) else out


class GeneralStateHead(GeneralHead):
    """For head=state: log Z(s, a) comes from log Z(s) through the model, and so is exact for a step that ends."""

    action_log_z = Head.action_log_z
