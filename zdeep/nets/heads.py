"""What the trunk's outputs mean: log Z(s, a), log Z(s), or log Z of a belief.

Shapes: B states, A actions, K outcomes; `beta` is [B].
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from zdeep.core.ensemble import Ensemble
from zdeep.envs.base import Env, Outcomes
from zdeep.envs.beliefs import Beliefs
from zdeep.envs.listing import distinct
from zdeep.nets.trunk import NetSettings, Trunk

ILLEGAL = -1e30  # in place of -inf, whose log-sum-exp has NaN gradients
CHUNK = 1024  # rows whose activations stay in the processor's cache


def backup(log_z_next: Tensor, outcomes: Outcomes, beta: Tensor, ensemble: Ensemble) -> Tensor:
    """log Z(s, a) as the geometric (Rahme & Adams, Eq. 17) or arithmetic (Eq. 12) mean over landing states.

    Shapes: log_z_next [B, A, K] -> [B, A].
    """
    x = beta[:, None, None] * outcomes.reward.float() + ensemble.mu + ensemble.gamma * log_z_next
    if x.shape[2] == 1:
        return x[..., 0]
    prob = outcomes.prob.float()
    if ensemble.backup == "variational":
        return (prob * x.masked_fill(prob == 0, 0.0)).sum(2)
    return (prob.log() + x).masked_fill(prob == 0, ILLEGAL).logsumexp(2)


class Head(nn.Module, ABC):
    """`forward` gives the columns [B, W] that training regresses; `log_z` and `log_z_sa` are what others consume."""

    dead_end: Tensor

    def __init__(
        self,
        env: Env,
        ensemble: Ensemble,
        beta_range: tuple[float, float] | None,
        settings: NetSettings,
        example: Tensor,
    ) -> None:
        super().__init__()
        self.env, self.ensemble, self.beta_range = env, ensemble, beta_range
        self.repeats = False  # set by training once states are seen to repeat within a batch
        n_features = self.features(example, torch.zeros(len(example))).shape[1]
        self.trunk = Trunk(self.observed.raw_features(), n_features, self.n_offsets, settings)
        self.register_buffer("dead_end", torch.tensor(-30.0))  # stands in for the -inf of a state with no legal action

    @property
    def observed(self) -> Env:
        """The environment whose states the trunk sees."""
        return self.env

    @property
    def n_offsets(self) -> int:
        return 0

    def features(self, state: Tensor, beta: Tensor) -> Tensor:
        features = self.observed.features(state).float()
        if self.beta_range is None:
            return features
        low, high = self.beta_range
        return torch.cat([features, 3 * (2 * beta[:, None] - low - high) / (high - low)], dim=1)

    def outputs(self, state: Tensor, beta: Tensor) -> tuple[Tensor, Tensor]:
        """The level [B, 1], with the environment's baseline, and the offsets."""
        out = self.trunk(self.features(state, beta))
        baseline = self.observed.baseline(state, beta)
        return out[:, :1] if baseline is None else out[:, :1] + baseline[:, None].float(), out[:, 1:]

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B], with the boundary condition at terminal states."""
        return self._each_once(self._bounded_log_z, state, beta)

    def log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B, A], `ILLEGAL` where the action is."""
        return self._each_once(self._log_z_sa, state, beta)

    def true_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        """As users get it: -inf at a dead end, where training has a finite stand-in."""
        return self.log_z(state, beta).masked_fill(
            ~self.env.legal(state).any(1) & ~self.env.terminal(state), -torch.inf
        )

    def policy(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B, A], all zeros where no action is legal."""
        log_z_sa = self.log_z_sa(state, beta)
        return log_z_sa.softmax(1) * (log_z_sa > ILLEGAL)

    def _bounded_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        log_z = torch.where(self.env.legal(state).any(1), self._log_z(state, beta), self.dead_end)
        return torch.where(self.env.terminal(state), beta * self.env.final_reward(state).float(), log_z)

    @abstractmethod
    def _log_z(self, state: Tensor, beta: Tensor) -> Tensor: ...

    @abstractmethod
    def _log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor: ...

    def _each_once(self, function: Callable[[Tensor, Tensor], Tensor], state: Tensor, beta: Tensor) -> Tensor:
        if torch.compiler.is_exporting() or len(state) <= 128:
            return function(state, beta)
        inverse = None
        if self.repeats and self.beta_range is None and not beta.requires_grad:
            first, inverse = distinct(self.env.keys(state))
            state, beta = state[first], beta[first]
        result = torch.cat([function(*chunk) for chunk in zip(state.split(CHUNK), beta.split(CHUNK), strict=True)])
        return result if inverse is None else result[inverse]


class StateActionHead(Head):
    """log Z(s, a) = level + advantage. Needs no model."""

    @property
    def n_offsets(self) -> int:
        return self.env.n_actions

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        level, advantage = self.outputs(state, beta)
        if (order := self.env.action_order(state)) is not None:
            advantage = advantage.gather(1, order)
        log_z_sa = level + (advantage - advantage.mean(1, keepdim=True))
        log_prior = self.env.log_prior(state)
        return log_z_sa if log_prior is None else log_z_sa + log_prior.float()

    def _log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self._log_z_sa(state, beta).logsumexp(1)

    def _log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        return self(state, beta).masked_fill(~self.env.legal(state), ILLEGAL)


class StateHead(Head):
    """log Z(s) from the network, and log Z(s, a) from it by one backup through the model."""

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.outputs(state, beta)[0]

    def _log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self(state, beta)[:, 0]

    def _log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        outcomes, legal = self.env.outcomes(state), self.env.legal(state)
        real = legal[..., None] & (outcomes.prob > 0)
        betas = beta[:, None, None].expand(real.shape)
        if torch.compiler.is_exporting():  # shapes must not depend on the data
            landed = torch.where(real[..., None], outcomes.next_state, state[:, None, None])
            log_z_next = self.log_z(landed.flatten(0, 2), betas.flatten()).reshape(real.shape)
        else:
            log_z_next = torch.zeros(real.shape).masked_scatter(
                real, self.log_z(outcomes.next_state[real], betas[real])
            )
        log_z_sa = backup(log_z_next, outcomes, beta, self.ensemble)
        if (log_prior := self.env.log_prior(state)) is not None:
            log_z_sa = log_z_sa + log_prior.float()
        return log_z_sa.masked_fill(~legal, ILLEGAL)


class MixtureHead(StateHead):
    """log Z(rho) = lse_k sum_s rho_s f_k(s). Convex in rho, as the true belief value is."""

    env: Beliefs

    def __init__(
        self,
        env: Beliefs,
        ensemble: Ensemble,
        beta_range: tuple[float, float] | None,
        settings: NetSettings,
        example: Tensor,
        components: int,
    ) -> None:
        self.components = components
        super().__init__(env, ensemble, beta_range, settings, example)
        with torch.no_grad():
            self.trunk.last.weight[1:] *= 100  # equal components would get equal gradients, and stay equal

    def over(self, beliefs: Beliefs) -> "MixtureHead":
        """The same network, for beliefs of another support."""
        twin = copy.copy(self)
        twin.env = beliefs
        return twin

    @property
    def observed(self) -> Env:
        return self.env.env

    @property
    def n_offsets(self) -> int:
        return self.components

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        states, weights = self.env.split(state)
        states, betas = states.flatten(0, 1), beta[:, None].expand(weights.shape).flatten()
        inverse: Tensor | slice = slice(None)
        if self.beta_range is None and not beta.requires_grad and not torch.compiler.is_exporting():
            first, inverse = distinct(self.observed.keys(states))
            states, betas = states[first], betas[first]
        level, offsets = self.outputs(states, betas)
        f = level + offsets - math.log(self.components)
        return (weights[:, None] @ f[inverse].unflatten(0, (-1, self.env.support))).logsumexp(2)


class ProductHead(StateHead):
    """log Z(rho) = sum_s rho_s f(s), the paper's product family, with a trained state head as f."""

    env: Beliefs

    def __init__(self, points: Head, beliefs: Beliefs) -> None:
        nn.Module.__init__(self)
        self.points, self.env, self.ensemble, self.beta_range = points, beliefs, points.ensemble, points.beta_range
        self.repeats, self.dead_end = False, points.dead_end

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        states, weights = self.env.split(state)
        f = self.points.log_z(states.flatten(0, 1), beta.repeat_interleave(self.env.support))
        return (weights * f.view_as(weights)).sum(1, keepdim=True)


class SumHead(Head):
    """Z = sum_i w_i Z_i over trained heads, which solves the problem whose final Z is that same sum."""

    log_weights: Tensor

    def __init__(self, parts: list[Head], log_weights: Tensor, env: Env) -> None:
        nn.Module.__init__(self)
        self.parts, self.env, self.ensemble, self.beta_range = nn.ModuleList(parts), env, parts[0].ensemble, None
        self.repeats, self.dead_end = False, parts[0].dead_end
        self.register_buffer("log_weights", log_weights)

    def _log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self._mix([part._log_z(state, beta) for part in self.parts])  # type: ignore[operator]

    def _log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        return self._mix([part._log_z_sa(state, beta) for part in self.parts])  # type: ignore[operator]

    def _mix(self, parts: list[Tensor]) -> Tensor:
        return (torch.stack(parts, dim=-1) + self.log_weights).logsumexp(-1)
