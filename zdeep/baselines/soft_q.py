"""Soft Q-learning (Haarnoja et al., 2017). With few actions the soft value is a plain sum, and needs no sampler.

Its Q over its temperature is log Z(s, a), and its fixed point is that of the variational backup.
"""

from torch import Tensor

from zdeep import functional as zf
from zdeep.baselines.q_learning import landing_value, q_learner
from zdeep.learn.collect import Rollout
from zdeep.learn.explore import Exploration
from zdeep.learn.parts import Network, Recipe
from zdeep.learn.settings import OptimSettings
from zdeep.protocol.sampling import taken


def soft_target(network: Network, steps: Rollout) -> Tensor:
    """[B], beta r + mu + log prior + gamma log sum_a Z(s', a)."""
    ensemble = network.ensemble
    soft_value = network.log_z_sa(steps.next_state, steps.beta).logsumexp(1)
    value = landing_value(network, steps, soft_value)
    target = zf.backup(value, steps.reward, beta=steps.beta, mu=ensemble.mu, gamma=ensemble.gamma)
    log_prior = network.problem.log_prior(steps.state)
    return target if log_prior is None else target + taken(log_prior, steps.action).to(target)


def soft_q(exploration: Exploration, optim: OptimSettings) -> Recipe:
    return q_learner(soft_target, exploration, optim)
