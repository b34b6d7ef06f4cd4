"""From what a user passes, to paths and a model."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.formats.paths import Path, read_episodes, read_trips
from zdeep.rewards.graph import GraphModel, as_trip
from zdeep.rewards.model import Model, Options
from zdeep.rewards.table import TableModel

MAX_LISTED = 1_000_000  # states of an environment
TRAINING_KEYS = ("seed", "steps", "net", "optim", "learn", "explore", "device", "threads", "verbose")


def options_for(gamma: float, horizon: int | None, max_states: int, keys: Mapping[str, Any]) -> Options:
    if not (isinstance(gamma, Real) and 0 <= gamma <= 1):
        raise InputError(f"gamma must be a number from 0 to 1, not {gamma!r}")
    Ensemble(horizon=horizon)
    if not (isinstance(max_states, Real) and max_states >= 0):
        raise InputError(f"max_states must be a number of states, not {max_states!r}")
    if unknown := [key for key in keys if key.partition(".")[0] not in TRAINING_KEYS]:
        raise InputError(f"{unknown[0]}: no such setting; those of the network are {', '.join(TRAINING_KEYS)}")
    for key, least in (("seed", 0), ("steps", 1)):
        if key in keys and not (isinstance(keys[key], int | np.integer) and keys[key] >= least):
            raise InputError(f"{key} must be a whole number, at least {least}, not {keys[key]!r}")
    return Options(float(gamma), horizon and int(horizon), int(max_states), keys)


def is_graph(problem: Any) -> bool:
    return hasattr(problem, "is_multigraph")


def paths_for(problem: Any, given: Any) -> list[Path]:
    """From a file or a list."""
    if isinstance(given, str | os.PathLike):
        return read_trips(given, problem) if is_graph(problem) else read_episodes(given)
    if isinstance(given, Mapping) or hasattr(given, "columns") or not np.iterable(given):
        raise InputError(f"paths must be a list of paths, or a file's name, not a {type(given).__name__}")
    paths = [
        as_trip(problem, f"path {i}", one) if is_graph(problem) else _as_episode(f"path {i}", one)
        for i, one in enumerate(given)
    ]
    if not paths:
        raise InputError("there are no paths")
    return paths


def _as_episode(name: str, given: Any) -> Path:
    if hasattr(given, "observations"):  # from agent.sample
        given = given.observations, given.actions
    try:
        states, actions = given
        extra = len(states) - len(actions)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair of lists, (states, actions), not {given!r:.80}") from None
    if extra not in (0, 1):
        raise InputError(
            f"{name} has {len(actions)} actions, so it needs as many states or one more, not {len(states)}"
        )
    if not len(actions):
        raise InputError(f"{name} takes no step; remove it")
    return Path(name, *(part.to_numpy() if hasattr(part, "to_numpy") else part for part in (states, actions)))


def model_for(problem: Any, features: Any, options: Options, paths: Sequence[Path]) -> Model:
    """An environment is listed from the first states of the `paths`, if it can be."""
    if isinstance(problem, TabularMDP):
        return TableModel(problem, features, options)
    if is_graph(problem):
        return GraphModel(problem, features, options)

    # Only an environment needs torch.
    from zdeep.config.environments import from_object
    from zdeep.protocol.env import Env
    from zdeep.protocol.listing import TooManyStatesError
    from zdeep.rewards.env import EnvModel
    from zdeep.rewards.sampled import SampledModel

    if not isinstance(problem, Env):
        raise InputError(
            f"the problem must be a TabularMDP, a NetworkX graph or a zdeep.Env, not a {type(problem).__name__}; "
            "see TabularMDP.from_gymnasium and zdeep.formats.network.read_network"
        )
    env = from_object(problem)
    if env.hides_state:
        raise InputError("rewards cannot be fitted where the state is hidden from whoever made the choices")
    if not env.has_model:
        raise InputError("rewards can be fitted under chance only if the environment defines outcomes(state)")
    try:
        return EnvModel(env, features, options, paths)
    except TooManyStatesError:
        if not env.deterministic or options.gamma < 1:
            raise InputError(
                f"the environment has more than max_states={options.max_states:,} states. Beyond that, rewards can be "
                "fitted only without chance and without a discount, or with gamma=0; raise max_states, or use "
                "fewer states"
            ) from None
    return SampledModel(env, features, options, paths)
