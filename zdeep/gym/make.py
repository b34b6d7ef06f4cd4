"""Making a `GymEnv`: from an id, an instance, a function or a checkpoint."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from pydantic import Field

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.gym_table import layers
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import Count, checked
from zdeep.gym import masks, sources, supply
from zdeep.gym.actions import BINS, Actions
from zdeep.gym.observations import read_leaves
from zdeep.gym.played import GymEnv
from zdeep.gym.players import Copies, check_interface
from zdeep.gym.sources import NamedWrapper, Source
from zdeep.gym.supply import AnyEnv, Supply
from zdeep.gym.tabled import GymTable
from zdeep.gym.trial import Trial, step_limit, try_out
from zdeep.protocol.spaces import Leaf
from zdeep.protocol.table import saved_table

Bins = Annotated[Count, Field(ge=2, le=1000)]


@checked
def from_id(
    id: str,
    kwargs: dict[str, Any] | None = None,
    action_mask: bool = True,
    bins: Bins = BINS,
    wrappers: list[NamedWrapper] | None = None,
    processes: Count | None = None,
) -> GymEnv | GymTable:
    source = {"id": id, "kwargs": kwargs or {}, "wrappers": wrappers or [], "processes": processes}
    first = sources.make(source)
    actions = _actions_of(first, bins)
    if processes:
        first.close()
        return _tried_out(_supply_from(source, actions, action_mask, shared=True), source)
    make, drawing = partial(sources.make, source), partial(sources.make_drawing, source)
    return _tried_out(supply.of_factory(make, first, actions, action_mask, drawing), source)


@checked
def from_factory(make: Callable[[], Any], action_mask: bool = True, bins: Bins = BINS) -> GymEnv | GymTable:
    first = make()
    if not isinstance(first, gymnasium.Env | VectorEnv):
        raise InputError(f"the function must make a Gymnasium environment, but gave {first!r:.80}")
    if isinstance(first, VectorEnv):
        return from_instance(first, action_mask, bins)
    return _tried_out(supply.of_factory(make, first, _actions_of(first, bins), action_mask), None)


@checked
def from_instance(env: Any, action_mask: bool = True, bins: Bins = BINS) -> GymEnv | GymTable:
    """`env` is played for a few hundred steps, and trained on if copies of it will not do. It is never closed."""
    actions = _actions_of(env, bins)
    found = supply.of_instance(env, actions, action_mask)
    return _tried_out(found, None if found.shared else sources.source_of(env, actions))


def _actions_of(env: AnyEnv, bins: int) -> Actions:
    if isinstance(env, VectorEnv):
        return Actions.of(env.single_action_space, bins)
    check_interface(env)
    return Actions.of(env.action_space, bins)


def _tried_out(given: Supply, source: Source | None) -> GymEnv | GymTable:
    with given.lend(1) as players:
        trial, limit = try_out(players), players.time_limit()
        leaves = read_leaves(players.observation_space, trial.obs)
        env = GymEnv(
            leaves,
            players.actions,
            masked=any(mask is not None for mask in trial.masks),
            hides_mask=_hides_mask(leaves, trial),
            max_steps=limit or step_limit(players, trial),
            imposed_limit=limit is None,
            copies=players.size if given.shared else None,
            source=source,
            supply=given,
        )
        if not isinstance(players, Copies) or not hasattr(players.envs[0].unwrapped, "P"):
            return env
        try:
            return GymTable(_table_of(players.envs[0], env.masked, trial), env)
        except InputError as error:
            if isinstance(players.envs[0].unwrapped.P, dict | list):
                warnings.warn(f"no oracle: {error}", ZDeepWarning, stacklevel=2)
            return env


def _hides_mask(leaves: list[Leaf], trial: Trial) -> bool:
    parts = np.split(trial.obs, np.cumsum([leaf.width for leaf in leaves])[:-1], axis=1)
    for leaf, shown in zip(leaves, parts, strict=True):
        if leaf.path == ("action_mask",):
            return any(not np.array_equal(row > 0, mask) for row, mask in zip(shown, trial.masks, strict=True))  # type: ignore[arg-type]
    return False


def _table_of(env: gymnasium.Env, masked: bool, trial: Trial) -> TabularMDP:
    """The table knows only the masks of `unwrapped.action_mask(state)`, so no other source may forbid more."""
    mdp = TabularMDP.from_gymnasium(env, action_mask=masked)
    if masked:
        listed = env.unwrapped.action_mask  # type: ignore[attr-defined]
        live = [
            (obs, mask) for obs, mask, ends in zip(trial.obs, trial.masks, trial.outcome[:, 1], strict=True) if not ends
        ]
        agrees = all(np.all((listed(int(obs[0])) > 0) == (True if mask is None else mask)) for obs, mask in live)
        if not agrees or any(layer in layers(env)[:-1] for layer in masks.maskers(env)):
            raise InputError("the action masks are not just those of unwrapped.action_mask(state), which the table has")
    return mdp


def _supply_from(source: Source, actions: Actions, reads_masks: bool, shared: bool) -> Supply:
    make = partial(sources.make_vector if source["processes"] else sources.make, source)
    kind: Any = supply.shared if shared else supply.fresh
    return kind(make, actions, reads_masks, partial(sources.make_drawing, source))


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
        env.supply = _supply_from(source, env.actions, env.masked, shared=env.copies is not None)
    return GymTable(saved_table(mdp, "fixed").mdp, env, always_seen=always_seen) if mdp else env


def read_as_saved(given: GymEnv | GymTable, saved: GymEnv | GymTable) -> GymEnv | GymTable:
    """A user's environment, with the reading of its observations that a run's network was trained on."""
    env, old = (one.outside if isinstance(one, GymTable) else one for one in (given, saved))
    for what, now, then in (
        ("observations", *([(leaf.path, leaf.shape, leaf.sizes) for leaf in one.leaves] for one in (env, old))),
        ("actions", env.actions.values, old.actions.values),
    ):
        if now != then:
            raise InputError(f"the environment's {what} are not the run's: {now!s:.100}, and then {then!s:.100}")
    env = dataclasses.replace(env, leaves=old.leaves, masked=old.masked)
    if not isinstance(given, GymTable):
        return env
    always_seen = isinstance(saved, GymTable) and saved.always_seen
    return GymTable(given.mdp, env, always_seen=always_seen)
