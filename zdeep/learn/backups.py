"""One backup through the model of a deterministic problem, over those of its actions that are tried."""

import torch
from torch import Tensor

from zdeep.learn.network import Network
from zdeep.nets.heads import ILLEGAL


def tried_log_z(network: Network, state: Tensor, beta: Tensor, tried: Tensor) -> Tensor:
    """beta r + mu + log Z(s') [B, A] where the mask `tried` is true, and `ILLEGAL` elsewhere."""
    problem, (parent, action) = network.problem, tried.nonzero().T
    landed, reward = problem.step(state[parent], action, torch.default_generator)
    x = beta[parent] * reward.float() + network.ensemble.mu + network.log_z(landed, beta[parent])
    if (log_prior := problem.log_prior(state)) is not None:
        x += log_prior[parent, action]
    return torch.full(tried.shape, ILLEGAL).index_put_((parent, action), x)


def shared_error(found: Tensor, own: Tensor, tried: Tensor) -> Tensor:
    """[B], by how much the tried actions together exceed the network's `own` log Z(s, a)."""
    return found.logsumexp(1) - own.masked_fill(~tried, ILLEGAL).logsumexp(1)
