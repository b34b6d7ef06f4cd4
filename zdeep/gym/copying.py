"""Whether copies of an environment will do in its place. Each check gives the reason why not, or None."""

import contextlib
import copy
import inspect
import pickle
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from zdeep.core.gym_table import layers
from zdeep.gym.actions import Actions
from zdeep.gym.players import Copies
from zdeep.gym.trial import try_out

SHARED = "its copies share state"
REMEMBERS = (
    "it carries something from one episode to the next, such as running statistics, or a random stream that "
    "reset(seed=...) does not set"
)


def why_not_copied(env: gymnasium.Env, actions: Actions) -> str | None:
    copied: dict[int, Any] = {}
    try:
        twin, other = copy.deepcopy(env, copied), copy.deepcopy(env)
    except Exception as error:
        return f"it cannot be copied ({error!r:.100})"
    if twin.unwrapped is env.unwrapped:
        return SHARED
    if reader := _closure_over(env, copied):
        return f"a function in {reader} reads the original, and would do so in a copy too"
    try:
        return why_unlike(env, twin, actions) or why_not_independent(other, copy.deepcopy(other), actions)
    except Exception as error:
        try_out(Copies([env], actions, True))  # if the original fails too, that is the error to show
        return f"a copy raised {error!r:.100}"


def why_unlike(env: gymnasium.Env, twin: gymnasium.Env, actions: Actions) -> str | None:
    """By playing, and by the settings that short play may not show: the attributes which it leaves as they are."""
    before = copy.deepcopy({name: value for name, value in vars(env.unwrapped).items() if is_plain(value, np.ndarray)})
    original = try_out(Copies([env], actions, True))
    if not original.same_as(try_out(Copies([twin], actions, True), steps=original.steps)):
        return "a copy plays differently"
    for name, value in before.items():
        own, its = (vars(one.unwrapped).get(name) for one in (env, twin))
        if name != "render_mode" and _equal(own, value) and not _equal(own, its):
            return f"a copy loses the value of its {name}"
    return None


def why_not_independent(one: gymnasium.Env, other: gymnasium.Env, actions: Actions) -> str | None:
    """Of two that were made alike, and have not been played."""
    if one.unwrapped is other.unwrapped:
        return "the function returns the same one every time"
    if has_running_statistics(one):
        return REMEMBERS
    both, second = Copies([one, other], actions, True), Copies([other], actions, True)
    first = try_out(both)
    twin = try_out(second, steps=first.steps)
    try_out(both, seed=500, steps=first.steps)
    if first.same_as(try_out(both, steps=first.steps, company=True)):
        return None
    if first.same_as(try_out(both, steps=first.steps)):
        return SHARED
    if first.same_as(twin):
        return REMEMBERS
    before = _snapshot(one)  # each has a random stream of its own, so play cannot tell
    try_out(second, seed=500, steps=first.steps)
    return None if before == _snapshot(one) else SHARED


def has_running_statistics(env: gymnasium.Env) -> bool:
    """Those of Gymnasium's own wrappers."""
    keeps = [layer for layer in layers(env) if hasattr(layer, "obs_rms") or hasattr(layer, "return_rms")]
    return any(getattr(layer, "update_running_mean", True) for layer in keeps)


def is_plain(value: Any, *also: type) -> bool:
    if type(value) in (list, tuple, dict):
        return all(is_plain(item, *also) for item in (value.items() if isinstance(value, dict) else value))
    return type(value) in (int, float, bool, str, type(None), *also) or (bool(also) and isinstance(value, np.generic))


def _equal(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)
    except ValueError:  # it holds arrays
        return data_equivalence(one, other, exact=True)


def _closure_over(env: gymnasium.Env, copied: dict[int, Any]) -> str | None:
    """The layer with a function that names a part of `env`. A deep copy shares functions."""
    for layer in layers(env):
        for function in filter(inspect.isfunction, vars(layer).values()):
            with contextlib.suppress(ValueError):  # an empty cell
                named = inspect.getclosurevars(function)
                values = [*named.nonlocals.values(), *named.globals.values(), *(function.__defaults__ or ())]
                values += [getattr(value, "__self__", None) for value in values]
                if any(id(value) in copied and not isinstance(value, gymnasium.Space) for value in values):
                    return type(layer).__name__
    return None


def _snapshot(env: gymnasium.Env) -> list[bytes]:
    found = []
    for value in vars(env.unwrapped).values():
        with contextlib.suppress(Exception):
            found.append(pickle.dumps(value))
    return found
