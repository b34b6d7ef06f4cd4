"""The inner loops of the beam, compiled. Rows are in order of their beam, and weights are logs."""

import numpy as np

from zdeep.core.compiled import compiled

FLOOR = 1e-14  # of a score, so that no state is impossible
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@compiled
def slots_of(keys: np.ndarray, beam: np.ndarray, bits: int) -> np.ndarray:
    """A hash of so many bits for each state of each beam."""
    slots = np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        mixed = (np.uint64(keys[i]) + np.uint64(beam[i]) * GOLDEN) * GOLDEN
        slots[i] = ((mixed ^ (mixed >> np.uint64(32))) * GOLDEN) >> np.uint64(64 - bits)
    return slots


@compiled
def distinct_in_beams(keys: np.ndarray, beam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each state in each beam, and each row's index among those."""
    bits = int(np.log2(len(keys) + 1)) + 2
    table, slots = np.full(2**bits, -1), slots_of(keys, beam, bits)
    first, index, n = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    for i in range(len(keys)):
        slot = slots[i]
        while table[slot] >= 0 and (keys[table[slot]] != keys[i] or beam[table[slot]] != beam[i]):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], first[n], index[i] = i, i, n
            n += 1
        else:
            index[i] = index[table[slot]]
    return first[:n], index


@compiled
def merge(keys: np.ndarray, beam: np.ndarray, logs: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """The first row of each state in each beam. The `logs` and `chances` of its other rows are added to it in place."""
    firsts, index = distinct_in_beams(keys, beam)
    for i in range(len(keys)):
        first = firsts[index[i]]
        if first == i:
            continue
        for j in range(logs.shape[1]):
            logs[first, j] = np.logaddexp(logs[first, j], logs[i, j])
        for j in range(chances.shape[1]):
            chances[first, j] += chances[i, j]
    return firsts


@compiled
def logsumexp_by(logs: np.ndarray, group: np.ndarray, n: int) -> np.ndarray:
    """[n], and -inf for an empty group."""
    top, total = np.full(n, -np.inf), np.zeros(n)
    for i in range(len(logs)):
        top[group[i]] = max(top[group[i]], logs[i])
    for i in range(len(logs)):
        if logs[i] > -np.inf:
            total[group[i]] += np.exp(logs[i] - top[group[i]])
    return top + np.log(total)


@compiled
def shares_by(weights: np.ndarray, group: np.ndarray, n: int) -> np.ndarray:
    """Each entry of plain weights [B, J] as a share of its group's in that column; 0 if the group has none."""
    total, shares = np.full((n, weights.shape[1]), 1e-300), np.empty_like(weights)
    for i in range(len(weights)):
        for j in range(weights.shape[1]):
            total[group[i], j] += weights[i, j]
    for i in range(len(weights)):
        for j in range(weights.shape[1]):
            shares[i, j] = weights[i, j] / total[group[i], j]
    return shares


@compiled
def chances(score: np.ndarray, count: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For each row p = min(1, c score). In each beam, of `count` rows, c makes the p sum to its `room`."""
    p, end = np.ones(len(score)), 0
    for beam in range(len(count)):
        begin, end = end, end + count[beam]
        if count[beam] > room[beam]:
            p[begin:end] = np.minimum(1.0, _factor(score[begin:end], room[beam]) * (score[begin:end] + FLOOR))
    return p


@compiled
def keep_at_random(score: np.ndarray, count: np.ndarray, room: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Each row's `chances` if it is kept, or 0 if it is dropped. The draw is systematic, so `room` rows are kept."""
    p, end = chances(score, count, room), 0
    for beam in range(len(count)):
        begin, end, mark = end, end + count[beam], uniform[beam]
        for i in range(begin, end):
            if p[i] < 1:
                mark += p[i]
                if mark < 1:
                    p[i] = 0.0
                else:
                    mark -= 1
    return p


@compiled
def _factor(score: np.ndarray, room: float) -> float:
    """Rows that are certain take one place each, and the rest share what is left; that may make more certain."""
    c = 0.0
    while True:
        certain, rest = 0, 0.0
        for one in score:
            if c * (one + FLOOR) >= 1:
                certain += 1
            else:
                rest += one + FLOOR
        if certain >= room or (room - certain) / rest <= c:
            return c
        c = (room - certain) / rest
