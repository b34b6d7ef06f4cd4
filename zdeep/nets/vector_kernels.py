"""The loops over soft alpha-vectors. `table` is [S, capacity] in float32, and its first `count` columns are in use.

A sparse matrix comes as its (pointers, columns, values), and tables by action and state as [A, S].
"""

import numpy as np
from scipy.sparse import csr_array

from zdeep.core.compiled import compiled
from zdeep.core.segments import Floats, Ints

Sparse = tuple[Ints, Ints, Floats]
BARRED = -1e30  # a vector's value in a state from which its plan may take an illegal action
SURELY_BARRED = -1e18


def parts(matrix: csr_array) -> Sparse:
    """In one choice of types, so that each kernel is compiled once."""
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data


@compiled
def scores(beliefs: Sparse, table: np.ndarray, count: int) -> np.ndarray:
    """[B, count], each belief times each vector."""
    ptr, states, weights = beliefs
    found = np.zeros((len(ptr) - 1, count), np.float32)
    for b in range(len(found)):
        total = found[b]
        for i in range(ptr[b], ptr[b + 1]):
            row, weight = table[states[i]], np.float32(weights[i])
            for k in range(count):
                total[k] += weight * row[k]
    return found


@compiled
def look_ahead(
    beliefs: Sparse, transition: Sparse, seen: Sparse, table: np.ndarray, count: int, chosen: np.ndarray
) -> Floats:
    """[B, A], the mean over observations of the next belief's log Z, without forming those beliefs.

    The best vector after each observation that is possible is written to `chosen` [B, A, O].
    """
    (ptr, states, weights), (t_ptr, landing, t_prob), (o_ptr, observation, o_prob) = beliefs, transition, seen
    n, (n_beliefs, n_actions, n_observations) = len(table), chosen.shape
    found, total = np.zeros((n_beliefs, n_actions)), np.empty(count, np.float32)
    pushed, reached, possible = np.zeros(n), np.empty(n, np.int32), np.empty(n_observations, np.int32)
    # The states that give an observation form a linked list, from `head` through `link`.
    head, link = np.full(n_observations, -1), np.empty(len(observation), np.int32)
    member, mass = np.empty(len(observation), np.int32), np.empty(len(observation))
    for b in range(n_beliefs):
        for a in range(n_actions):
            n_reached = n_possible = n_links = 0
            for i in range(ptr[b], ptr[b + 1]):
                for j in range(t_ptr[a * n + states[i]], t_ptr[a * n + states[i] + 1]):
                    if pushed[landing[j]] == 0 and weights[i] * t_prob[j] > 0:
                        reached[n_reached] = landing[j]
                        n_reached += 1
                    pushed[landing[j]] += weights[i] * t_prob[j]
            for s in reached[:n_reached]:
                for j in range(o_ptr[a * n + s], o_ptr[a * n + s + 1]):
                    o = observation[j]
                    if head[o] < 0:
                        possible[n_possible] = o
                        n_possible += 1
                    member[n_links], mass[n_links], link[n_links] = s, pushed[s] * o_prob[j], head[o]
                    head[o] = n_links
                    n_links += 1
                pushed[s] = 0
            for o in possible[:n_possible]:
                total[:] = 0
                i = head[o]
                while i >= 0:
                    row, weight = table[member[i]], np.float32(max(mass[i], 1e-25))
                    for k in range(count):
                        total[k] += weight * row[k]
                    i = link[i]
                best, top = 0, total[0]
                for k in range(count):
                    if total[k] > top:
                        best, top = k, total[k]
                chosen[b, a, o], i = best, head[o]
                while i >= 0:
                    found[b, a] += mass[i] * table[member[i], best]
                    i = link[i]
                head[o] = -1
    return found


@compiled
def backed_up(
    policy: Floats, chosen: np.ndarray, gain: Floats, gamma: float, transition: Sparse, seen: Sparse, table: np.ndarray
) -> Floats:
    """[B, S]: what each state earns, entropy included, by acting on `policy` [B, A] and then as `chosen` says."""
    (t_ptr, landing, t_prob), (o_ptr, observation, o_prob), n = transition, seen, len(table)
    found, later = np.zeros((len(policy), n)), np.empty(n)
    for b in range(len(policy)):
        for a in range(policy.shape[1]):
            if policy[b, a] == 0:
                continue
            for s in range(n):
                mean = 0.0
                for j in range(o_ptr[a * n + s], o_ptr[a * n + s + 1]):
                    mean += o_prob[j] * table[s, chosen[b, a, observation[j]]]
                later[s] = mean
            surprise = -np.log(policy[b, a])
            for s in range(n):
                mean = 0.0
                for j in range(t_ptr[a * n + s], t_ptr[a * n + s + 1]):
                    mean += t_prob[j] * later[landing[j]]
                found[b, s] += policy[b, a] * (gain[a, s] + surprise + gamma * mean)
    return found


@compiled
def needed(score: np.ndarray, weight: Floats, most: int, protected: int) -> np.ndarray:
    """A mask of at most `most` vectors. One by one, that which the weighted beliefs would miss least is dropped.

    `score` is [B, count]. The first `protected` vectors stay, and none stays that no belief would miss.
    """
    n, count = score.shape
    kept, loss = np.ones(count, np.bool_), np.zeros(count)
    best, second, lead = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n)
    alive, stale = np.arange(count), np.arange(n)
    while True:
        for b in stale:
            loss[best[b]] -= lead[b]
            top = runner_up = -np.inf
            for k in alive:
                if score[b, k] > top:
                    top, runner_up, best[b], second[b] = score[b, k], top, k, best[b]
                elif score[b, k] > runner_up:
                    runner_up, second[b] = score[b, k], k
            lead[b] = weight[b] * min(top - runner_up, 1e6)
            loss[best[b]] += lead[b]
        if len(alive) == protected:
            return kept
        least = alive[protected + loss[alive[protected:]].argmin()]
        if len(alive) <= most and loss[least] > 1e-7:
            return kept
        kept[least] = False
        alive, stale = np.flatnonzero(kept), np.flatnonzero((best == least) | (second == least))
