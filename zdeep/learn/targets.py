"""What the network should have said. Shapes are time first, [T, N]; `log_z_sa` is [T, N, A]."""

from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.learn.algorithm import Algorithm
from zdeep.learn.leads import regret_and_lead
from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.learn.residuals import Residuals
from zdeep.protocol.listing import distinct


class Targets(NamedTuple):
    """A regression problem: U states, and for each of the head's W columns a target and a weight."""

    state: Tensor  # [U, D]
    beta: Tensor  # [U]
    log_z: Tensor  # [U, W]
    weight: Tensor  # [U, W]


def corrections(
    algorithm: Algorithm, network: Network, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals, progress: float
) -> Tensor:
    """Each step's residual with the later ones that bear on it: over the graph of all steps, or along its episode."""
    rule, sweeps = algorithm.rule, algorithm.sweeps
    if sweeps and progress <= sweeps.until:
        return rule.swept(sweeps, network, rollout, log_z_sa, residuals)
    carry = network.ensemble.gamma * rule.trace(network, rollout, log_z_sa, algorithm.decay) * ~rollout.cut
    return rule.mean.trace(residuals.delta, carry)


def pool(
    algorithm: Algorithm,
    network: Network,
    rollout: Rollout,
    log_z_sa: Tensor,
    residuals: Residuals,
    correction: Tensor,
    progress: float,
) -> Targets:
    """Merge the visits to each state into one row, whose target is a step of Z-learning towards their mean.

    The mean is all that either loss reads of the visits.
    """
    state, beta, mean = rollout.state.flatten(0, 1), rollout.beta.flatten(), algorithm.rule.mean
    first = row = torch.arange(len(state))
    if algorithm.merge_states:
        first, row = distinct(network.problem.keys(state))
        state, beta = state[first], beta[first]
    entry, size = row * residuals.width + residuals.column.flatten(), len(state) * residuals.width
    predicted = torch.zeros(size).scatter_(0, entry, residuals.predicted.flatten())
    step = mean.step(mean.by_group(entry, size)(correction.flatten()), algorithm.step_size(progress))
    visits = torch.bincount(entry, minlength=size)
    weight = visits if algorithm.count_visits else visits.clamp(max=1)
    if algorithm.relative_errors:
        weight = weight.view(len(state), -1) * _closeness(log_z_sa.flatten(0, 1)[first])[:, None]
    weight = weight * len(state) / weight.sum()
    return Targets(state, beta, (predicted + step).view(len(state), -1), weight.view(len(state), -1))


def _closeness(log_z_sa: Tensor) -> Tensor:
    """[U], larger where the best action leads by little, so that a small error would change the policy."""
    lead = regret_and_lead(log_z_sa)[1][:, 0]
    return 1 / (lead + lead.median())
