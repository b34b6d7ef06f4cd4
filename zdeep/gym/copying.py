"""Whether copies of an environment will do in its place. Each check gives the reason why not, or None."""

import contextlib
import copy
import inspect
import pickle
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import EzPickle
from gymnasium.utils.env_checker import data_equivalence

from zdeep.core.gym_table import layers
from zdeep.gym.actions import Actions
from zdeep.gym.players import Copies
from zdeep.gym.trial import try_out

NO_SETTINGS = ("render_mode", "spec", "_space", "_ezpickle_kwargs")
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
    if reader := _closure_over(copied):
        return f"its function {reader} reads the original, and would do so in a copy too"
    try:
        return why_unlike(env, twin, actions) or why_not_independent(other, copy.deepcopy(other), actions)
    except Exception as error:
        try_out(Copies([env], actions, True))  # if the original fails too, that is the error to show
        return f"a copy raised {error!r:.100}"


def why_unlike(env: gymnasium.Env, twin: gymnasium.Env, actions: Actions) -> str | None:
    """By playing, and by the settings that short play may not show: the attributes which it leaves as they are."""
    before = _settings(env)
    original = try_out(Copies([env], actions, True))
    if not original.same_as(try_out(Copies([twin], actions, True), steps=original.steps)):
        return "a copy plays differently"
    own, its = _settings(env), _settings(twin)
    for name, value in before.items():
        if equal(own.get(name), value) and not equal(value, its.get(name)):
            return f"a copy loses the value of its {name}"
    return None


def why_not_independent(one: gymnasium.Env, other: gymnasium.Env, actions: Actions) -> str | None:
    """Of two that were made alike, and have not been played."""
    if one.unwrapped is other.unwrapped:
        return "the function returns the same one every time"
    if running_statistics(one):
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


def running_statistics(env: Any) -> list[Any]:
    """The layers that update some, as Gymnasium's own wrappers do."""
    keeps = [layer for layer in layers(env) if hasattr(layer, "obs_rms") or hasattr(layer, "return_rms")]
    return [layer for layer in keeps if getattr(layer, "update_running_mean", True)]


@contextlib.contextmanager
def statistics_frozen(env: Any) -> Iterator[None]:
    running = running_statistics(env)
    for layer in running:
        layer.update_running_mean = False
    try:
        yield
    finally:
        for layer in running:
            layer.update_running_mean = True


def is_plain(value: Any, *also: type) -> bool:
    if type(value) in (list, tuple, dict):
        return all(is_plain(item, *also) for item in (value.items() if isinstance(value, dict) else value))
    return type(value) in (int, float, bool, str, type(None), *also) or (bool(also) and isinstance(value, np.generic))


def equal(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)
    except ValueError:  # it holds arrays
        return data_equivalence(one, other, exact=True)


def _closure_over(copied: dict[int, Any]) -> str | None:
    """The name of a function that names a part of what was copied. A deep copy shares functions."""
    holders = [part for part in copied.get(id(copied), []) if isinstance(part, dict | list | tuple)]
    held = (value for holder in holders for value in (holder.values() if isinstance(holder, dict) else holder))
    for function in filter(inspect.isfunction, held):
        with contextlib.suppress(ValueError):  # an empty cell
            named = inspect.getclosurevars(function)
            values = [*named.nonlocals.values(), *named.globals.values(), *(function.__defaults__ or ())]
            values += [getattr(value, "__self__", None) for value in values]
            if any(id(value) in copied and not isinstance(value, gymnasium.Space) for value in values):
                return function.__qualname__
    return None


def _settings(env: gymnasium.Env) -> dict[str, Any]:
    """Its plain attributes; and for one that is copied by calling its constructor again, the pickles of the rest."""
    inner = env.unwrapped
    plain = {name: value for name, value in vars(inner).items() if is_plain(value, np.ndarray)}
    found = (_snapshot(env) if isinstance(inner, EzPickle) else {}) | copy.deepcopy(plain)
    return {name: value for name, value in found.items() if not name.endswith(NO_SETTINGS)}


def _snapshot(env: gymnasium.Env) -> dict[str, bytes]:
    found = {}
    for name, value in vars(env.unwrapped).items():
        with contextlib.suppress(Exception):
            found[name] = pickle.dumps(value)
    return found
