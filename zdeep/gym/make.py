"""Making a `GymEnv`: from an id, an instance or a function."""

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
from zdeep.gym.copying import equal
from zdeep.gym.observations import read_leaves
from zdeep.gym.played import GymEnv
from zdeep.gym.players import Copies, check_interface
from zdeep.gym.sources import NamedWrapper, Source
from zdeep.gym.supply import AnyEnv, Supply
from zdeep.gym.tabled import GymTable
from zdeep.gym.trial import Trial, step_limit, try_out
from zdeep.protocol.spaces import Leaf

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
        supply.warn_of_lost_statistics(first)
        first.close()
        return tried_out(supply_from(source, actions, action_mask, shared=True), source)
    make, drawing = partial(sources.make, source), partial(sources.make_drawing, source)
    return tried_out(supply.of_factory(make, first, actions, action_mask, drawing), source)


@checked
def from_factory(make: Callable[[], Any], action_mask: bool = True, bins: Bins = BINS) -> GymEnv | GymTable:
    first = make()
    if not isinstance(first, gymnasium.Env | VectorEnv):
        raise InputError(
            f"the function must make a Gymnasium environment, but gave {first!r:.80}; pass any other as an instance"
        )
    if isinstance(first, VectorEnv):
        return from_instance(first, action_mask, bins)
    return tried_out(supply.of_factory(make, first, _actions_of(first, bins), action_mask), None)


@checked
def from_instance(env: Any, action_mask: bool = True, bins: Bins = BINS) -> GymEnv | GymTable:
    """`env` is played for a few hundred steps, and trained on if copies of it will not do. It is never closed."""
    actions = _actions_of(env, bins)
    found = supply.of_instance(env, actions, action_mask)
    return tried_out(found, None if found.shared else sources.source_of(env, actions))


def _actions_of(env: AnyEnv, bins: int) -> Actions:
    if isinstance(env, VectorEnv):
        return Actions.of(env.single_action_space, bins)
    check_interface(env)
    return Actions.of(env.action_space, bins)


def tried_out(given: Supply, source: Source | None) -> GymEnv | GymTable:
    with given.lend(1) as players:
        trial, limit = try_out(players), players.time_limit()
        leaves = read_leaves(players.observation_space, trial.obs)
        env = GymEnv(
            leaves,
            players.actions,
            masked=any(mask is not None for mask in trial.masks),
            reads_masks=players.reads_masks,
            hides_mask=_hides_mask(leaves, players.actions, trial),
            max_steps=limit or step_limit(players, trial),
            imposed_limit=limit is None,
            copies=players.size if given.shared else None,
            source=source,
            supply=given,
        )
        if not isinstance(players, Copies) or not hasattr(players.envs[0].unwrapped, "P"):
            return env
        try:
            mdp = _table_of(players.envs[0], env.masked, trial)
            _check_one_table(given)
            return GymTable(mdp, env)
        except InputError as error:
            if isinstance(players.envs[0].unwrapped.P, dict | list):
                warnings.warn(f"no oracle: {error}", ZDeepWarning, stacklevel=2)
            return env


def _hides_mask(leaves: list[Leaf], actions: Actions, trial: Trial) -> bool:
    columns, rows = masks.mask_columns(leaves), zip(trial.obs, trial.masks, strict=True)
    return bool(columns) and any(mask is not None and (actions.mask(obs[columns]) != mask).any() for obs, mask in rows)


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


def _check_one_table(given: Supply) -> None:
    with given.lend(3) as players:
        first, *others = (env.unwrapped.P for env in players.envs)  # type: ignore[attr-defined]
    if not all(equal(first, other) for other in others):
        raise InputError("each new environment has another table; pass one instance to train on one problem")


def supply_from(source: Source, actions: Actions, reads_masks: bool, shared: bool) -> Supply:
    make = partial(sources.make_vector if source["processes"] else sources.make, source)
    kind: Any = supply.shared if shared else supply.fresh
    return kind(make, actions, reads_masks, partial(sources.make_drawing, source))
