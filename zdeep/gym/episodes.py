"""Episodes in users' Gymnasium environments: as tensors, saved and restored."""

import warnings
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.gym.players import Copies, Players, Seen
from zdeep.gym.supply import Supply
from zdeep.gym.trial import try_out
from zdeep.protocol.episodes import Episodes, Step
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import Leaf, stack

LONGEST_SCRIPT = 2000


@dataclass(frozen=True)
class Reading:
    """How what is seen becomes states. For a `listed` environment the table knows the masks."""

    leaves: list[Leaf]
    masked: bool
    listed: bool = False

    def states(self, seen: list[Seen], unmasked: np.ndarray) -> np.ndarray:
        rows = stack(self.leaves, [one.obs for one in seen])
        if self.listed:
            return rows
        if self.masked:
            masks = np.array([unmasked if one.mask is None else one.mask for one in seen], dtype=rows.dtype)
            return np.concatenate([rows, masks], axis=1)
        if any(one.mask is not None and (one.mask != unmasked).any() for one in seen):
            raise InputError(
                "an action mask has appeared that the first random steps did not show; let reset return one too, or "
                "set env.action_mask=false to ignore it"
            )
        return rows


class GymEpisodes(Episodes):
    """Each episode of a plain environment has its own seed, so a checkpoint needs only that and its actions."""

    def __init__(
        self, env: Problem, supply: Supply | None, reading: Reading, n: int, generator: Generator, training: bool
    ) -> None:
        super().__init__(env, generator, training)
        if supply is None:
            raise InputError(
                "this needs the environment itself, whose code a run does not hold: use zdeep.load(run, env=...), or "
                "add trust=true to let the run import the module that it names"
            )
        self.supply, self.players, self.reading, self.steps = supply, supply.players(n), reading, 0
        self.history: list[list[Any]] = [[] for _ in range(n)]  # the seed, then the actions
        self._earned, self._best_return = np.zeros(n), -np.inf
        self._best: list[Any] = []
        self._fingerprints: dict[str, dict[str, Any]] = {}
        self._drawn: Players | None = None

    @property
    def lost(self) -> bool:
        return self.players.user is not self

    def idle(self) -> Tensor | None:
        idle = self.players.idle()
        return None if idle is None else torch.from_numpy(idle[: len(self.history)])

    def begin(self, slots: Tensor) -> Tensor:
        return self._begin(slots.tolist(), torch.randint(2**31, (len(slots),), generator=self.generator).tolist())

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        rows = slots.tolist()
        seen = self.players.step(rows, action.numpy())
        _, _, reward, done, truncated = zip(*seen, strict=True)
        paid, landed = np.array(reward), self._states(seen)
        if not np.isfinite(paid).all():
            bad = int(np.isfinite(paid).argmin())
            raise InputError(f"environment step {self.steps + bad + 1}: the reward is {paid[bad]}")
        self.steps += len(rows)
        self._earned[rows] += paid
        for slot, taken in zip(rows, action.tolist(), strict=True):
            self.history[slot].append(taken)
        return Step(landed, *map(torch.from_numpy, (paid, np.array(done), np.array(truncated))))

    def _begin(self, slots: list[int], seeds: list[int]) -> Tensor:
        anew = len(slots) == len(self.history)
        seen = (self.players.reset_all if anew else self.players.reset)(slots, seeds)
        if anew:
            self.players.user = self
        for slot, seed in zip(slots, seeds, strict=True):
            if len(self.history[slot]) > 1 and self._earned[slot] > self._best_return:
                self._best_return, self._best = float(self._earned[slot]), self.history[slot][: LONGEST_SCRIPT + 1]
            self.history[slot], self._earned[slot] = [seed], 0.0
        return self._states(seen)

    def _states(self, seen: list[Seen]) -> Tensor:
        try:
            return torch.from_numpy(self.reading.states(seen, self.players.actions.unmasked))
        except InputError:
            for number, one in enumerate(seen, self.steps + 1):
                try:
                    self.reading.states([one], self.players.actions.unmasked)
                except InputError as error:
                    raise InputError(f"environment step {number}: {error}") from None
            raise

    def frame(self, state: Tensor) -> np.ndarray | None:
        """Replays slot 0 in a copy that draws, so that training never pays for drawing."""
        if self.supply.drawing is None or not self.players.seeds_each_episode:
            return None
        if self._drawn is None:
            self._screen, self._shown = self.supply.drawing(), 1
            self._drawn = Copies([self._screen], self.players.actions, reads_masks=False)
            self._drawn.reset([0], self.history[0][:1])
        for action in self.history[0][self._shown :]:
            self._drawn.step([0], np.array([action]))
        self._shown = len(self.history[0])
        try:
            picture: Any = self._screen.render() if self._screen.render_mode == "rgb_array" else None
        except gymnasium.error.DependencyNotInstalled:
            warnings.warn("no animation: drawing needs `pip install pygame-ce`", ZDeepWarning, stacklevel=2)
            return None
        return picture if isinstance(picture, np.ndarray) else None

    def hidden_state(self) -> Any:
        """With fingerprints of the environment: what random play shows, and what the best episode so far does."""
        scripts = {"random": [0]} | ({"best": self._best} if self._best and self.players.seeds_each_episode else {})
        for name, script in scripts.items():
            if self._fingerprints.get(name, {}).get("script") != script:
                self._fingerprints[name] = {"script": script} | self._fingerprint(script)
        best = {"return": self._best_return, "history": self._best}
        return {"history": self.history, "steps": self.steps, "fingerprints": self._fingerprints, "best": best}

    def changed_since(self, hidden_state: Any) -> bool:
        for saved in hidden_state["fingerprints"].values():
            if saved["digest"] is not None:
                now = self._fingerprint(saved["script"], saved["steps"])["digest"]
                if now is None or now.shape != saved["digest"].shape or not now.allclose(saved["digest"], 1e-4, 1e-6):
                    return True
        return False

    def _fingerprint(self, script: list[Any], steps: int | None = None) -> dict[str, Any]:
        """It has no digest if the environment does not repeat itself."""
        with self.supply.lend(1) as players:
            first = try_out(players, script[0], steps, script[1:])
        with self.supply.lend(1) as players:
            repeats = first.same_as(try_out(players, script[0], first.steps, script[1:]))
        return {"steps": first.steps, "digest": torch.from_numpy(first.digest) if repeats else None}

    def restore(self, hidden_state: Any, state: Tensor) -> Tensor:
        """An episode that does not repeat itself under its seed carries on from wherever the replay leads."""
        history = hidden_state["history"]
        self.history = [[] for _ in history]
        rows = self._begin(list(range(len(history))), [seed for seed, *_ in history])
        for slot, (seed, *actions) in enumerate(history if self.players.seeds_each_episode else ()):
            for action in map(torch.tensor, actions):
                if not (over := self._forbids(rows[slot], action)):
                    step = self.step(torch.tensor([slot]), state, action[None])
                    rows[slot], over = step.next_state[0], bool(step.done | step.truncated)
                if over:
                    rows[slot] = self._begin([slot], [seed])[0]
                    break
        self.steps, self._fingerprints = hidden_state["steps"], hidden_state["fingerprints"]
        self._best_return, self._best = hidden_state["best"]["return"], hidden_state["best"]["history"]
        return rows

    def _forbids(self, state: Tensor, action: Tensor) -> bool:
        legal = self.env.legal(state[None]).reshape(action.numel(), -1)
        return not legal.gather(1, action.reshape(-1, 1)).all()

    def close(self) -> None:
        self.supply.give_back(self.players)
        if self._drawn:
            self._drawn.close()
