"""A run's Gymnasium environment: from its checkpoint, or passed again."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.gym import sources
from zdeep.gym.actions import Actions
from zdeep.gym.make import supply_from, tried_out
from zdeep.gym.played import GymEnv
from zdeep.gym.tabled import GymTable
from zdeep.protocol.spaces import Leaf
from zdeep.protocol.table import saved_table


def saved_gym(
    leaves: list[dict[str, Any]],
    actions: dict[str, Any],
    trust: bool,
    mdp: dict[str, Any] | None = None,
    always_seen: bool = False,
    **rest: Any,
) -> GymEnv | GymTable:
    """The inverse of `arguments`. Without `trust` the id must be registered, and name no code or file."""
    env = GymEnv([Leaf(**leaf) for leaf in leaves], Actions(**actions), **rest)
    if source := env.source and (env.source if trust else sources.made_safe(env.source)):
        env.supply = supply_from(source, env.actions, env.reads_masks, shared=env.copies is not None)
    return GymTable(saved_table(mdp, "fixed").mdp, env, always_seen=always_seen) if mdp else env


def tried_again(saved: GymEnv | GymTable) -> GymEnv | GymTable:
    """What its id makes today, which may not be what it made then."""
    env = _played(saved)
    return read_as_saved(tried_out(env.supply, env.source), saved) if env.supply else saved


def read_as_saved(given: GymEnv | GymTable, saved: GymEnv | GymTable) -> GymEnv | GymTable:
    """A user's environment, with the reading of its observations that a run's network was trained on."""
    env, old = _played(given), _played(saved)
    for what, now, then in (
        ("observations", *([(leaf.path, leaf.shape, leaf.sizes) for leaf in one.leaves] for one in (env, old))),
        ("actions", env.actions.values, old.actions.values),
    ):
        if now != then:
            raise InputError(f"the environment's {what} are not the run's: {now!s:.100}, and then {then!s:.100}")
    if env.masked and not old.masked:
        raise InputError("the environment has action masks and the run had none; they change Z, so begin a new run")
    env = dataclasses.replace(env, leaves=old.leaves, masked=old.masked)
    if not isinstance(saved, GymTable):
        return GymTable(given.mdp, env) if isinstance(given, GymTable) else env
    if isinstance(given, GymTable):
        fields = ("action", "next_state", "prob", "reward")
        if not all(np.array_equal(getattr(given.mdp, name), getattr(saved.mdp, name)) for name in fields):
            _warn("the environment's table has changed since the run was saved; the new one is used")
        return GymTable(given.mdp, env, always_seen=saved.always_seen)
    if saved.always_seen:
        _warn("the network was built on a table that is no true model, so its grade is not to be trusted; train anew")
        return GymTable(saved.mdp, env, always_seen=True)
    return env


def _played(problem: GymEnv | GymTable) -> GymEnv:
    return problem.outside if isinstance(problem, GymTable) else problem


def _warn(message: str) -> None:
    warnings.warn(message, ZDeepWarning, stacklevel=2)
