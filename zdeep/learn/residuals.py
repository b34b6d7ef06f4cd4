"""One-step residuals of the Bellman equation. Shapes are time first, [T, N]; `log_z_sa` is [T, N, A]."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.protocol.sampling import summed, taken


class Residuals(NamedTuple):
    """For each step: the network's output in `column`, one of `width`, and its one-step log residual."""

    column: Tensor
    width: int
    predicted: Tensor
    delta: Tensor


Residual = Callable[[Network, Rollout, Tensor], Residuals]


def sampled_residual(network: Network, rollout: Rollout, log_z_sa: Tensor) -> Residuals:
    """beta r + mu + gamma log Z(s') - log Z(s, a), from the one s' that happened (Rahme & Adams, Eq. 22)."""
    problem, ensemble, action = network.problem, network.ensemble, rollout.action
    # Within an episode log Z(s') is in the next row. At its edge the network has to be asked.
    log_z_next, edge = summed(log_z_sa, problem.factors).roll(-1, 0), rollout.cut.clone()
    edge[-1] = True
    landed, beta = rollout.next_state[edge], rollout.beta[edge]
    final_log_z = beta * problem.final_reward(landed).float()
    log_z_next[edge] = torch.where(rollout.done[edge], final_log_z, network.log_z(landed, beta))
    x = rollout.beta * rollout.reward + ensemble.mu + ensemble.gamma * log_z_next
    if (log_prior := problem.log_prior(rollout.state.flatten(0, 1))) is not None:
        x += taken(log_prior.reshape(log_z_sa.shape), action)
    predicted = taken(log_z_sa, action, problem.factors)
    return Residuals(rollout.action, problem.n_actions, predicted, x - predicted)


def expected_residual(network: Network, rollout: Rollout, log_z_sa: Tensor) -> Residuals:
    """lse_a log Z(s, a) - log Z(s), through the model (Eqs. 4, 12 and 17; on beliefs, Eq. 16)."""
    predicted = network.log_z(rollout.state.flatten(0, 1), rollout.beta.flatten()).view_as(rollout.beta)
    return Residuals(torch.zeros_like(rollout.action), 1, predicted, log_z_sa.logsumexp(2) - predicted)
