"""Making a `GymEnv`: from an id, an instance, a function or a checkpoint."""

import copy
import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import checked, dotted
from zdeep.gym.played import UNLIMITED_STEPS, Factory, GymEnv, find_mask
from zdeep.gym.tabled import GymTable
from zdeep.protocol.spaces import Leaf, leaves_of
from zdeep.protocol.table import saved_table


def from_factory(make: Factory, source: dict[str, Any] | None, action_mask: bool) -> GymEnv | GymTable:
    probe = make()
    if not isinstance(actions := probe.action_space, gymnasium.spaces.Discrete):
        cure = "DiscretizeAction" if isinstance(actions, gymnasium.spaces.Box) else "TransformAction"
        raise InputError(
            f"zdeep sums over actions, so it needs a Discrete action space, not {actions}; "
            f"wrap the environment in gymnasium.wrappers.{cure} and pass it to zdeep.fit"
        )
    mask = find_mask(probe, *probe.reset(seed=0)) if action_mask else None
    if mask is not None and len(mask) != actions.n:
        raise InputError(f"the action mask has {len(mask)} entries, but there are {actions.n} actions")
    limit = layer_limit(probe) or UNLIMITED_STEPS
    env = GymEnv(leaves_of(probe.observation_space), int(actions.n), mask is not None, limit, source, make)
    env.first_action = int(actions.start)
    try:
        return GymTable(TabularMDP.from_gymnasium(probe, action_mask=env.masked), env)
    except InputError as error:
        if hasattr(probe.unwrapped, "P"):
            warnings.warn(f"no oracle: {error}", ZDeepWarning, stacklevel=2)
        return env
    finally:
        probe.close()


def layer_limit(env: gymnasium.Env) -> int | None:
    return int(env.get_wrapper_attr("_max_episode_steps")) if env.has_wrapper_attr("_max_episode_steps") else None


def _maker(env_id: str, kwargs: dict[str, Any]) -> Factory:
    def make(**extra: Any) -> gymnasium.Env:
        try:
            return gymnasium.make(env_id, **kwargs | extra, disable_env_checker=True)
        except (gymnasium.error.Error, ImportError, TypeError, KeyError, ValueError, AssertionError) as error:
            if extra:  # it cannot draw
                return make()
            raise InputError(f"cannot make {env_id}: {error}") from None

    return make


@checked
def from_id(id: str, kwargs: dict[str, Any] | None = None, action_mask: bool = True) -> GymEnv | GymTable:
    return from_factory(_maker(id, kwargs or {}), {"id": id, "kwargs": kwargs or {}}, action_mask)


def from_instance(env: gymnasium.Env, action_mask: bool = True) -> GymEnv | GymTable:
    """Trains on copies, and leaves `env` as it is."""

    def make(**_: Any) -> gymnasium.Env:
        try:
            return copy.deepcopy(env)
        except (TypeError, ValueError) as error:
            raise InputError(f"the environment cannot be copied ({error}); pass a function that makes one") from None

    return from_factory(make, _source_of(make()), action_mask)


def _source_of(env: gymnasium.Env) -> dict[str, Any] | None:
    """The id and arguments that make `env` again, if they are plain data and it has not been changed since."""
    if not env.spec or env.spec.additional_wrappers or not isinstance(env.action_space, gymnasium.spaces.Discrete):
        return None
    kwargs = {key: value for key, value in env.spec.kwargs.items() if key != "render_mode"}
    kwargs["max_episode_steps"] = env.spec.max_episode_steps
    if not (_is_plain(kwargs) and env.spec.id in gymnasium.registry):
        return None
    same = data_equivalence(_trial(env), _trial(_maker(env.spec.id, kwargs)()), exact=True)
    return {"id": env.spec.id, "kwargs": kwargs} if same else None


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (int, float, bool, str, type(None))


def _trial(env: gymnasium.Env) -> tuple:
    """What happens in one seeded episode of random legal actions."""
    obs, info = env.reset(seed=0)
    env.action_space.seed(0)
    seen: list[tuple] = [(copy.deepcopy(obs), 0.0, False)]
    while len(seen) < 200 and not seen[-1][2]:
        if (mask := find_mask(env, obs, info)) is not None and not mask.any():
            break
        obs, reward, done, truncated, info = env.step(env.action_space.sample(None if mask is None else np.int8(mask)))
        seen.append((copy.deepcopy(obs), float(reward), bool(done or truncated)))
    env.close()
    return tuple(seen)


def saved_gym(
    leaves: list[dict[str, Any]],
    trust: bool,
    first_action: int = 0,
    mdp: dict[str, Any] | None = None,
    always_seen: bool = False,
    **rest: Any,
) -> GymEnv | GymTable:
    """The inverse of `arguments`. Without `trust` the id must be registered, and name no code or file."""
    env = GymEnv([Leaf(**leaf) for leaf in leaves], **rest)
    env.first_action = first_action
    if env.source:
        env_id = env.source["id"] if trust else env.source["id"].rpartition(":")[2]
        names_code = any(key == "file" or {":", "/"} & set(str(x)) for key, x in dotted(env.source["kwargs"]))
        if trust or (env_id in gymnasium.registry and not names_code):
            env.make = _maker(env_id, env.source["kwargs"])
    return GymTable(saved_table(mdp, "fixed").mdp, env, always_seen=always_seen) if mdp else env
