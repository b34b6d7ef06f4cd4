"""Multi-step corrections: each residual, with the later ones that bear on it.

Shapes are time first, [T, N]; `log_z_sa` is [T, N, A]. A trace gives the truncated importance weights, times lambda,
by which each step takes on the next one's correction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.learn.backups import StepResiduals, sampled_residual
from zdeep.learn.collect import Rollout
from zdeep.learn.explore import regret_and_gap
from zdeep.learn.interpolate import mean_by_group
from zdeep.learn.parts import Network, Residuals
from zdeep.learn.sources import Steps
from zdeep.protocol.listing import distinct
from zdeep.protocol.sampling import taken

STRICTNESS = 0.5
Trace = Callable[[Network, Rollout, Tensor, float], Tensor]


def one_step(network: Network, sample: Any, residuals: Residuals, progress: float) -> Tensor:
    return residuals.delta


def action_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s): how likely the policy is to take the step's action, beside the behaviour that took it."""
    ratio = taken(log_z_sa.softmax(-1), rollout.action) / rollout.behaviour
    return decay * (ratio.prod(-1) if network.problem.factors else ratio).clamp(max=1.0)


def next_action_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s, a): the step's own action is given, so the weight is that of the next."""
    return action_trace(network, rollout, log_z_sa, decay).roll(-1, 0)


def lenient_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s, a), where beta may be so large that importance weights would cut nearly every trace.

    Where the policy is nearly greedy, the next action counts by its regret beside the mean one's. Any weight that
    ignores a step's outcome keeps the fixed point, since there each residual has mean 0 (Harutyunyan et al., 2016).
    """
    regret, gap = regret_and_gap(log_z_sa)
    greedy = log_z_sa.softmax(-1).amax(-1)
    lenient = greedy * taken(-STRICTNESS * regret / gap, rollout.action).exp()
    lenient = lenient.mean(-1) if network.problem.factors else lenient
    return next_action_trace(network, rollout, log_z_sa, decay).maximum(decay * lenient.roll(-1, 0))


def tilted_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s) under the averaged backup, which weighs each landing state by its Z and not by its chance alone."""
    tilt = sampled_residual(network, rollout, log_z_sa).delta.exp().clamp(max=1.0)
    return action_trace(network, rollout, log_z_sa, decay) * tilt


@dataclass(frozen=True)
class Sweeps:
    """Episodes that meet in a state share what they found beyond it.

    The log-sum-exp is redone in each pass, so news travels through actions that the policy still thinks poor, where a
    trace is cut. Each sample is used many times, which is biased if steps are random: there they stop at `until`.
    """

    passes: int
    decay: float
    power: float  # of the mean over the landing states of one action
    until: float  # a share of the run

    def changes(self, network: Network, rollout: Rollout, log_z_sa: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
        """For each step [T, N], given its sampled residual: the change of log Z(s), and that carried back from s'."""
        problem, steps = network.problem, rollout.action.numel()
        first, node = distinct(torch.cat([problem.keys(rollout.state), problem.keys(rollout.next_state)]).flatten())
        source, landed, nodes = node[:steps], node[steps:], len(first)
        visit = torch.zeros(nodes, dtype=torch.long).scatter_(0, source, torch.arange(steps))
        acted_in = torch.zeros(nodes).scatter_(0, source, 1.0)  # states only landed in have nothing to pass on
        known = log_z_sa.flatten(0, 1)[visit]
        by_action = mean_by_group(source * problem.n_actions + rollout.action.flatten(), known.numel(), self.power)
        carry = self.decay * network.ensemble.gamma * ~rollout.done.flatten()
        before, change = known.logsumexp(1), torch.zeros(nodes)
        for _ in range(self.passes):
            correction = by_action(torch.addcmul(delta.flatten(), carry, change.index_select(0, landed)))
            change = ((known + correction.view_as(known)).logsumexp(1) - before) * acted_in
        return change[source].view_as(delta), (carry * change[landed]).view_as(delta)


@dataclass(frozen=True)
class Retrace:
    """Corrections along each episode, or by `sweeps` while those last."""

    trace: Trace
    decay: float  # lambda
    power: float
    sweeps: Sweeps | None = None
    of_actions: bool = True  # the residuals are of log Z(s, a), and not of log Z(s)

    def __call__(self, network: Network, sample: Steps, residuals: StepResiduals, progress: float) -> Tensor:
        rollout, log_z_sa, delta = sample.rollout, residuals.log_z_sa, residuals.delta
        if not self.sweeps or progress > self.sweeps.until:
            carry = network.ensemble.gamma * self.trace(network, rollout, log_z_sa, self.decay) * ~rollout.cut
            return zf.retrace(delta, carry, self.power)
        if self.of_actions:
            _, carried_back = self.sweeps.changes(network, rollout, log_z_sa, delta)
            return delta + carried_back
        # Even with a model the passes see sampled steps only. Mixing the two would make loops that gain without end.
        sampled = sampled_residual(network, rollout, log_z_sa)
        change, _ = self.sweeps.changes(network, rollout, log_z_sa, sampled.delta)
        return delta + change
