"""Anyone's Gymnasium environment as a zdeep environment."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.protocol.episodes import Episodes, Step
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import Features, Leaf, flatten, unflatten

Factory = Callable[..., gymnasium.Env]
UNLIMITED_STEPS = 1000  # where the environment has no time limit of its own


class GymEnv(Problem):
    """An environment that can only be played. A state is the flattened observation, then the action mask if it has one.

    `source` holds the id and arguments that make it again, where it has those.
    """

    deterministic = False
    truncates = True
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
        self._encode = Features(leaves)

    def features(self, state: Tensor) -> Tensor:
        return self._encode(state)

    def observation(self, state: Tensor) -> Any:
        return unflatten(self.leaves, state[:, : self.width])

    def raw_features(self) -> list[Leaf]:
        return [leaf for leaf in self.leaves if leaf.kind != "discrete"]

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


class GymEpisodes(Episodes):
    """Plain copies of the environment, stepped in turn; vector environments would reset them behind our back.

    Each episode has its own seed, so its seed and actions are all that a checkpoint needs to return to it.
    """

    env: GymEnv

    def __init__(self, env: GymEnv, n: int, generator: Generator, training: bool, listed: bool = False) -> None:
        super().__init__(env, generator, training)
        if env.make is None:
            raise InputError(
                "this needs the environment itself, whose code a run does not hold: use zdeep.load(run, env=...), or "
                "add trust=true to let the run import the module that it names"
            )
        self.make, self.listed, self.steps = env.make, listed, 0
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
        return self._row(slot, obs, info), reward, bool(done), bool(truncated)

    def _row(self, slot: int, obs: Any, info: dict[str, Any]) -> np.ndarray:
        if self.listed:  # the table knows the masks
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
        try:
            picture: Any = self._drawn.render() if self._drawn.render_mode == "rgb_array" else None
        except gymnasium.error.DependencyNotInstalled:
            warnings.warn("no animation: drawing needs `pip install pygame-ce`", ZDeepWarning, stacklevel=2)
            return None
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
