"""From the graph of some beams to targets for log Z(s) and the policy, and their loss. Shapes: N states, A actions."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from zdeep import functional as zf
from zdeep.core.beam_kernels import logsumexp_by
from zdeep.core.limits import MOST_TRIED
from zdeep.learn.beam_source import BeamSample
from zdeep.learn.beam_trace import LARGEST_ERROR
from zdeep.learn.parts import Network, Residuals, Targets
from zdeep.learn.regress import Loss
from zdeep.nets.heads import ILLEGAL

RAREST = -100.0  # of a log policy
RARE_WEIGHT = 0.01  # of the errors in a log policy, which keeps log Z(s, a) right for actions that are seldom taken
POLICY_WEIGHT = 2.0


def beam_targets(
    network: Network, sample: BeamSample, residuals: Residuals, corrections: Tensor, progress: float
) -> Targets:
    """The graph's states, with -inf for a doomed one, and then the examples.

    `extra` has the log policy among the tried actions, and the log of how many actions each of those stands for. To
    hold the others where they are would slow the learning, the more so the more actions there are.
    """
    held, tried, examples = sample.graph.held, sample.graph.tried, sample.examples
    change, of_steps = np.split(corrections.numpy(), [len(held.beam)])
    found = tried.gain + tried.log_z + of_steps - tried.log_chance
    total, hopeful = logsumexp_by(found, tried.parent, len(change))[tried.parent], np.isfinite(change)[tried.parent]
    log_policy, stands_for = np.full_like(held.log_policy, RAREST), np.full_like(held.log_policy, ILLEGAL)
    log_policy[tried.parent[hopeful], tried.action[hopeful]] = found[hopeful] - total[hopeful]
    stands_for[tried.parent, tried.action] = -tried.log_chance
    state, log_z = held.state, torch.as_tensor(held.log_z + change)
    policy, among = torch.as_tensor(log_policy).clamp_(min=RAREST), torch.as_tensor(stands_for)
    if examples:
        state, log_z = torch.cat([state, examples.state]), torch.cat([log_z, examples.log_z])
        chosen = functional.one_hot(examples.action, policy.shape[1])
        policy, among = torch.cat([policy, RAREST * (1.0 - chosen)]), torch.cat([among, torch.zeros(chosen.shape)])
    beta = torch.full((len(state),), network.ensemble.beta)
    return Targets(state, beta, log_z[:, None], torch.ones(len(state), 1), (policy, among))


def general_objective(predicted: Tensor, batch: Targets, power: float, loss: Loss | None) -> Tensor:
    """The Z-learning loss in units of the error scale, or a user's `loss`, and the policy's cross-entropy."""
    log_z, target, (wanted, among, scale, hopeful) = predicted[:, 0], batch.log_z[:, 0], batch.extra
    error = ((target - log_z.detach()) / scale).float().clamp(max=LARGEST_ERROR)
    if loss:
        of_log_z = loss(log_z, target) / scale**2
    else:  # centred on the prediction, where float32 is precise
        centred = ((log_z - log_z.detach()) / scale).float()
        of_log_z = zf.z_learning_loss(centred, error if power else error.clamp(min=-LARGEST_ERROR), power)
    log_policy = (predicted[:, 1:].float() + among).log_softmax(1)
    counts = (log_policy > ILLEGAL / 2) & (wanted > RAREST)
    log_policy = torch.where(counts, log_policy, wanted)
    divergence = (wanted.exp() * (wanted - log_policy)).sum(1)
    rare = functional.huber_loss(log_policy, wanted, reduction="none").sum(1) / min(MOST_TRIED, wanted.shape[1])
    # As in the power mean, a state counts by the Z that was found beyond it.
    share = hopeful * (power * error).clamp(max=2).exp()
    return (of_log_z + POLICY_WEIGHT * share * (divergence + RARE_WEIGHT * rare))[:, None]
