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
    """[B, count], each belief times each vector. Four states at a time spare loads and stores of the total."""
    ptr, states, weights = beliefs
    found, rough = np.zeros((len(ptr) - 1, count), np.float32), weights.astype(np.float32)
    for b in range(len(found)):
        total = found[b]
        for i in range(ptr[b], ptr[b + 1] - 3, 4):
            r0, r1, r2, r3 = table[states[i]], table[states[i + 1]], table[states[i + 2]], table[states[i + 3]]
            w0, w1, w2, w3 = rough[i], rough[i + 1], rough[i + 2], rough[i + 3]
            for k in range(count):
                total[k] += (w0 * r0[k] + w1 * r1[k]) + (w2 * r2[k] + w3 * r3[k])
        for i in range(ptr[b + 1] - (ptr[b + 1] - ptr[b]) % 4, ptr[b + 1]):
            row, weight = table[states[i]], rough[i]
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
    bits = total.view(np.int32)
    pushed, reached, possible = np.zeros(n), np.empty(n, np.int32), np.empty(n_observations, np.int32)
    # The states that give an observation form a list, from `head` through `link` to entry 0, which has no mass.
    head, link = np.zeros(n_observations, np.int32), np.zeros(len(observation) + 1, np.int32)
    member, mass, rough = np.zeros_like(link), np.zeros(len(link)), np.zeros(len(link), np.float32)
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
                    if head[o] == 0:
                        possible[n_possible] = o
                        n_possible += 1
                    n_links += 1
                    member[n_links], mass[n_links], link[n_links] = s, pushed[s] * o_prob[j], head[o]
                    head[o], rough[n_links] = n_links, max(mass[n_links], 1e-25)
                pushed[s] = 0
            for o in possible[:n_possible]:
                total[:] = 0
                i = head[o]
                while i:  # four at a time, as in `scores`
                    i1, i2, i3 = link[i], link[link[i]], link[link[link[i]]]
                    r0, r1, r2, r3 = table[member[i]], table[member[i1]], table[member[i2]], table[member[i3]]
                    w0, w1, w2, w3 = rough[i], rough[i1], rough[i2], rough[i3]
                    for k in range(count):
                        total[k] += (w0 * r0[k] + w1 * r1[k]) + (w2 * r2[k] + w3 * r3[k])
                    i = link[i3]
                top = np.int64(-(2**63))  # an argmax that vectorises: over each float's bits, in order, above its index
                for k in range(count):
                    top = max(top, np.int64(bits[k] ^ ((bits[k] >> 31) & 0x7FFFFFFF)) << 32 | k)
                best = top & 0xFFFFFFFF
                chosen[b, a, o], i = best, head[o]
                while i:
                    found[b, a] += mass[i] * table[member[i], best]
                    i = link[i]
                head[o] = 0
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
