"""Does `step` do what the table says? It is played towards the actions that were tried least, and the two compared."""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from zdeep.core.errors import InputError
from zdeep.core.segments import Floats

STEPS_A_PAIR, FEWEST_STEPS, MOST_STEPS, SECONDS = 20, 10_000, 200_000, 10.0
PLAN_EVERY, SWEEPS, DISCOUNT = 50, 20, 0.98
LONGEST_EPISODE = 1000
UNLIKELY = 1e-9


class _Steps(NamedTuple):
    """Of the table, or of play. A pair is state x actions + action; an episode that ends lands in state n."""

    pair: np.ndarray
    landed: np.ndarray
    reward: Floats


def unlikely(count: Any, trials: Any, prob: Any) -> np.ndarray:
    prob = np.clip(prob, 0, 1)
    at_most, at_least = special.bdtr(count, trials, prob), special.bdtrc(count - 1, trials, prob)  # binomial tails
    return np.minimum(at_most, at_least) < UNLIKELY


def check_steps(env: Any, entries: Floats, n: int, d: int) -> None:
    """`entries` has rows of state, action, landing state, probability and reward."""
    state, action, landed, prob, reward = entries[entries[:, 3] > 0].T
    listed = _Steps((state * d + action).astype(int), landed.astype(int), reward)
    model = sparse.csr_array((prob, (listed.pair, listed.landed)), shape=(n * d, n + 1))
    played = _play(env, model, n, d)
    if found := _wrong_landing(model, played) or _wrong_reward(listed, prob, played, n):
        (state, action), what = divmod(found[0], d), found[1]
        inner = env.unwrapped
        where = f"P[{state + inner.observation_space.start}][{action + inner.action_space.start}]"
        raise InputError(f"{type(inner).__name__}.step does not follow its table: {what} than unwrapped.{where} says")


def _play(env: Any, model: sparse.csr_array, n: int, d: int) -> _Steps:
    """Resets go through the wrappers, which may choose the start. Steps do not, so that no time limit cuts them."""
    inner, began, rng = env.unwrapped, time.perf_counter(), np.random.default_rng(0)
    first, first_action = int(inner.observation_space.start), int(inner.action_space.start)
    legal = (model.sum(1) > 0).reshape(n, d)
    tried, value, rows = np.zeros((n, d)), np.zeros(n + 1), []
    state, age = n, 0
    for step in range(int(np.clip(STEPS_A_PAIR * legal.sum(), FEWEST_STEPS, MOST_STEPS))):
        if step % max(PLAN_EVERY, n * d // 50) == 0:
            if time.perf_counter() - began > SECONDS:
                break
            for _ in range(SWEEPS):  # the worth of each action: its own novelty, or that of what it leads to
                ahead = DISCOUNT * (model @ value).reshape(n, d)
                value[:n] = (np.maximum(ahead, 1 / (1 + tried)) * legal).max(1)
        if state == n or age >= LONGEST_EPISODE or not legal[state].any():
            state, age = int(env.reset(seed=step)[0]) - first, 0
        worth = np.maximum(ahead[state], 1 / (1 + tried[state])) if rng.random() > 0.1 else 1 + rng.random(d)
        action = int((worth * legal[state]).argmax())
        obs, reward, done, truncated, _ = inner.step(action + first_action)
        if not done and not 0 <= int(obs) - first < n:
            raise InputError(f"the observation {obs} is outside its space")
        tried[state, action] += 1
        rows.append((state * d + action, n if done else int(obs) - first, np.asarray(reward, dtype=float).item()))
        state, age = n if truncated else rows[-1][1], age + 1
    return _Steps(*map(np.array, zip(*rows, strict=True)))


def _wrong_landing(model: sparse.csr_array, played: _Steps) -> tuple[int, str] | None:
    if (unlisted := model[played.pair, played.landed] == 0).any():
        return int(played.pair[unlisted.argmax()]), "it led elsewhere, or ended otherwise,"
    listed, tries = model.tocoo(), np.bincount(played.pair, minlength=model.shape[0])
    counts = sparse.csr_array((np.ones(len(played.pair)), (played.pair, played.landed)), shape=model.shape)
    count, expected = counts[listed.row, listed.col], tries[listed.row] * listed.data
    misfit = np.where(expected >= 5, (count - expected) ** 2 / expected.clip(min=1), 0.0)  # Pearson's, over all pairs
    freedom = ((expected >= 5) * (1 - listed.data)).sum()
    if unlikely(count, tries[listed.row], listed.data).any() or special.chdtrc(freedom + 1, misfit.sum()) < UNLIKELY:
        return int(listed.row[np.abs(count - expected).argmax()]), "its outcomes have other probabilities"
    return None


def _wrong_reward(listed: _Steps, prob: Floats, played: _Steps, n: int) -> tuple[int, str] | None:
    """Rewards must be the table's. Where `step` adds noise to them, their means must be."""
    landings, of_listed = np.unique(listed.pair * (n + 1) + listed.landed, return_inverse=True)
    of_played, size = np.searchsorted(landings, played.pair * (n + 1) + played.landed), len(landings)
    share = prob / np.bincount(of_listed, prob)[of_listed]
    mean = np.bincount(of_listed, share * listed.reward)
    variance = np.bincount(of_listed, share * (listed.reward - mean[of_listed]) ** 2)
    count = np.bincount(of_played, minlength=size)
    error = np.bincount(of_played, played.reward - mean[of_played], size) / count.clip(min=1)
    squares = np.bincount(of_played, (played.reward - (mean + error)[of_played]) ** 2, size)
    unlisted_noise = squares[variance == 0].sum() / (count[variance == 0] - 1).clip(min=0).sum().clip(min=1)
    variance = np.maximum(np.maximum(variance, squares / (count - 1).clip(min=1)), unlisted_noise)
    allowed = 7 * np.sqrt(variance / count.clip(min=1)) + 1e-6 * (1 + np.abs(mean))
    overall = abs(error @ count) > 7 * np.sqrt(variance @ count) + 1e-6 * (1 + np.abs(mean)) @ count
    if overall or not (np.abs(error) <= allowed).all():
        return int(landings[(np.abs(error) / allowed).argmax()] // (n + 1)), "it paid another reward"
    return None
