"""log Z of a belief, in the two families of Rahme & Adams, section 3.2."""

import math

import torch
from torch import Tensor, nn

from zdeep.core.ensemble import Ensemble
from zdeep.nets.heads import BetaRange, Head
from zdeep.nets.inputs import Average
from zdeep.nets.level_heads import StateHead
from zdeep.nets.trunk import NetSettings
from zdeep.pomdp.beliefs import Beliefs
from zdeep.protocol.listing import distinct
from zdeep.protocol.problem import Problem


class MixtureHead(StateHead):
    """log Z(rho) = lse_k sum_s rho_s f_k(s). Convex in rho, as the true belief value is."""

    architecture = "mixture"
    problem: Beliefs

    def __init__(
        self,
        problem: Beliefs,
        ensemble: Ensemble,
        beta_range: BetaRange,
        settings: NetSettings,
        example: Tensor,
        encoder: nn.Module | None,
        components: int,
    ) -> None:
        self.components = components
        super().__init__(problem, ensemble, beta_range, settings, example, encoder)
        with torch.no_grad():
            self.trunk.last.weight[1:] *= 100  # equal components would get equal gradients, and stay equal

    @property
    def observed(self) -> Problem:
        return self.problem.hidden

    @property
    def n_offsets(self) -> int:
        return self.components

    def follow_inputs(self, state: Tensor, beta: Tensor, average: Average) -> None:
        super().follow_inputs(self.problem.split(state).states[:, 0], beta, average)

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        states, weights, _ = self.problem.split(state)
        states, betas = states.flatten(0, 1), beta[:, None].expand(weights.shape).flatten()
        inverse: Tensor | slice = slice(None)
        if self.beta_range is None and not torch.compiler.is_exporting():
            first, inverse = distinct(self.observed.keys(states))
            states, betas = states[first], betas[first]
        level, offsets = self.outputs(states, betas)
        f = level + offsets - math.log(self.components)
        return (weights[:, None] @ f[inverse].unflatten(0, (-1, self.problem.support))).logsumexp(2)


class ProductHead(Head):
    """log Z(rho) = sum_s rho_s f(s), the paper's product family, with a trained state head as f."""

    problem: Beliefs

    def __init__(self, points: Head, beliefs: Beliefs) -> None:
        super().__init__(beliefs, points.ensemble, points.beta_range)
        self.points = points
        self.register_buffer("dead_end", points.dead_end, persistent=False)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        states, weights, _ = self.problem.split(state)
        f = self.points.log_z(states.flatten(0, 1), beta.repeat_interleave(self.problem.support))
        return (weights * f.view_as(weights)).sum(1)
