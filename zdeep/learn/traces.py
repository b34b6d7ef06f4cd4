"""How much of the next step's correction each step takes on: truncated importance weights [T, N], times lambda."""

from collections.abc import Callable

from torch import Tensor

from zdeep.learn.leads import regret_and_lead
from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.learn.residuals import sampled_residual
from zdeep.protocol.sampling import taken

STRICTNESS = 0.5
Trace = Callable[[Network, Rollout, Tensor, float], Tensor]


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
    regret, lead = regret_and_lead(log_z_sa)
    greedy = log_z_sa.softmax(-1).amax(-1)
    lenient = greedy * taken(-STRICTNESS * regret / lead, rollout.action).exp()
    lenient = lenient.mean(-1) if network.problem.factors else lenient
    return next_action_trace(network, rollout, log_z_sa, decay).maximum(decay * lenient.roll(-1, 0))


def tilted_trace(network: Network, rollout: Rollout, log_z_sa: Tensor, decay: float) -> Tensor:
    """For log Z(s) under the averaged backup, which weighs each landing state by its Z and not by its chance alone."""
    tilt = sampled_residual(network, rollout, log_z_sa).delta.exp().clamp(max=1.0)
    return action_trace(network, rollout, log_z_sa, decay) * tilt
