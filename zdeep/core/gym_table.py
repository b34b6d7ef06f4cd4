"""Read the model of a Gymnasium environment, where `unwrapped.P` is a true one."""

import contextlib
import copy
import inspect
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Discrete
from gymnasium.utils import EzPickle
from gymnasium.vector import VectorWrapper

from zdeep.core.errors import InputError
from zdeep.core.gym_check import check_steps, unlikely
from zdeep.core.limits import check_states
from zdeep.core.segments import Floats
from zdeep.core.tables import Rows, floats

RESETS = 1000  # to check or estimate where episodes begin

# These watch or cut off episodes and change no step. Any other wrapper that overrides `step` might.
_WATCHERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
)


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and last the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, gymnasium.Wrapper | VectorWrapper) else [env]


def _check_is_model(env: Any) -> None:
    if not isinstance(env, gymnasium.Env):
        raise InputError(f"expected one Gymnasium environment, such as gymnasium.make('Taxi-v4'), not {env!r}")
    name = env.spec.id if env.spec else type(env.unwrapped).__name__
    if not hasattr(env.unwrapped, "P"):
        raise InputError(f"{name} has no transition table (unwrapped.P), so it cannot be solved exactly")
    if getattr(env.unwrapped, "fickle_passenger", False):
        raise InputError(f"the table of {name} leaves out the fickle passenger; set fickle_passenger=False")
    for layer in layers(env)[:-1]:
        kind = type(layer)
        monitor = kind.__module__ == "stable_baselines3.common.monitor"
        watches = monitor or any(kind.step is known.step for known in (gymnasium.Wrapper, *_WATCHERS))
        if not watches or "step" in vars(layer):
            raise InputError(
                f"the wrapper {kind.__name__} may change rewards, observations or actions, and the table of {name} "
                "ignores it; pass env.unwrapped to solve the problem without it"
            )
    env = env.unwrapped
    if not (isinstance(env.observation_space, Discrete) and isinstance(env.action_space, Discrete)):
        raise InputError(f"{name} needs Discrete observations and actions to be solved exactly")


def _start(env: Any, n: int, first: int) -> Floats:
    """As stated, unless resets show otherwise."""
    stated = getattr(env.unwrapped, "initial_state_distrib", None)
    stated = None if stated is None else floats(stated, "initial_state_distrib")
    if stated is not None and all(_is_stock(layer, "reset") for layer in layers(env)):
        return stated
    with _spare(env) as played:
        seen = np.bincount([int(played.reset(seed=seed)[0]) - first for seed in range(RESETS)], minlength=n)
    agrees = stated is not None and stated.shape == seen.shape and not unlikely(seen, RESETS, stated).any()
    return stated if stated is not None and agrees else seen / RESETS


def _is_stock(layer: Any, method: str) -> bool:
    """Gymnasium's own toy-text environments draw from their tables, so those need no checking."""
    return method not in vars(layer) and getattr(type(layer), method).__module__.startswith("gymnasium.")


@contextlib.contextmanager
def _spare(env: Any) -> Iterator[Any]:
    """A copy to play, which spares the caller's episode and random stream; or `env`, if a copy might differ."""
    parts = layers(env)
    has_closures = any(inspect.isfunction(value) for layer in parts for value in vars(layer).values())
    if not has_closures and not any(isinstance(layer, EzPickle) for layer in parts):
        with contextlib.suppress(Exception):
            env = copy.deepcopy(env, {id(env.unwrapped.P): env.unwrapped.P})
    render_mode, env.unwrapped.render_mode = env.unwrapped.render_mode, None
    try:
        yield env
    finally:
        env.unwrapped.render_mode = render_mode


def read_model(env: Any, action_mask: bool) -> tuple[Rows, Floats, int]:
    """The transitions, the start probabilities (the last state is the sink) and the number of actions."""
    _check_is_model(env)
    inner = env.unwrapped
    n, first = int(inner.observation_space.n), int(inner.observation_space.start)
    d, first_action = int(inner.action_space.n), int(inner.action_space.start)
    check_states(n + 1, "this environment")
    if action_mask and not callable(getattr(inner, "action_mask", None)):
        raise InputError(f"{type(inner).__name__} has no action_mask(state) method; set action_mask=False")
    entries = []
    for s in range(n):
        for a in np.flatnonzero(inner.action_mask(s + first)).tolist() if action_mask else range(d):
            try:
                for prob, landing, reward, done in inner.P[s + first][a + first_action]:
                    if not done and not 0 <= landing - first < n:
                        raise ValueError(f"{landing} is not an observation")
                    entries.append((s, a, n if done else landing - first, prob, reward))
            except (LookupError, TypeError, ValueError) as error:
                where = f"unwrapped.P[{s + first}][{a + first_action}]"
                raise InputError(f"{where} must list (prob, next_state, reward, done): {error!r}") from None
    rows = Rows.checked(*floats(entries, "unwrapped.P").reshape(-1, 5).T)
    if not _is_stock(inner, "step"):
        with _spare(env) as played:
            check_steps(played, floats(entries, "unwrapped.P").reshape(-1, 5), n, d)
    return rows, np.append(_start(env, n, first), 0.0), d
