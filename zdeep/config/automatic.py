"""The numbers that "auto" stands for."""

import math
import warnings
from typing import Any

import torch

from zdeep.config.algorithm import choose_recipe
from zdeep.config.environments import wrapped
from zdeep.config.overrides import override
from zdeep.config.presets import recipes
from zdeep.config.schema import ProblemConfig, TrainConfig, validate
from zdeep.core.ensemble import auto_mu
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.schema import dotted
from zdeep.learn.algorithm import Algorithm
from zdeep.nets.coding import MAX_ONE_HOT
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import by_factor, draw
from zdeep.protocol.walks import states_within_reach

UNKNOWN_SIZE, LARGEST_SIZE = 1000, 10**6  # states, as far as budgets go


def resolve(config: TrainConfig, problem: Problem) -> TrainConfig:
    """Replace each "auto" that shapes the result by its value. Budgets follow the problem's size alone."""
    if config.head != "state_action" and not problem.has_model:
        raise InputError(
            f"head={config.head} needs a model of the transitions, and this environment has none; "
            "use head=state_action, which learns from samples"
        )
    if problem.factors and config.backup == "averaged":
        raise InputError("backup=averaged needs few enough actions to sum them one by one; use backup=variational")
    seen = problem.as_played() if config.head == "state_action" else problem
    recipe, given = choose_recipe(config, seen), dict(dotted(config.model_dump()))
    low, high = config.beta_range or (config.beta, config.beta)
    values: dict[str, Any] = {"recipe": recipe, "beta": config.beta if low <= config.beta <= high else (low + high) / 2}
    values["mu"] = resolve_mu(config, problem, high, problem.acyclic, problem.max_step_reward)
    automatic = recipes()[recipe] | BY_SIZE[recipe](config, seen)
    automatic["early_stop"] = (
        recipe == "general" and given["steps"] == "auto" and not (config.minutes or config.env_steps)
    )
    values |= {key: value for key, value in automatic.items() if given[key] == "auto"}
    if config.head == "state_action" and problem.copies:
        values |= _for_copies(given | values, problem.copies)
    return validate(TrainConfig, override(config.model_dump(), values))


def _for_copies(given: dict[str, Any], copies: int) -> dict[str, Any]:
    """Each of a fixed number of environments plays whole turns. A larger round gets more learning in proportion."""
    envs = copies * math.ceil(given["learn.envs"] / copies)
    scaled = {key: round(given[key] * envs / given["learn.envs"]) for key in ("learn.updates", "learn.replayed")}
    return scaled | {"learn.envs": envs}


def _standard(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    size = min((problem.n_states or UNKNOWN_SIZE) * (config.horizon or 1), LARGEST_SIZE)
    return {
        "steps": 100 * round(min(300, max(10, 3 * math.sqrt(size)))),
        "learn.envs": _episodes_at_once(config, problem, size),
        "learn.batch": min(1024, max(256, size // 8)),
    }


def _control(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    wide = any(leaf.kind in ("grid", "image") for leaf in problem.leaves)  # so that a gradient step is dear
    values = _standard(config, problem) | {"learn.envs": 32 if wide else 16}
    if problem.discrete and not problem.factors:  # each state and action can be learned, and so deserves its samples
        values |= {"learn.trace": 0.8, "explore.epsilon": 0.4, "explore.final_epsilon": 0.1}
    return values


def _map(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    rounds = round(max(16, math.sqrt(problem.n_states or 0) / 13))
    return _standard(config, problem) | {"steps": recipes()["map"]["learn.updates"] * rounds}


def _general(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    played = probe(wrapped(problem, config))
    epsilon = min(0.3, 0.5 / played.length)  # half a random action in an episode
    codes = sum(size for leaf in problem.leaves for size in leaf.sizes if size <= MAX_ONE_HOT)
    step_cost = max(1, codes * min(problem.n_actions, Algorithm.tried))
    affordable = min(1.0, max(0.25, 2048 / step_cost))  # for a wide problem
    values = {
        "steps": max(2000, 100 * round(40 * affordable), 8 * played.length),
        "learn.envs": max(round(128 * affordable), played.length // 2),  # so that a round meets every cursor
        "explore.epsilon": epsilon,
        "explore.final_epsilon": epsilon,
    }
    return values | ({"learn.trace": 0.0} if played.dead_ends else {})  # a trace into one teaches to shun all risk


def _walks(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    size = states_within_reach(problem)
    if size > LARGEST_SIZE:
        steps, width, batch = 4000, 256, 1024 if problem.n_actions <= Algorithm.tried else 2048
    else:
        steps, width, batch = (3200, 128, 512) if size > UNKNOWN_SIZE else (800, 128, 256)
    envs = batch if problem.starts_anywhere else 64  # episodes that begin anywhere find the states that are overrated
    return {"steps": steps, "net.width": width, "learn.batch": batch, "learn.envs": envs}


BY_SIZE = {"standard": _standard, "control": _control, "map": _map, "general": _general, "walks": _walks}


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
