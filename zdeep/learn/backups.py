"""Backups: one step of the Bellman equation. Shapes are time first, [T, N]; `log_z_sa` is [T, N, A]."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.learn.collect import Rollout
from zdeep.learn.parts import Backup, Context, Network, Residuals, State, Targets
from zdeep.learn.sources import ListedSteps, Steps
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.sampling import summed, taken


@dataclass(frozen=True)
class StepResiduals(Residuals):
    """Of each step. `predicted` is the network's output in `column`, one of `width`."""

    column: Tensor
    width: int
    log_z_sa: Tensor  # as the backup believed it


@dataclass(frozen=True)
class StateResiduals(Residuals):
    """Of states that need not lie along episodes."""

    targets: Targets  # the backed-up values


def sampled_residual(network: Network, rollout: Rollout, log_z_sa: Tensor) -> StepResiduals:
    """beta r + mu + gamma log Z(s') - log Z(s, a), from the one s' that happened (Rahme & Adams, Eq. 22)."""
    problem, ensemble, action = network.problem, network.ensemble, rollout.action
    # Within an episode log Z(s') is in the next row. At its edge the network has to be asked.
    log_z_next, edge = summed(log_z_sa, problem.factors).roll(-1, 0), rollout.cut.clone()
    edge[-1] = True
    landed, beta = rollout.next_state[edge], rollout.beta[edge]
    final_log_z = beta * problem.final_reward(landed).float()
    log_z_next[edge] = torch.where(rollout.done[edge], final_log_z, network.log_z(landed, beta))
    x = zf.backup(log_z_next, rollout.reward, beta=rollout.beta, mu=ensemble.mu, gamma=ensemble.gamma)
    if (log_prior := problem.log_prior(rollout.state.flatten(0, 1))) is not None:
        x += taken(log_prior.reshape(log_z_sa.shape), action)
    predicted = taken(log_z_sa, action, problem.factors)
    return StepResiduals(predicted, x - predicted, action, problem.n_actions, log_z_sa)


def expected_residual(network: Network, rollout: Rollout, log_z_sa: Tensor) -> StepResiduals:
    """lse_a log Z(s, a) - log Z(s), through the model (Eqs. 4, 12 and 17; on beliefs, Eq. 16)."""
    predicted = network.log_z(rollout.state.flatten(0, 1), rollout.beta.flatten()).view_as(rollout.beta)
    return StepResiduals(predicted, log_z_sa.logsumexp(2) - predicted, torch.zeros_like(rollout.action), 1, log_z_sa)


class StepBackup(Backup):
    """The `residual` of each sampled step.

    With `clipped`, no log Z is believed to be above that of taking the best step yet seen for ever, which needs a
    discount. Where merely surviving pays, such an error would draw the policy to whatever it knows least.
    """

    def __init__(
        self, context: Context, residual: Callable[[Network, Rollout, Tensor], StepResiduals], clipped: bool = False
    ) -> None:
        super().__init__(context)
        self.residual, self.clipped = residual, clipped
        self.best_step = 0.0

    def residuals(self, sample: Steps, progress: float) -> StepResiduals:
        log_z_sa = self._below_ceiling(sample) if self.clipped else sample.log_z_sa
        return self.residual(self.network, sample.rollout, log_z_sa)

    def _below_ceiling(self, sample: Steps) -> Tensor:
        fresh, factors = sample.fresh, self.problem.factors
        best_step = float((fresh.beta * fresh.reward).max()) + self.ensemble.mu + math.log(self.problem.n_choices)
        self.best_step = max(self.best_step, best_step)
        self.network.ceiling = self.best_step / (1 - self.ensemble.gamma)
        excess = (summed(sample.log_z_sa, factors) - self.network.ceiling).clamp(min=0)
        return sample.log_z_sa - (excess[..., None, None] / len(factors) if factors else excess[..., None])

    def state_dict(self) -> State:
        return {"best_step": self.best_step}

    def load_state_dict(self, saved: State) -> None:
        self.best_step = saved["best_step"]


class ResidualGradient(Backup):
    """The backup through the model, with nothing frozen: the gradient goes through both sides (Baird, 1995).

    That is how Rahme & Adams, section 3.2, minimise their loss Delta.
    """

    def residuals(self, sample: ListedSteps, progress: float) -> StateResiduals:
        state = sample.state
        beta = torch.full((len(state),), self.ensemble.beta)
        predicted, backed_up = self.head.log_z(state, beta), self._backed_up(state, beta)
        targets = Targets(state, beta, backed_up, torch.ones_like(backed_up))
        return StateResiduals(predicted, backed_up[:, 0] - predicted, targets)

    def renew(self, predicted: Tensor, batch: Targets) -> Targets:
        return replace(batch, log_z=self._backed_up(batch.state, batch.beta))

    def _backed_up(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.head.log_z_sa(state, beta).logsumexp(1, keepdim=True)


def tried_log_z(network: Network, state: Tensor, beta: Tensor, tried: Tensor) -> Tensor:
    """beta r + mu + log Z(s') [B, A] of a deterministic problem where the mask `tried` is true, else `ILLEGAL`."""
    problem, (parent, action) = network.problem, tried.nonzero().T
    landed, reward = problem.step(state[parent], action, torch.default_generator)
    x = zf.backup(network.log_z(landed, beta[parent]), reward.float(), beta=beta[parent], mu=network.ensemble.mu)
    if (log_prior := problem.log_prior(state)) is not None:
        x += log_prior[parent, action]
    return torch.full(tried.shape, ILLEGAL).index_put_((parent, action), x)


def shared_error(found: Tensor, own: Tensor, tried: Tensor) -> Tensor:
    """[B], by how much the tried actions together exceed the network's `own` log Z(s, a)."""
    return found.logsumexp(1) - own.masked_fill(~tried, ILLEGAL).logsumexp(1)
