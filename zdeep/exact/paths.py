"""Episodes of a tabular policy."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, pointers, segment_argmax, segment_sum
from zdeep.exact.evaluation import by_choice


@dataclass(frozen=True, eq=False)
class Path:
    states: Ints  # one more than there are actions
    actions: Ints
    total_reward: float  # the undiscounted return, with the final reward
    ended: bool  # in a terminal state, rather than stuck or cut off


def _draw(cumulative: Floats, ptr: Ints, segments: Ints, rng: np.random.Generator) -> Ints:
    low, high = cumulative[ptr[segments]], cumulative[ptr[segments + 1]]
    point = np.minimum(low + rng.random(len(segments)) * (high - low), np.nextafter(high, -np.inf))
    return np.searchsorted(cumulative, point, side="right") - 1


def sample_paths(
    mdp: TabularMDP, choice_policy: ArrayLike, n: int, seed: int | None, max_steps: int, greedy: bool = False
) -> list[Path]:
    """n episodes from `mdp.start`. `greedy` takes the likeliest action in each state; chance stays chance."""
    if n < 0 or max_steps < 0:
        raise InputError(f"the numbers of paths and of steps cannot be negative, as in n={n}, max_steps={max_steps}")
    policy, rng = by_choice(mdp, choice_policy), np.random.default_rng(seed)
    acting = segment_sum(policy, mdp.state_ptr) > 0
    if greedy:
        policy = np.bincount(segment_argmax(policy, mdp.state_ptr)[acting], minlength=len(policy)).astype(np.float64)
    choosing, landing = np.append(0.0, np.cumsum(policy)), np.append(0.0, np.cumsum(mdp.prob))
    starts = rng.choice(mdp.n_states, n, p=mdp.start / mdp.start.sum())
    here, walkers, steps = starts.copy(), np.arange(n), [np.empty((3, 0), np.int64)]
    for _ in range(max_steps):
        if not len(walkers := walkers[acting[here[walkers]]]):
            break
        choice = _draw(choosing, mdp.state_ptr, here[walkers], rng)
        transition = _draw(landing, mdp.choice_ptr, choice, rng)
        here[walkers] = mdp.next_state[transition]
        steps.append(np.stack([walkers, choice, transition]))

    walker, choice, transition = np.hstack(steps)
    order, ptr = np.argsort(walker, kind="stable"), pointers(np.bincount(walker, minlength=n))
    ended = mdp.terminal[here]
    returns = np.bincount(walker, mdp.reward[transition], n) + np.where(ended, mdp.final_reward[here], 0.0)
    paths = []
    for i in range(n):
        own = order[ptr[i] : ptr[i + 1]]
        states = np.append(starts[i], mdp.next_state[transition[own]])
        paths.append(Path(states, mdp.action[choice[own]], float(returns[i]), bool(ended[i])))
    return paths
