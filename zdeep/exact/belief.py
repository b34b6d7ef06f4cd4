"""The partition function of acting blind (Rahme & Adams, section 3.2), by expanding the tree of beliefs."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, expand, gather, owners, pointers, segment_softmax
from zdeep.core.tables import distribution, floats
from zdeep.exact.solver import make_ensemble
from zdeep.exact.structure import is_acyclic
from zdeep.exact.system import gains

MAX_TREE = 10_000_000  # transitions followed, over the whole tree


@dataclass(frozen=True)
class _Beliefs:
    """Distinct beliefs over live states, stored sparsely."""

    ptr: Ints
    state: Ints
    weight: Floats


@dataclass(frozen=True)
class _Branches:
    """A branch is worth `gain` + discount * `mass` * log Z(belief `child`); child -1 means that all has ended."""

    ptr: Ints  # by parent
    gain: Floats
    mass: Floats
    child: Ints


def _condition(mdp: TabularMDP, n: int, branch: Ints, state: Ints, weight: Floats) -> tuple[Floats, Ints, _Beliefs]:
    """Given that the episode goes on: each of n branches' live mass, the number of its belief, and those beliefs."""
    live = ~mdp.terminal[state] & (weight > 0)
    keys, which = np.unique(branch[live].astype(np.int64) * mdp.n_states + state[live], return_inverse=True)
    (branch, state), weight = np.divmod(keys, mdp.n_states), np.bincount(which, weight[live]).astype(np.float64)
    mass, ptr = np.bincount(branch, weight, n), pointers(np.bincount(branch, minlength=n))
    weight /= mass[branch]
    # Beliefs that agree to 44 bits are one: they differ by the order of their sums.
    marks = np.column_stack([state, (weight.view(np.int64) + 128) >> 8]).tobytes()
    seen = {b"": -1}
    child = np.array([seen.setdefault(marks[a:b], len(seen) - 1) for a, b in pairwise((16 * ptr).tolist())], np.int64)
    numbers, first = np.unique(child, return_index=True)
    ptr, entries = gather(ptr, first[numbers >= 0])
    return mass.astype(np.float64), child, _Beliefs(ptr, state[entries], weight[entries])


def _branch(mdp: TabularMDP, beliefs: _Beliefs, gain: Floats, final: Floats, last: bool) -> tuple[_Branches, _Beliefs]:
    ptr, choice = gather(mdp.state_ptr, beliefs.state)
    key = expand(owners(beliefs.ptr), ptr).astype(np.int64) * mdp.n_actions + mdp.action[choice]
    keys, branch, states = np.unique(key, return_inverse=True, return_counts=True)
    parent, weight = keys // mdp.n_actions, expand(beliefs.weight, ptr)
    legal = states == np.diff(beliefs.ptr)[parent]
    worth = np.where(legal, np.bincount(branch, weight * gain[choice], len(keys)), -np.inf)

    ptr, transition = gather(mdp.choice_ptr, choice)
    branch, landing = expand(branch, ptr), mdp.next_state[transition]
    weight = expand(weight, ptr) * mdp.prob[transition] * legal[branch]
    worth += np.bincount(branch, weight * final[landing], len(keys))
    mass, child, children = _condition(mdp, len(keys), branch, landing, weight * (not last))
    return _Branches(pointers(np.bincount(parent, minlength=len(beliefs.ptr) - 1)), worth, mass, child), children


def belief_log_z(
    mdp: TabularMDP,
    belief: ArrayLike,
    beta: float = 1.0,
    mu: float | str = -2.0,
    horizon: int | None = 5,
    gamma: float = 1.0,
) -> Any:
    """log Z of an agent that observes only whether the episode has ended: a float for a belief [S], [B] for [B, S].

    An action is legal for a belief when it is legal in all its states. A last state that is terminal, such as the sink
    that `from_gymnasium` adds, may be left out of the belief.
    """
    ensemble = make_ensemble(mdp, beta, mu, "variational", gamma, horizon)
    if horizon is None and not is_acyclic(mdp):
        raise InputError("this problem has cycles, so its tree of beliefs has no end; set a horizon")
    given = floats(belief, "belief")
    if given.ndim not in (1, 2) or not given.size:
        raise InputError(f"belief must be probabilities by state, [S] or [B, S]; its shape is {given.shape}")
    rows = np.atleast_2d(given)
    if rows.shape[1] == mdp.n_states - 1 and mdp.terminal[-1]:
        rows = np.pad(rows, ((0, 0), (0, 1)))
    rows = np.array([distribution(row, mdp.n_states, "belief") for row in rows])

    gain, final = gains(mdp, ensemble)
    root, state = np.nonzero(rows)
    mass, child, beliefs = _condition(mdp, len(rows), root, state, rows[root, state])
    fan_out, size = np.diff(mdp.choice_ptr[mdp.state_ptr]), 0
    tree: list[_Branches] = []
    while len(beliefs.state):
        if (size := size + fan_out[beliefs.state].sum()) > MAX_TREE:
            raise InputError(
                f"the tree of beliefs passes the limit of {MAX_TREE:,} transitions at step {len(tree) + 1}; "
                f"use a horizon of at most {len(tree)}, or fewer or narrower beliefs"
            )
        branches, beliefs = _branch(mdp, beliefs, gain, gamma * final, len(tree) + 1 == horizon)
        tree.append(branches)

    log_z = np.zeros(1)  # the entry at the end is child -1
    for level in reversed(tree):
        log_z = np.append(segment_softmax(level.gain + gamma * level.mass * log_z[level.child], level.ptr)[0], 0.0)
    result = rows @ final + mass * log_z[child]
    return result if given.ndim == 2 else float(result[0])
