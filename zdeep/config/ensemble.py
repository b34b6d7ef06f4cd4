"""Which Z a run learns, where the config says "auto". Stored runs and programs rely on these values for good."""

import warnings
from typing import Any, TypeVar

import numpy as np
import torch

from zdeep.config.overrides import override
from zdeep.config.schema import ProblemConfig, TrainConfig, validate
from zdeep.core.ensemble import auto_mu
from zdeep.core.errors import ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import segment_sum
from zdeep.pomdp.hidden import list_hidden
from zdeep.protocol.listing import TooManyStatesError
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import by_factor, draw

Config = TypeVar("Config", bound=ProblemConfig)
NATS_A_STEP = 10.0  # that beta=auto makes of a good reward, spread over the steps that count
FEWEST_STEPS, MOST_STEPS = 20, 100


def settle(config: Config, problem: Problem) -> Config:
    """gamma, beta, and whether the agent sees the state."""
    given, values = config.model_dump(), dict[str, Any]()
    values["gamma"] = problem.file_discount if given["gamma"] == "auto" else config.gamma
    if given["beta"] == "auto":
        values["beta"] = _beta_for(problem, values["gamma"]) if problem.hides_state else 1.0
    if isinstance(config, TrainConfig):
        believes = problem.hides_state or config.belief.family == "mixture"
        values["head"] = config.head if config.head != "auto" else "belief" if believes else "state_action"
        if config.belief.family == "auto":
            mixed = believes and values["head"] == "belief" and config.recipe != "delta"
            values["belief.family"] = "mixture" if mixed else "product"
    return validate(type(config), override(given, values))


def _beta_for(problem: Problem, gamma: float) -> float:
    """Cold enough for the greedy policy to be about optimal. 1 if the states cannot be listed."""
    try:
        spread = _reward_spread(problem.tabular() or list_hidden(problem).mdp)
    except TooManyStatesError:
        return 1.0
    steps = max(FEWEST_STEPS, 1 / max(1 - gamma, 1 / MOST_STEPS))
    return float(f"{NATS_A_STEP * steps / spread:.2g}") if spread else 1.0


def _reward_spread(mdp: TabularMDP) -> float:
    """How far the best reward lies above the safest action's mean. Penalties that can be avoided do not count."""
    reward = segment_sum(mdp.prob * (mdp.reward + (mdp.final_reward * mdp.terminal)[mdp.next_state]), mdp.choice_ptr)
    count = np.bincount(mdp.action)
    mean = np.bincount(mdp.action, reward)[count > 0] / count[count > 0]
    spreads = reward.max() - mean[count[count > 0] >= count.max() / 2].max(), np.ptp(reward)
    return next((float(spread) for spread in spreads if spread > 1e-9 * np.abs(reward).max()), 0.0)


def resolve_mu(
    config: ProblemConfig, problem: Problem, beta: float, acyclic: bool, max_step_reward: float | None
) -> float:
    if config.mu != "auto":
        return config.mu
    acyclic, largest = acyclic or config.horizon is not None, 0.0
    if not acyclic and config.gamma == 1:
        largest = _largest_step_reward(problem) if max_step_reward is None else max_step_reward
    if largest > 0:
        warnings.warn(
            f"steps pay up to {largest:g}, and mu=auto must cancel that to keep Z finite, which rewards ending early; "
            "set gamma below 1, a horizon, or mu itself",
            ZDeepWarning,
            stacklevel=2,
        )
    n_actions = problem.n_choices if config.prior is None else 1  # a prior's weights already sum to 1
    mu = auto_mu(n_actions=n_actions, acyclic=acyclic, beta=beta, gamma=config.gamma, max_step_reward=largest)
    return mu + 0.0  # not -0.0


def _largest_step_reward(problem: Problem) -> float:
    """As far as random play shows."""
    generator, slots, largest = torch.Generator().manual_seed(0), torch.arange(problem.copies or 32), 0.0
    episodes = problem.episodes(len(slots), generator, training=True)
    state = episodes.begin(slots)
    for _ in range(6400 // len(slots)):
        action = draw(by_factor(problem.legal(state).float(), problem.factors), generator)
        state, reward, done, truncated = episodes.step(slots, state, action)
        largest = max(largest, float((reward * ~done).max()))
        if len(over := slots[done | truncated | ~problem.legal(state).any(1)]):
            state = state.index_put((over,), episodes.begin(over))
    episodes.close()
    return largest
