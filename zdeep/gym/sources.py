"""An environment as plain data: its id, arguments and wrappers, from which it is made again."""

import contextlib
import functools
import os
import pkgutil
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv

from zdeep.core.errors import InputError
from zdeep.core.schema import dotted
from zdeep.gym.actions import Actions
from zdeep.gym.copying import is_plain, why_unlike
from zdeep.gym.trial import seed_global_streams

Source = dict[str, Any]  # id, kwargs, wrappers, processes
NamedWrapper = str | dict[str, dict[str, Any] | None]  # a name, or a name with arguments
FAILURES = (gymnasium.error.Error, ImportError, AttributeError, TypeError, KeyError, ValueError, AssertionError)


def make(source: Source, **extra: Any) -> gymnasium.Env:
    try:
        env = gymnasium.make(source["id"], **source["kwargs"] | extra, disable_env_checker=True)
    except FAILURES as error:
        if extra:  # it cannot draw
            return make(source)
        raise InputError(f"cannot make {source['id']}: {error}") from None
    for name, arguments in _wrappers(source):
        try:
            env = pkgutil.resolve_name(name if ":" in name else f"gymnasium.wrappers:{name}")(env, **arguments)
        except FAILURES as error:
            wanted = "a name in gymnasium.wrappers or module:Class"
            raise InputError(f"cannot apply {name} of env.wrappers, which should be {wanted}: {error}") from None
    return env


def make_drawing(source: Source) -> gymnasium.Env:
    return make(source, render_mode="rgb_array")


def make_vector(source: Source) -> AsyncVectorEnv:
    in_worker = functools.partial(_in_worker, source, gymnasium.registry.get(source["id"]), os.getpid())
    return AsyncVectorEnv([functools.partial(in_worker, index) for index in range(source["processes"])])


def _in_worker(source: Source, spec: EnvSpec | None, parent: int, index: int) -> gymnasium.Env:
    if spec:  # a worker that was not forked lacks what the parent has registered
        gymnasium.registry.setdefault(spec.id, spec)
    if os.getpid() != parent:  # forked workers would all repeat the parent's global random streams
        seed_global_streams(int(np.random.randint(2**31)) + index)
    return make(source)


def source_of(env: gymnasium.Env, actions: Actions) -> Source | None:
    """What makes `env` again, if that is plain data and it has not been changed since."""
    if not env.spec or env.spec.additional_wrappers or env.spec.id not in gymnasium.registry:
        return None
    kwargs = {key: value for key, value in env.spec.kwargs.items() if key != "render_mode"}
    kwargs["max_episode_steps"] = env.spec.max_episode_steps or -1  # None would mean the registered limit
    source: Source = {"id": env.spec.id, "kwargs": kwargs, "wrappers": [], "processes": None}
    if not is_plain(kwargs):
        return None
    with contextlib.closing(make(source)) as remade:
        return None if why_unlike(env, remade, actions) else source


def made_safe(source: Source) -> Source | None:
    """A saved source, if it can be made without importing, reading or writing what it names."""
    env_id, wrappers = source["id"].rpartition(":")[2], _wrappers(source)
    arguments = [*dotted(source["kwargs"]), *(pair for _, given in wrappers for pair in dotted(given))]
    names_code = any(key == "file" or {":", "/"} & set(str(value)) for key, value in arguments)
    harmless = all(name in gymnasium.wrappers.__all__ and name != "RecordVideo" for name, _ in wrappers)
    return source | {"id": env_id} if env_id in gymnasium.registry and harmless and not names_code else None


def _wrappers(source: Source) -> list[tuple[str, dict[str, Any]]]:
    named = [{wrapper: None} if isinstance(wrapper, str) else wrapper for wrapper in source["wrappers"]]
    return [(name, arguments or {}) for wrapper in named for name, arguments in wrapper.items()]
