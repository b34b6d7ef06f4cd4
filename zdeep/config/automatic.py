"""The numbers that "auto" stands for."""

import math
from typing import Any

import numpy as np
import torch

from zdeep.config.algorithm import choose_power, choose_recipe, takes_chance
from zdeep.config.baselines import baseline_settings
from zdeep.config.beam_budget import beam_budget
from zdeep.config.chance_budget import chance_budget
from zdeep.config.ensemble import resolve_mu, settle
from zdeep.config.environments import wrapped
from zdeep.config.overrides import override
from zdeep.config.presets import recipes
from zdeep.config.schema import TrainConfig, validate
from zdeep.core.errors import InputError
from zdeep.core.limits import MOST_TRIED
from zdeep.core.schema import dotted
from zdeep.pomdp.hidden import list_hidden
from zdeep.pomdp.listed_beliefs import ListedBeliefs, as_sparse
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.reach import reached_at_random
from zdeep.protocol.walks import states_within_reach

UNKNOWN_SIZE, LARGEST_SIZE = 1000, 10**6  # states, as far as budgets go
LONG_EPISODE = 32  # steps, from which an episode should hold only about one random action
MOST_VECTORS, MOST_VECTOR_ENTRIES = 2048, 2**25
BACKUP_WORK = 2e5  # multiplications for one belief, over the square root of the number of states


def resolve(config: TrainConfig, problem: Problem) -> TrainConfig:
    """Replace each "auto" that shapes the result by its value. Budgets follow the problem's size alone."""
    config = settle(config, problem)
    if config.head != "state_action" and not (problem.has_model or takes_chance(config, problem)):
        raise InputError(
            f"head={config.head} needs a model of the transitions, and this environment has none; "
            "use head=state_action, which learns from samples"
        )
    if problem.factors and config.backup == "averaged":
        raise InputError("backup=averaged needs few enough actions to sum them one by one; use backup=variational")
    seen = problem.as_played() if config.head == "state_action" else problem
    of_baseline = baseline_settings(config, seen)
    recipe, given = choose_recipe(config, seen), dict(dotted(config.model_dump()))
    low, high = config.beta_range or (config.beta, config.beta)
    values: dict[str, Any] = {"recipe": recipe, "beta": config.beta if low <= config.beta <= high else (low + high) / 2}
    values["mu"] = resolve_mu(config, problem, high, problem.acyclic, problem.max_step_reward)
    values["learn.power"] = choose_power(config, seen, recipe)
    automatic = recipes()[recipe] | BY_SIZE[recipe](config, seen) | of_baseline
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
    values: dict[str, Any] = {
        "steps": 100 * round(min(300, max(10, 3 * math.sqrt(size)))),
        "learn.envs": _episodes_at_once(config, problem, size),
        "learn.batch": min(1024, max(256, size // 8)),
    }
    builds = problem.acyclic and problem.deterministic and problem.has_model and problem.tabular() is None
    if config.beta_range and builds and (length := probe(wrapped(problem, config)).length) >= LONG_EPISODE:
        values |= recipes()["long_episodes"] | dict.fromkeys(("explore.epsilon", "explore.final_epsilon"), 1 / length)
    return values


def _control(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    wide = any(leaf.kind in ("grid", "image") for leaf in problem.leaves)  # so that a gradient step is dear
    values = _standard(config, problem) | {"learn.envs": 32 if wide else 16}
    if problem.discrete and not problem.factors:  # each state and action can be learned, and so deserves its samples
        values |= {"learn.trace": 0.8, "explore.epsilon": 0.4, "explore.final_epsilon": 0.1}
    return values


def _map(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    rounds = round(max(16, math.sqrt(problem.n_states or 0) / 13))
    return _standard(config, problem) | {"steps": recipes()["map"]["learn.updates"] * rounds}


def _walks(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    size = states_within_reach(problem)
    if size > LARGEST_SIZE:
        steps, width, batch = 4000, 256, 1024 if problem.n_actions <= MOST_TRIED else 2048
    else:
        steps, width, batch = (3200, 128, 512) if size > UNKNOWN_SIZE else (800, 128, 256)
    envs = batch if problem.starts_anywhere else 64  # episodes that begin anywhere find the states that are overrated
    return {"steps": steps, "net.width": width, "learn.batch": batch, "learn.envs": envs}


def _vectors(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    """The dearer a backup is for each vector, the fewer vectors there are."""
    beliefs = ListedBeliefs(list_hidden(wrapped(problem, config)))
    met = as_sparse(reached_at_random(beliefs, torch.Generator().manual_seed(0), 16)[::16])
    row, action = np.nonzero(beliefs.pomdp.allowed(met))
    work = beliefs.pomdp.branches(met[row], action).belief.nnz / met.shape[0]
    affordable = round(BACKUP_WORK * math.sqrt(max(64, met.shape[1])) / work)
    vectors = min(MOST_VECTORS, MOST_VECTOR_ENTRIES // met.shape[1], max(64, affordable))
    horizon = 1 / (1 - config.gamma) if config.gamma < 1 else 100
    steps = max(1000, 20 * min(horizon, 1000), 30 * math.sqrt(met.shape[1]))
    return {"steps": 32 * round(steps / 32), "belief.components": vectors}


def _delta(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    return _standard(config, problem) | {"learn.envs": 16}


BY_SIZE = {
    "standard": _standard,
    "control": _control,
    "map": _map,
    "general": beam_budget,
    "chance": chance_budget,
    "walks": _walks,
    "vectors": _vectors,
    "delta": _delta,
}


def _episodes_at_once(config: TrainConfig, problem: Problem, size: int) -> int:
    if problem.discrete and problem.n_states is not None and size <= 10**5:  # repeated states cost the network nothing
        noisy = config.head == "state_action" and not problem.deterministic
        return 12288 if noisy else min(8192, max(256, size // 2))
    return 1024 if size > UNKNOWN_SIZE else 256
