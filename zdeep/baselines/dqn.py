"""Deep Q-learning (Mnih et al., 2015).

It learns the best return and not Z: the network's log Z(s, a) stands for beta Q(s, a), and mu plays no part.
"""

from dataclasses import replace

from torch import Tensor

from zdeep import functional as zf
from zdeep.baselines.q_learning import landing_value, q_learner
from zdeep.learn.collect import Rollout
from zdeep.learn.explore import Exploration
from zdeep.learn.parts import Network, Recipe
from zdeep.learn.settings import OptimSettings


def hard_target(network: Network, steps: Rollout) -> Tensor:
    """[B], beta r + gamma max_a beta Q(s', a)."""
    best = network.log_z_sa(steps.next_state, steps.beta).amax(1)
    value = landing_value(network, steps, best)
    return zf.backup(value, steps.reward, beta=steps.beta, gamma=network.ensemble.gamma)


def dqn(exploration: Exploration, optim: OptimSettings) -> Recipe:
    epsilon_greedy = replace(exploration, settings=exploration.settings.model_copy(update={"rule": "greedy"}))
    return q_learner(hard_target, epsilon_greedy, optim)
