"""The heads that need no layout: log Z(s, a) or log Z(s), as a level and offsets from it.

Shapes: B states, A actions; `beta` is [B].
"""

import torch
from torch import Tensor

from zdeep.nets.heads import ILLEGAL, TrainedHead
from zdeep.nets.inputs import Average
from zdeep.nets.trunk import NetSettings, Trunk
from zdeep.protocol.sampling import by_factor, summed


class LevelHead(TrainedHead):
    """A level, in units that follow the targets, and `n_offsets` more outputs."""

    @property
    def n_offsets(self) -> int:
        return 0

    def build(self, settings: NetSettings, example: Tensor) -> None:
        n_features = self.features(example, torch.zeros(len(example))).shape[1]
        raw = self.observed.raw_features() if self.encoder is None else []
        self.trunk = Trunk(raw, n_features, self.n_offsets, settings)

    def place(self, device: torch.device, halved: bool) -> None:
        super().place(device, halved)
        self.trunk.halved = halved

    def outputs(self, state: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
        """The level [B, 1], with the environment's baseline, and the offsets."""
        out = self.trunk(self.features(state, beta)).to(state.device)
        baseline = self.observed.baseline(state, beta)
        level = out[:, :1] if baseline is None else out[:, :1] + baseline[:, None].float()
        return level, out[:, 1:]

    def follow_targets(self, state: Tensor, beta: Tensor, log_z: Tensor, average: Average) -> None:
        """Move the trunk's output units towards those of the targets `log_z` [B]."""
        baseline = self.problem.baseline(state, beta)
        self.trunk.rescale(log_z if baseline is None else log_z - baseline, average)

    def follow_inputs(self, state: Tensor, beta: Tensor, average: Average) -> None:
        """Take these states into the scaling of raw measurements."""
        if self.trunk.inputs.scalers:
            self.trunk.inputs.observe(self.features(state, beta).to(self.device), average)


class StateActionHead(LevelHead):
    """log Z(s, a) = level + advantage. Needs no model."""

    @property
    def n_offsets(self) -> int:
        return self.problem.n_actions

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        level, advantage = self.outputs(state, beta)
        advantage = self.in_action_order(advantage, state)
        return self._with_prior(level + (advantage - advantage.mean(1, keepdim=True)), state)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.action_log_z(state, beta).logsumexp(1)

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        return self(state, beta).masked_fill(~self.problem.legal(state), ILLEGAL)


class FactoredHead(StateActionHead):
    """log Z(s, a) is a sum of one term for each dimension of the action, [B, dimensions, values].

    `forward` gives the terms in one row. The dimensions share the level equally.
    """

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        level, advantage = self.outputs(state, beta)
        factors = self.problem.factors
        advantage, real = by_factor(advantage, factors), torch.arange(max(factors)) < torch.tensor(factors)[:, None]
        centre = (advantage * real).sum(2, keepdim=True) / real.sum(1, keepdim=True)
        return level / len(factors) + (advantage - centre).flatten(1)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return summed(self.action_log_z(state, beta), self.problem.factors)

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        return by_factor(super().action_log_z(state, beta), self.problem.factors)


class StateHead(LevelHead):
    """log Z(s) from the network, and log Z(s, a) from it by one backup through the model."""

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.outputs(state, beta)[0]

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self(state, beta)[:, 0]
