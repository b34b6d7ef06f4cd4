"""The numbers that "auto" stands for."""

import math
import warnings

import torch

from zdeep.config.schema import ProblemConfig, TrainConfig
from zdeep.core.ensemble import auto_mu
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

UNKNOWN_SIZE, LARGEST_SIZE = 1000, 10**6  # states, as far as budgets go


def resolve(config: TrainConfig, problem: Problem) -> TrainConfig:
    """Replace each "auto" that shapes the result by its number. Budgets follow the problem's size alone."""
    if config.head != "state_action" and not problem.has_model:
        raise InputError(
            f"head={config.head} needs a model of the transitions, and this environment has none; "
            "use head=state_action, which learns from samples"
        )
    seen = problem.as_played() if config.head == "state_action" else problem
    size = min((seen.n_states or UNKNOWN_SIZE) * (config.horizon or 1), LARGEST_SIZE)
    automatic = {"envs": _episodes_at_once(config, seen, size), "batch": min(1024, max(256, size // 8))}
    learn = {key: value for key, value in automatic.items() if getattr(config.learn, key) == "auto"}
    hundreds_of_steps = round(min(300, max(10, 3 * math.sqrt(size))))
    low, high = config.beta_range or (config.beta, config.beta)
    return config.model_copy(
        update={
            "beta": config.beta if low <= config.beta <= high else (low + high) / 2,
            "mu": resolve_mu(config, problem, high, problem.acyclic, problem.max_step_reward),
            "steps": 100 * hundreds_of_steps if config.steps == "auto" else config.steps,
            "learn": config.learn.model_copy(update=learn),
        }
    )


def _episodes_at_once(config: TrainConfig, problem: Problem, size: int) -> int:
    if problem.discrete and problem.n_states is not None and size <= 10**5:  # repeated states cost the network nothing
        noisy = config.head == "state_action" and not problem.deterministic
        return 12288 if noisy else min(8192, max(256, size // 2))
    return 1024 if size > UNKNOWN_SIZE else 256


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
    n_actions = problem.n_actions if config.prior is None else 1  # a prior's weights already sum to 1
    mu = auto_mu(n_actions=n_actions, acyclic=acyclic, beta=beta, gamma=config.gamma, max_step_reward=largest)
    return mu + 0.0  # not -0.0


def _largest_step_reward(problem: Problem) -> float:
    """As far as random play shows."""
    generator, slots, largest = torch.Generator().manual_seed(0), torch.arange(32), 0.0
    episodes = problem.episodes(len(slots), generator, training=True)
    state = episodes.begin(slots)
    for _ in range(200):
        state, reward, done, truncated = episodes.step(slots, state, draw(problem.legal(state).float(), generator))
        largest = max(largest, float((reward * ~done).max()))
        if len(over := slots[done | truncated | ~problem.legal(state).any(1)]):
            state = state.index_put((over,), episodes.begin(over))
    episodes.close()
    return largest
