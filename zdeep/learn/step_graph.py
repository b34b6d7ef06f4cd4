"""The graph of the steps that a search took, and tabular Z-learning on it. Shapes: S states, E steps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from zdeep.core.beam_kernels import slots_of
from zdeep.core.compiled import compiled
from zdeep.core.errors import DivergenceError
from zdeep.learn.recovery import loops_grow
from zdeep.nets.general import DEAD_END
from zdeep.nets.table import Table

MOST_STEPS = 2**23  # about 400 MB, and a few seconds
MOST_ENTRIES = 2**28  # of all the states that the steps land in
CHUNK = 2**19  # entries that are landed in at once
MOST_WORK = 2**30  # steps times sweeps
MOST_CHECKED = 2**19  # steps that are searched for loops that gain
CONVERGED = 1e-7  # nats: the last sweep's change
ENDED, OUTSIDE = -1, -2  # where a step leads, if not to a state of the graph


@dataclass(frozen=True)
class Graph:
    """States are in the order in which they were met, and steps in order of their state."""

    keys: np.ndarray  # [S]
    first_step: np.ndarray  # [S + 1]
    action: np.ndarray  # [E]
    gain: np.ndarray  # [E]: beta r + mu + log prior, and beta times the final reward if the step ends the episode
    landed: np.ndarray  # [E], a state, or ENDED or OUTSIDE
    n_starts: int

    @property
    def closed(self) -> bool:
        return not (self.landed == OUTSIDE).any()

    @property
    def origin(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.keys), dtype=np.int32), np.diff(self.first_step))

    def nearest(self, n: int) -> "Graph":
        """Its first n states."""
        end = self.first_step[n]
        landed = np.where(self.landed[:end] < n, self.landed[:end], OUTSIDE)
        return Graph(self.keys[:n], self.first_step[: n + 1], self.action[:end], self.gain[:end], landed, self.n_starts)


class Steps:
    """Collects a graph's steps, in order of their state, and numbers the states that they meet."""

    def __init__(self, most: int) -> None:
        # Pages that are never written cost nothing, and a list of chunks would leave the heap full of holes.
        self._columns: list[np.ndarray] = [np.empty(most, dtype) for dtype in (np.int32, np.float64, np.int32)]
        self._counts: list[np.ndarray] = []
        self._slots, self._keys = np.zeros(0, np.int32), np.zeros(0, np.int64)
        self.n_steps = self.n_expanded = self.n_states = 0

    def numbered(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's number, and the rows of those that are new."""
        if self.n_states + len(keys) >= len(self._keys):
            known, room = self._keys[: self.n_states], 2 ** (self.n_states + len(keys)).bit_length()
            self._slots, self._keys = np.full(2 * room, -1, np.int32), np.zeros(room, np.int64)
            _number(known, self._slots, self._keys, 0)
        number, new = _number(keys, self._slots, self._keys, self.n_states)
        self.n_states += len(new)
        return number, new

    def numbers(self, keys: np.ndarray) -> np.ndarray:
        """Each state's number, or OUTSIDE if it has none."""
        return _look_up(keys, self._slots, self._keys)

    def add(self, counts: np.ndarray, action: np.ndarray, gain: np.ndarray, landed: np.ndarray) -> None:
        """The steps of the next states, of which each has `counts`."""
        for column, values in zip(self._columns, (action, gain, landed), strict=True):
            column[self.n_steps : self.n_steps + len(action)] = values
        self._counts.append(counts)
        self.n_steps += len(action)
        self.n_expanded += len(counts)

    def graph(self, n_starts: int) -> Graph:
        """Of the states whose steps were added."""
        action, gain, landed = (column[: self.n_steps] for column in self._columns)
        landed[landed >= self.n_expanded] = OUTSIDE
        first_step = np.append(0, np.concatenate(self._counts).cumsum())
        return Graph(self._keys[: self.n_expanded].copy(), first_step, action, gain, landed, n_starts)


def swept(graph: Graph, sweeps: int) -> np.ndarray | None:
    """log Z [S] of the paths that stay in the graph, or None if it does not converge."""
    order, log_z = _order(graph), np.full(len(graph.keys), -math.inf)
    for _ in range(min(sweeps, MOST_WORK // max(1, len(graph.landed)))):
        if _sweep(order, graph.first_step, graph.gain, graph.landed, log_z) < CONVERGED:
            return log_z
    near = graph.nearest(int(np.searchsorted(graph.first_step[1:], MOST_CHECKED, side="right")))
    inner = (near.landed >= 0) & np.isfinite(log_z[near.landed.clip(min=0)])
    if loops_grow(near.origin[inner], near.landed[inner], near.gain[inner], len(near.keys)):
        raise DivergenceError(
            "Z is infinite: the problem has loops whose weight grows each time round; lower mu, or set gamma below 1 "
            "or a horizon"
        )
    return None


def _order(graph: Graph) -> np.ndarray:
    """The states that can reach an end: each after all that it leads to, and in loops the nearest to an end first."""
    n, inside = len(graph.keys), graph.landed != OUTSIDE
    landed = np.where(graph.landed == ENDED, n, graph.landed)[inside]
    steps = sparse.csr_array((np.ones(len(landed), bool), (graph.origin[inside], landed)), shape=(n + 1, n + 1))
    from_end = csgraph.breadth_first_order(steps.T, n, return_predecessors=False)[1:]
    # SciPy numbers a strong component after those that it leads to. Any other order would only need more sweeps.
    component = csgraph.connected_components(steps, connection="strong")[1]
    return from_end[np.argsort(component[from_end], kind="stable")]


def as_table(graph: Graph, log_z: np.ndarray, listed: np.ndarray, n_actions: int) -> Table | None:
    """Of the `listed` states [S]. None if it would be empty, or too large."""
    order = np.flatnonzero(listed)
    order = order[np.argsort(graph.keys[order])]
    if len(order) * n_actions >= 2**31:
        return None
    row = np.zeros(len(log_z), np.int32)
    row[order] = np.arange(len(order))
    log_z_sa = graph.gain + np.append(log_z, [-math.inf, 0.0])[graph.landed]  # OUTSIDE and ENDED index the last two
    origin = graph.origin
    useful = np.isfinite(log_z_sa) & listed[origin]
    log_z_sa -= np.nan_to_num(log_z)[origin]
    log_policy = log_z_sa.astype(np.float32)[useful]
    del log_z_sa
    table = Table(n_actions)
    table.keys, table.log_z = torch.from_numpy(graph.keys[order]), torch.from_numpy(log_z[order].clip(min=DEAD_END))
    table.choices, by_choice = torch.from_numpy((row[origin] * np.int32(n_actions) + graph.action)[useful]).sort()
    table.log_policy = torch.from_numpy(log_policy)[by_choice]
    return table if len(table.choices) else None


@compiled
def _number(keys: np.ndarray, slots: np.ndarray, known: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each key's place in `known`, whose first n are in use, and the rows of those that this adds to it."""
    slot = slots_of(keys, np.zeros(len(keys), np.int64), int(np.log2(len(slots))))
    number, is_new = np.empty(len(keys), np.int32), np.zeros(len(keys), np.bool_)
    for i in range(len(keys)):
        at = _slot(keys[i], slot[i], slots, known)
        if slots[at] < 0:
            slots[at], known[n], is_new[i] = n, keys[i], True
            n += 1
        number[i] = slots[at]
    return number, np.flatnonzero(is_new)


@compiled
def _look_up(keys: np.ndarray, slots: np.ndarray, known: np.ndarray) -> np.ndarray:
    slot = slots_of(keys, np.zeros(len(keys), np.int64), int(np.log2(len(slots))))
    number = np.empty(len(keys), np.int32)
    for i in range(len(keys)):
        at = _slot(keys[i], slot[i], slots, known)
        number[i] = slots[at] if slots[at] >= 0 else OUTSIDE
    return number


@compiled
def _slot(key: int, at: int, slots: np.ndarray, known: np.ndarray) -> int:
    """The first from `at` on that holds the key, or is free."""
    while slots[at] >= 0 and known[slots[at]] != key:
        at = (at + 1) & (len(slots) - 1)
    return at


@compiled
def _sweep(order: np.ndarray, first_step: np.ndarray, gain: np.ndarray, landed: np.ndarray, log_z: np.ndarray) -> float:
    """Back up each state in place, and give the largest change."""
    largest = 0.0
    for state in order:
        top, total = -np.inf, 0.0
        for step in range(first_step[state], first_step[state + 1]):
            x = gain[step] + (log_z[landed[step]] if landed[step] >= 0 else 0.0 if landed[step] == ENDED else -np.inf)
            if x > top:
                top, total = x, total * np.exp(top - x) + 1
            elif x > top - 40:
                total += np.exp(x - top)
        backed_up = top + np.log(total)
        if backed_up > log_z[state]:
            largest = max(largest, backed_up - log_z[state])
            log_z[state] = backed_up
    return largest
