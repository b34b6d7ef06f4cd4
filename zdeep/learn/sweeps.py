"""Graph backup (Jiang et al., 2022): the one-step rule, applied again and again to a round's sampled steps."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from zdeep.learn.means import Mean
from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.learn.residuals import Residuals, sampled_residual
from zdeep.protocol.listing import distinct


@dataclass(frozen=True)
class Sweeps:
    """Episodes that meet in a state share what they found beyond it.

    The log-sum-exp is redone in each pass, so news travels through actions that the policy still thinks poor, where a
    trace is cut. Each sample is used many times, which is biased if steps are random: there they stop at `until`.
    """

    passes: int
    decay: float
    mean: Mean  # over the landing states of one action
    until: float  # a share of the run

    def changes(self, network: Network, rollout: Rollout, log_z_sa: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
        """For each step [T, N], given its sampled residual: the change of log Z(s), and that carried back from s'."""
        problem, steps = network.problem, rollout.action.numel()
        first, node = distinct(torch.cat([problem.keys(rollout.state), problem.keys(rollout.next_state)]).flatten())
        source, landed, nodes = node[:steps], node[steps:], len(first)
        visit = torch.zeros(nodes, dtype=torch.long).scatter_(0, source, torch.arange(steps))
        acted_in = torch.zeros(nodes).scatter_(0, source, 1.0)  # states only landed in have nothing to pass on
        known = log_z_sa.flatten(0, 1)[visit]
        by_action = self.mean.by_group(source * problem.n_actions + rollout.action.flatten(), known.numel())
        carry = self.decay * network.ensemble.gamma * ~rollout.done.flatten()
        before, change = known.logsumexp(1), torch.zeros(nodes)
        for _ in range(self.passes):
            correction = by_action(torch.addcmul(delta.flatten(), carry, change.index_select(0, landed)))
            change = ((known + correction.view_as(known)).logsumexp(1) - before) * acted_in
        return change[source].view_as(delta), (carry * change[landed]).view_as(delta)


Swept = Callable[[Sweeps, Network, Rollout, Tensor, Residuals], Tensor]


def swept_actions(sweeps: Sweeps, network: Network, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals) -> Tensor:
    """Each step's correction of log Z(s, a)."""
    _, carried_back = sweeps.changes(network, rollout, log_z_sa, residuals.delta)
    return residuals.delta + carried_back


def swept_states(sweeps: Sweeps, network: Network, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals) -> Tensor:
    """Each step's correction of log Z(s).

    Even with a model the passes see sampled steps only. Mixing the two would make loops that gain without end.
    """
    change, _ = sweeps.changes(network, rollout, log_z_sa, sampled_residual(network, rollout, log_z_sa).delta)
    return residuals.delta + change
