"""How much of the next step's correction each step takes on: truncated importance weights [T, N], times lambda."""

from collections.abc import Callable

from torch import Tensor

from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.learn.residuals import sampled_residual

Trace = Callable[[Network, Rollout, Tensor, float], Tensor]


def action_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s): how likely the policy is to take the step's action, beside the behaviour that took it."""
    policy = log_z_sa.softmax(2).gather(2, rollout.action[..., None])[..., 0]
    return decay * (policy / rollout.behaviour).clamp(max=1.0)


def next_action_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s, a): the step's own action is given, so the weight is that of the next."""
    return action_trace(network, rollout, log_z_sa, decay).roll(-1, 0)


def tilted_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s) under the averaged backup, which weighs each landing state by its Z and not by its chance alone."""
    tilt = sampled_residual(network, rollout, log_z_sa).delta.exp().clamp(max=1.0)
    return action_trace(network, rollout, log_z_sa, decay) * tilt
