"""Short seeded play, from which zdeep learns what an environment does not declare."""

import contextlib
import random
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from zdeep.gym.players import Players, Seen
from zdeep.protocol.spaces import leaves_of, parts_of, stack

STEPS, FEWEST_STEPS, SECONDS = 200, 20, 0.5  # a slow simulator gets a shorter trial
PRIMER = 3  # steps before a trial, so that what merely lingers from the last step, as a sticky action does, is alike
UNLIMITED_STEPS, LONGEST_TIMER, TIMER_SECONDS = 1000, 10_000, 3.0


@dataclass(frozen=True, eq=False)
class Trial:
    """A row for each reset and each step."""

    steps: int
    obs: np.ndarray  # flattened, with all its digits
    outcome: np.ndarray  # the reward, terminated and truncated
    masks: list[np.ndarray | None]

    @property
    def digest(self) -> np.ndarray:
        """A few numbers a row, which differ if anything does."""
        legal = [-1.0 if mask is None else _weighted(mask) for mask in self.masks]
        return np.column_stack([self.outcome, [_weighted(row) for row in self.obs], legal])

    def same_as(self, other: "Trial") -> bool:
        return np.array_equal(self.digest, other.digest, equal_nan=True)


def _weighted(row: np.ndarray) -> float:
    return float(row @ np.sqrt(np.arange(2, len(row) + 2)))


def try_out(
    players: Players, seed: int = 0, steps: int | None = None, script: Sequence = (), company: bool = False
) -> Trial:
    """Slot 0 takes the actions of `script`, or random legal ones. With `company`, slot 1 plays between its steps."""
    leaves, began = leaves_of(players.observation_space), time.perf_counter()
    other = _play(players, 1, seed + 1000) if company else None
    rows: list[Seen] = []
    with _own_global_streams():
        for _ in zip(range(PRIMER + 1), _play(players, 0, 2000), strict=False):
            pass
        for taken, seen in _play(players, 0, seed, script):
            if other:
                next(other)
            stack(leaves, [seen.obs])  # refuses one that does not fit
            obs = np.concatenate([np.ravel(part) for part in parts_of(leaves, seen.obs)])
            rows.append(seen._replace(obs=obs))
            hurried = steps is None and taken >= FEWEST_STEPS and time.perf_counter() - began > SECONDS
            if taken >= (len(script) or steps or STEPS) or hurried or len(rows) > 2 * max(STEPS, len(script)):
                break
    outcome = np.array([seen[2:] for seen in rows], dtype=float)
    return Trial(taken, np.stack([seen.obs for seen in rows]), outcome, [seen.mask for seen in rows])


def step_limit(players: Players, trial: Trial) -> int:
    """Where to cut episodes that have no time limit: well after their end, if a clock seems to end them."""
    if trial.outcome[:, 1:].any():
        return UNLIMITED_STEPS
    lengths, began, start = [], time.perf_counter(), 0
    with _own_global_streams():
        for taken, seen in _play(players, 0, 0, pinned=False):
            if seen.done or seen.truncated:
                lengths.append(taken - start)
                start = taken
            unlike = lengths and (
                max(*lengths, taken - start) > 1.5 * min(lengths) or 2 * max(lengths) < UNLIMITED_STEPS
            )
            if unlike or taken - start > LONGEST_TIMER or time.perf_counter() - began > TIMER_SECONDS:
                return UNLIMITED_STEPS
            if len(lengths) == 3:
                break
    return 2 * max(lengths)


def _play(
    players: Players, slot: int, seed: int, script: Sequence = (), pinned: bool = True
) -> Iterator[tuple[int, Seen]]:
    """For ever: what each reset and step shows, with the number of steps so far."""
    rng, taken, players.user = np.random.default_rng(seed), 0, None
    while True:
        seed_global_streams(seed + taken)
        (seen,) = players.reset_all([slot], [seed + taken])
        yield taken, seen
        if seen.mask is not None and not seen.mask.any():
            taken += 1
        while not (seen.done or seen.truncated) and (seen.mask is None or seen.mask.any()):
            index = players.actions.draw(seen.mask, rng)
            if taken < len(script) and (seen.mask is None or players.actions.factors or seen.mask[script[taken]]):
                index = np.asarray(script[taken])
            taken += 1
            if pinned:
                seed_global_streams(seed + taken)
            (seen,) = players.step([slot], index[None])
            yield taken, seen


def seed_global_streams(seed: int) -> None:
    """An environment that draws from them repeats itself like any other."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)


@contextlib.contextmanager
def _own_global_streams() -> Iterator[None]:
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
