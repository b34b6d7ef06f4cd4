"""The network of the general recipe in format 2. It answers as it did, and the present learner can train it on."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.nets.general import GeneralHead
from zdeep.nets.trunk import NetSettings
from zdeep.protocol.counter import Counter
from zdeep.protocol.view import View

MIN_NUMBER, MAX_WAVED = 16, 64
WINDOW, LONGEST_AGO = 32, 96
MAX_CORRECTIONS = 2**21
MAX_ROTATED_CURSORS = 300
QUICKER = 3.0


@dataclass(frozen=True)
class GatedLayout:
    """D entries a state, and C columns of code. A cursor is a value of the step counter."""

    length: int
    dead_ends: bool
    masked: bool
    own_features: bool
    sizes: Tensor  # [D], and 0 for a continuous entry
    origin: Tensor  # [D]
    clock: int
    first_tick: float
    tick: float
    n_cursors: int
    columns: Tensor  # [C, 4]: the entry, the values that give +1 and -1, and the cursor at which it is written, or -1
    mean: Tensor  # [D]
    spread: Tensor  # [D]

    goal = quadratic_in = completions = tried = None  # as `Layout` has them; these runs had none

    view = View()

    @property
    def counter(self) -> Counter:
        return Counter(self.clock, self.first_tick, self.tick, self.n_cursors, self.origin)


class _Coder(nn.Module):
    """States [B, D] as features: the code, faded by its age; its latest columns; and the numbers."""

    entry: Tensor
    plus: Tensor
    minus: Tensor
    ago: Tensor
    recent: Tensor
    numbers: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, layout: GatedLayout) -> None:
        super().__init__()
        entry, plus, minus, when = layout.columns.T
        written, cursors = when >= 0, torch.arange(layout.n_cursors)[:, None]
        latest = (written & (when <= cursors)).sum(1, keepdim=True) - 1
        widest = int(torch.bincount(entry[written], minlength=1).max())
        window = torch.arange(min(max(WINDOW, 2 * widest), int(written.sum())))
        numbers = ((layout.sizes == 0) | (layout.sizes > MIN_NUMBER)).nonzero()[:, 0]
        derived = {
            "entry": entry.contiguous(),
            "plus": plus.float(),
            "minus": minus.float(),
            "ago": (cursors - when).clamp(0, LONGEST_AGO) * written,
            "recent": (latest - window) % max(1, len(entry)),
            "numbers": numbers,
            "mean": layout.mean[numbers],
            "spread": layout.spread[numbers],
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)
        self.fade = nn.Parameter(-torch.arange(LONGEST_AGO + 1) / 48)  # a third of the log, so that it moves faster

    def forward(self, state: Tensor, cursor: Tensor) -> Tensor:
        x, rows = state.float(), (state.shape[0], -1)
        values = x.gather(1, self.entry.expand(rows))
        code = values.clone().eq_(self.plus).sub_(values.eq_(self.minus))  # in place, which spares three conversions
        fade = (3 * self.fade).exp().expand(rows).gather(1, self.ago.index_select(0, cursor))
        number = (x.index_select(1, self.numbers) - self.mean) / self.spread
        parts = [code * fade, code.gather(1, self.recent.index_select(0, cursor)), number]
        if len(self.numbers) <= MAX_WAVED:
            angle = torch.cat([number, 2 * number, 4 * number], dim=1)
            parts += [0.3 * angle.sin(), 0.3 * angle.cos()]
        return torch.cat(parts, dim=1)


class _Trunk(nn.Module):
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


class GatedHead(GeneralHead):
    """`corrections` has a row for each point of a small observation space. It is trained no further."""

    architecture = "gated"
    layout_type = GatedLayout
    layout: GatedLayout  # type: ignore[assignment]
    corrections: Tensor

    def build(self, settings: NetSettings, example: Tensor) -> None:
        layout, width = self.layout, 1 + self.problem.n_actions
        self.old_coder = None if self.encoder is not None or layout.own_features else _Coder(layout)
        n_features = self._old_inputs(example, torch.zeros(len(example)), self.counter(example)).shape[1]
        self.trunk = _Trunk(n_features, layout.n_cursors, self.problem.n_actions, settings)  # type: ignore[assignment]
        sizes = layout.sizes.tolist()
        states = math.prod(sizes) if math.prod(sizes) * width <= MAX_CORRECTIONS else 0
        self._strides = torch.tensor([math.prod(sizes[i + 1 :]) if states else 0 for i in range(len(sizes))])
        self.register_buffer("corrections", torch.zeros(states, width))

    def _old_inputs(self, state: Tensor, beta: Tensor, count: Tensor) -> Tensor:
        if self.old_coder is None:
            return self.features(state, beta).to(self.device)
        parts = [self.old_coder(state.to(self.device), count.to(self.device))]
        if self.layout.masked:
            parts.append(self.problem.legal(state).float().to(self.device))
        return torch.cat(parts, dim=1)

    def _network(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        out = self.trunk(self._old_inputs(state, beta, count), count.to(self.device)).cpu()
        out = torch.cat([out[:, :1], self.in_action_order(out[:, 1:], state)], dim=1)
        if len(self.corrections):
            out = out + self.corrections[(state * self._strides).sum(1)]
        return out[:, 0], out[:, 1:]
