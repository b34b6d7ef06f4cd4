"""Users' environments behind one small interface: slots that can be reset and stepped."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.gym_table import layers
from zdeep.gym import masks
from zdeep.gym.actions import Actions


class Seen(NamedTuple):
    obs: Any  # it may be an array that the environment reuses
    mask: np.ndarray | None
    reward: float = 0.0
    done: bool = False
    truncated: bool = False


class Players(ABC):
    """`user` is whoever began the episodes that are running, where several share the same environments."""

    observation_space: gymnasium.Space
    size: int
    user: object = None
    seeds_each_episode: bool

    def __init__(self, actions: Actions, reads_masks: bool) -> None:
        self.actions, self.reads_masks = actions, reads_masks

    @abstractmethod
    def reset(self, slots: Sequence[int], seeds: Sequence[int]) -> list[Seen]:
        """New episodes in these slots, while the others carry on."""

    def reset_all(self, slots: Sequence[int], seeds: Sequence[int]) -> list[Seen]:
        """The same, where no other slot matters."""
        return self.reset(slots, seeds)

    @abstractmethod
    def step(self, slots: Sequence[int], indices: np.ndarray) -> list[Seen]: ...

    @abstractmethod
    def time_limit(self) -> int | None: ...

    @abstractmethod
    def close(self) -> None: ...

    def idle(self) -> np.ndarray | None:
        """The slots whose next step only resets them."""
        return None


class Copies(Players):
    """Plain environments, stepped in turn."""

    seeds_each_episode = True

    def __init__(self, envs: list[gymnasium.Env], actions: Actions, reads_masks: bool) -> None:
        super().__init__(actions, reads_masks)
        self.envs, self.size, self.observation_space = envs, len(envs), envs[0].observation_space
        self._maskers = [masks.maskers(env) for env in envs]

    def reset(self, slots: Sequence[int], seeds: Sequence[int]) -> list[Seen]:
        return [self._reset(slot, seed) for slot, seed in zip(slots, seeds, strict=True)]

    def step(self, slots: Sequence[int], indices: np.ndarray) -> list[Seen]:
        actions = self.actions.decode(indices)
        own = actions if self.actions.shape else actions.tolist()
        return [self._step(slot, action) for slot, action in zip(slots, own, strict=True)]

    def time_limit(self) -> int | None:
        return time_limit(self.envs[0])

    def close(self) -> None:
        for env in self.envs:
            env.close()

    def _reset(self, slot: int, seed: int) -> Seen:
        result = self.envs[slot].reset(seed=seed)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict | None)):
            raise InputError(f"reset must return (observation, info), as in Gymnasium, but gave {result!r:.80}")
        return Seen(result[0], self._mask(slot, *result))

    def _step(self, slot: int, action: Any) -> Seen:
        try:
            obs, reward, done, truncated, info = self.envs[slot].step(action)
        except (ValueError, TypeError) as error:
            explain_step(error)
            raise
        return Seen(obs, self._mask(slot, obs, info), one_number(reward), bool(done), bool(truncated))

    def _mask(self, slot: int, obs: Any, info: Any) -> np.ndarray | None:
        if not self.reads_masks:
            return None
        found = masks.shown(obs, info) + masks.asked(self._maskers[slot])
        return masks.combined(self.actions, found) if found else None


def explain_step(error: Exception) -> None:
    """Raises `InputError` if the result of a `step` could not be unpacked, which a wrapper may be the first to try."""
    if "expected 5" in str(error) or "unpack non-iterable" in str(error):
        wanted = "(observation, reward, terminated, truncated, info)"
        raise InputError(f"step must return {wanted}, as in Gymnasium: {error}") from error


def one_number(reward: Any) -> float:
    try:
        return float(reward.item() if getattr(reward, "ndim", 0) else reward)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"the reward must be one number, not {reward!r:.80}") from None


def time_limit(env: gymnasium.Env) -> int | None:
    limits = [getattr(layer, "_max_episode_steps", None) for layer in layers(env)]
    return min((int(limit) for limit in limits if limit), default=None)


def check_interface(env: gymnasium.Env) -> None:
    name = type(env.unwrapped).__name__
    for space in ("observation_space", "action_space"):
        if not isinstance(getattr(env, space, None), gymnasium.Space):
            raise InputError(f"{name} must set {space} to a space from gymnasium.spaces")
    for layer in layers(env):
        try:
            inspect.signature(layer.reset).bind(seed=0, **{} if layer is env else {"options": None})
        except TypeError:
            wanted = "reset(self, *, seed=None, options=None)"
            raise InputError(f"{type(layer).__name__} must define {wanted}, as in Gymnasium") from None
