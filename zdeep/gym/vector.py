"""A vector environment, in any of Gymnasium's autoreset modes. All its slots step together."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import iterate

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.gym_table import layers
from zdeep.gym import masks
from zdeep.gym.actions import Actions
from zdeep.gym.players import Players, Seen, explain_step, one_number

SUSPECT_CUTS = 8  # in a row, whose last observation is the next episode's first
MAX_FLUSHES = 100

Infos = Mapping[str, Any] | Sequence[Mapping[str, Any]]  # of all slots; `DictInfoToList` makes a list of them


class Vector(Players):
    """If a slot must begin before its episode is over and cannot be reset alone, all begin again after the round."""

    seeds_each_episode = False

    def __init__(self, env: VectorEnv, actions: Actions, reads_masks: bool) -> None:
        super().__init__(actions, reads_masks)
        self.env, self.size, self.observation_space = env, int(env.num_envs), env.single_observation_space
        inner = env.unwrapped
        self._of_copies: Any = inner if isinstance(inner, SyncVectorEnv | AsyncVectorEnv) else None
        stated = getattr(inner, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self.mode = AutoresetMode(stated or AutoresetMode.NEXT_STEP)
        if isinstance(inner, SyncVectorEnv) and len({id(one.unwrapped) for one in inner.envs}) < self.size:
            raise InputError("the vector environment steps one object in several slots; make a new one for each")
        self._maskers = [masks.maskers(one) for one in inner.envs] if isinstance(inner, SyncVectorEnv) else []
        self._batch_maskers = [layer for layer in layers(env) if hasattr(layer, "action_masks")]
        self._asks_workers = isinstance(inner, AsyncVectorEnv) and self._has("action_masks")
        asks = any(self._maskers) or self._batch_maskers or self._asks_workers
        if reads_masks and asks and self.mode == AutoresetMode.SAME_STEP:
            raise InputError(
                "same-step autoreset hides action_masks() of an episode's last observation; choose another "
                "autoreset_mode, or put the mask in info['action_mask']"
            )
        self._over = np.zeros(self.size, dtype=bool)  # and not yet reset
        self._fresh = np.zeros(self.size, dtype=bool)  # reset by the last step
        self._now: list[Seen] = []
        self._suspect, self._rng = 0, np.random.default_rng(0)

    def reset_all(self, slots: Sequence[int], seeds: Sequence[int]) -> list[Seen]:
        # Without shared memory an asynchronous worker keeps a pending autoreset through a reset.
        keeps_pending = self.mode == AutoresetMode.NEXT_STEP and not getattr(self._of_copies, "shared_memory", True)
        for _ in range(MAX_FLUSHES if keeps_pending else 0):
            if self._over.any():
                self.step([], np.zeros(0))
        self._now = self._split(*self.env.reset(seed=seeds[0]))
        self._over &= keeps_pending
        self._fresh[:] = False
        return [self._now[slot] for slot in slots]

    def reset(self, slots: Sequence[int], seeds: Sequence[int]) -> list[Seen]:
        wanted = np.isin(np.arange(self.size), slots) & ~self._fresh
        if self.mode == AutoresetMode.DISABLED:
            self._reset_some(wanted)
        elif self.env is self._of_copies:
            self._reset_some(wanted & ~self._over)
        elif (wanted & ~self._over).any():
            self.user = None
        begun = [self._now[slot] for slot in slots]
        if any(seen.mask is not None and not seen.mask.any() for seen in begun):
            raise InputError("an episode has no legal action and has not ended, and its slot cannot be reset; end it")
        return begun

    def idle(self) -> np.ndarray | None:
        return self._over.copy() if self.mode == AutoresetMode.NEXT_STEP else None

    def step(self, slots: Sequence[int], indices: np.ndarray) -> list[Seen]:
        if self.mode == AutoresetMode.DISABLED:
            self._reset_some(self._over.copy())
        if len(slots) < self.size:  # the others must do something too
            chosen = dict(zip(slots, indices, strict=True))
            spare = [self.actions.draw(seen.mask, self._rng) for seen in self._now]
            indices = np.stack([chosen.get(slot, index) for slot, index in enumerate(spare)])
        try:
            obs, reward, done, truncated, info = self.env.step(self.actions.decode(indices))
        except (ValueError, TypeError) as error:
            explain_step(error)
            if "with a sequence" in str(error):
                raise InputError(f"in a vector environment each reward and flag must be a scalar: {error}") from error
            raise
        self._now = self._split(obs, info)
        landed, ended = list(self._now), np.logical_or(done, truncated)
        if self.mode == AutoresetMode.SAME_STEP:
            self._fresh = ended
            for slot in np.flatnonzero(ended).tolist():
                landed[slot] = self._final(slot, _own(info, slot), bool(done[slot]))
        else:
            self._over = ended
            for slot in np.flatnonzero(ended).tolist():  # whatever it does next is legal, since that is no step
                self._now[slot] = self._now[slot]._replace(mask=None)
        return [Seen(*landed[i][:2], one_number(reward[i]), bool(done[i]), bool(truncated[i])) for i in slots]

    def time_limit(self) -> int | None:
        if self._has("_max_episode_steps"):
            return int(max(self._of_copies.get_attr("_max_episode_steps")))
        limit = getattr(self.env.unwrapped, "max_episode_steps", None)
        return limit and int(limit)

    def close(self) -> None:
        self.env.close()

    def _has(self, name: str) -> bool:
        return self._of_copies is not None and all(self._of_copies.call("has_wrapper_attr", name))

    def _reset_some(self, which: np.ndarray) -> None:
        if which.any():
            begun = self._split(*self.env.reset(options={"reset_mask": which}))
            self._now = [new if reset else old for old, new, reset in zip(self._now, begun, which, strict=True)]
            self._over &= ~which

    def _split(self, batch: Any, info: Infos) -> list[Seen]:
        asked = self._asked() if self.reads_masks else [[]] * self.size
        each = enumerate(iterate(self.env.observation_space, batch))
        return [Seen(obs, self._mask(obs, _own(info, slot), asked[slot])) for slot, obs in each]

    def _asked(self) -> list[list[Any]]:
        """Each slot's `action_masks()`. A worker process can only be asked for its outermost one."""
        batches = masks.asked(self._batch_maskers) + (
            [self._of_copies.call("action_masks")] if self._asks_workers else []
        )
        own = [masks.asked(found) for found in self._maskers] or [[]] * self.size
        return [[*own[slot], *(batch[slot] for batch in batches)] for slot in range(self.size)]

    def _mask(self, obs: Any, info: Mapping[str, Any], asked: Sequence = ()) -> np.ndarray | None:
        return masks.combined(self.actions, [*masks.shown(obs, info), *asked]) if self.reads_masks else None

    def _final(self, slot: int, info: Mapping[str, Any], done: bool) -> Seen:
        """Gymnasium does not copy it, so a reset that writes into the same array destroys it."""
        obs = info["final_obs"]
        if not done:
            self._suspect = self._suspect + 1 if data_equivalence(obs, self._now[slot].obs, exact=True) else 0
        if not done and self._suspect == SUSPECT_CUTS:
            warnings.warn(
                "the last observation of each truncated episode equals the next one's first; if the environment reuses "
                "its array, same-step autoreset has overwritten it: return a copy, or choose another autoreset_mode",
                ZDeepWarning,
                stacklevel=2,
            )
        return Seen(obs, self._mask(obs, info.get("final_info", {})))


def _own(info: Infos, slot: int) -> Mapping[str, Any]:
    """What zdeep reads of one slot's info."""
    if not isinstance(info, Mapping):
        return info[slot]
    given = [
        key for key in (*masks.KEYS, "final_obs") if key in info and (f"_{key}" not in info or info[f"_{key}"][slot])
    ]
    final = {"final_info": _own(info["final_info"], slot)} if "final_info" in info else {}
    return {key: info[key][slot] for key in given} | final
