"""Anyone's Gymnasium environment as a zdeep environment."""

import copy
import dataclasses
import json
import math
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import checked, dotted
from zdeep.envs.base import Env, Episodes, Step
from zdeep.envs.spaces import Leaf, flatten, leaves_of
from zdeep.envs.table import Table, saved_table

Factory = Callable[..., gymnasium.Env]
UNLIMITED_STEPS = 1000  # where the environment has no time limit of its own


class GymEnv(Env):
    """An environment that can only be played. A state is the flattened observation, then the action mask if it has one.

    `source` holds the id and arguments that make it again, where it has those.
    """

    deterministic = False
    parallel = 64

    def __init__(
        self,
        leaves: list[Leaf],
        n_actions: int,
        masked: bool = False,
        max_steps: int = UNLIMITED_STEPS,
        source: dict[str, Any] | None = None,
        make: Factory | None = None,
    ) -> None:
        self.leaves, self.n_actions, self.masked, self.max_steps = leaves, n_actions, masked, max_steps
        self.source, self.make = source, make
        self.width = sum(leaf.width for leaf in leaves)

    def terminal(self, state: Tensor) -> Tensor:
        return torch.zeros(state.shape[0], dtype=torch.bool)

    def legal(self, state: Tensor) -> Tensor:
        return state[:, self.width :] > 0 if self.masked else super().legal(state)

    def keys(self, state: Tensor) -> Tensor:
        return super().keys(state[..., : self.width])

    @property
    def needs_mask(self) -> bool:
        return self.masked and ("action_mask",) not in [leaf.path for leaf in self.leaves]

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        if not self.masked:
            return state
        if action_mask is None and self.needs_mask:
            message = "the agent was trained with action masks but got none, so it may favour an illegal action"
            warnings.warn(f"{message}; pass action_mask=", ZDeepWarning, stacklevel=2)
            action_mask = torch.ones(len(state), self.n_actions)
        elif action_mask is None:
            parts = state.split([leaf.width for leaf in self.leaves], dim=1)
            action_mask = parts[[leaf.path for leaf in self.leaves].index(("action_mask",))]
        return torch.cat([state, action_mask.to(state.dtype)], dim=1)

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return GymEpisodes(self, n, generator, training)

    def arguments(self) -> dict[str, Any]:
        leaves = [dataclasses.asdict(leaf) for leaf in self.leaves]
        names = ("n_actions", "masked", "max_steps", "source", "first_action")
        return {"leaves": leaves} | {name: getattr(self, name) for name in names}


class GymTable(Table):
    """An environment whose `unwrapped.P` is a true model. Episodes are still played in the environment itself."""

    parallel = GymEnv.parallel

    def __init__(self, mdp: TabularMDP, outside: GymEnv) -> None:
        super().__init__(mdp, starts="fixed")
        self.outside, self.max_steps = outside, outside.max_steps
        self.first_action = outside.first_action

    @property
    def observed_leaves(self) -> list[Leaf]:
        return self.outside.leaves

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return GymEpisodes(self.outside, n, generator, training, sink=self.mdp.n_states - 1)

    def arguments(self) -> dict[str, Any]:
        return self.outside.arguments() | {"mdp": super().arguments()["mdp"]}


class GymEpisodes(Episodes):
    """Plain copies of the environment, stepped in turn; vector environments would reset them behind our back.

    Each episode has its own seed, so its seed and actions are all that a checkpoint needs to return to it.
    """

    env: GymEnv

    def __init__(self, env: GymEnv, n: int, generator: Generator, training: bool, sink: int | None = None) -> None:
        super().__init__(env, generator, training)
        if env.make is None:
            raise InputError(
                "this needs the environment itself, whose code a run does not hold: use zdeep.load(run, env=...), or "
                "add trust=true to let the run import the module that it names"
            )
        self.make, self.sink, self.steps = env.make, sink, 0
        self.copies = [env.make() for _ in range(n)]
        self.history: list[list[int]] = [[] for _ in range(n)]  # the seed, then the actions

    def begin(self, slots: Tensor) -> Tensor:
        seeds = torch.randint(2**31, (len(slots),), generator=self.generator).tolist()
        return torch.from_numpy(np.stack([self._reset(*pair) for pair in zip(slots.tolist(), seeds, strict=True)]))

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        rows = [self._step(*pair) for pair in zip(slots.tolist(), action.tolist(), strict=True)]
        return Step(*(torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)))

    def _reset(self, slot: int, seed: int) -> np.ndarray:
        self.history[slot] = [seed]
        return self._row(slot, *self.copies[slot].reset(seed=seed))

    def _step(self, slot: int, action: int) -> tuple[np.ndarray, float, bool, bool]:
        self.steps += 1
        self.history[slot].append(action)
        obs, reward, done, truncated, info = self.copies[slot].step(action + self.env.first_action)
        if not math.isfinite(reward := float(reward)):
            raise InputError(f"environment step {self.steps}: the reward is {reward}")
        row = np.array([self.sink]) if done and self.sink is not None else self._row(slot, obs, info)
        return row, reward, bool(done), bool(truncated)

    def _row(self, slot: int, obs: Any, info: dict[str, Any]) -> np.ndarray:
        if self.sink is not None:
            return np.array([int(obs) - self.env.leaves[0].first[0]])
        try:
            row = flatten(self.env.leaves, obs)[0][0]
        except InputError as error:
            raise InputError(f"environment step {self.steps}: {error}") from None
        if self.env.masked:
            mask = find_mask(self.copies[slot], obs, info)
            row = np.concatenate(
                [row, np.ones(self.env.n_actions, row.dtype) if mask is None else mask.astype(row.dtype)]
            )
        return row

    def frame(self, state: Tensor) -> np.ndarray | None:
        """Replays slot 0 in a copy that draws, so that training never pays for drawing."""
        if not hasattr(self, "_drawn"):
            self._drawn = self.make(render_mode="rgb_array")
            self._drawn.reset(seed=self.history[0][0])
            self._shown = 1
            self.copies.append(self._drawn)
        for action in self.history[0][self._shown :]:
            self._drawn.step(action + self.env.first_action)
        self._shown = len(self.history[0])
        picture: Any = self._drawn.render() if self._drawn.render_mode == "rgb_array" else None
        return picture if isinstance(picture, np.ndarray) else None

    def hidden_state(self) -> Any:
        return {"history": self.history, "steps": self.steps}

    def restore(self, hidden_state: Any, state: Tensor) -> Tensor:
        """An episode that does not repeat itself under its seed carries on from wherever the replay leads."""
        rows = []
        for slot, (seed, *actions) in enumerate(hidden_state["history"]):
            row = self._reset(slot, seed)
            for action in actions:
                row, _, done, truncated = self._step(slot, action)
                if done or truncated:
                    row = self._reset(slot, seed)
                    break
            rows.append(row)
        self.steps = hidden_state["steps"]
        return torch.from_numpy(np.stack(rows))

    def close(self) -> None:
        for one in self.copies:
            one.close()


def find_mask(env: gymnasium.Env, obs: Any, info: dict[str, Any]) -> np.ndarray | None:
    """The action mask, in any of the three places where environments put one."""
    for holder in (info, obs):
        if isinstance(holder, dict) and "action_mask" in holder:
            return np.asarray(holder["action_mask"]).ravel() > 0
    return (
        np.asarray(env.get_wrapper_attr("action_masks")()).ravel() > 0 if env.has_wrapper_attr("action_masks") else None
    )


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
        except (gymnasium.error.Error, ImportError, TypeError, KeyError) as error:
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

    source = None
    if env.spec and not env.spec.additional_wrappers:
        kwargs = {key: value for key, value in env.spec.kwargs.items() if key != "render_mode"}
        try:
            source = {"id": env.spec.id, "kwargs": json.loads(json.dumps(kwargs))}
            source["kwargs"]["max_episode_steps"] = env.spec.max_episode_steps
        except TypeError:  # arguments that are not plain data stay out of checkpoints
            source = None
    return from_factory(make, source, action_mask)


def saved_gym(
    leaves: list[dict[str, Any]], trust: bool, first_action: int = 0, mdp: dict[str, Any] | None = None, **rest: Any
) -> GymEnv | GymTable:
    """The inverse of `arguments`. Without `trust` only a registered id is made, and no argument may name code."""
    env = GymEnv([Leaf(**leaf) for leaf in leaves], **rest)
    env.first_action = first_action
    if env.source:
        env_id = env.source["id"] if trust else env.source["id"].rpartition(":")[2]
        names_code = any(":" in str(value) for _, value in dotted(env.source["kwargs"]))
        if trust or (env_id in gymnasium.registry and not names_code):
            env.make = _maker(env_id, env.source["kwargs"])
    return GymTable(saved_table(mdp, "fixed").mdp, env) if mdp else env
