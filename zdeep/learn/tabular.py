"""Tabular Z-learning, where it is affordable: take every step once, and sweep over the graph of those steps.

The steps come from the environment's `step`, outwards from the starts. Shapes: S states, E steps between live ones.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from zdeep.core.beam_kernels import slots_of
from zdeep.core.compiled import compiled
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import DivergenceError
from zdeep.learn.recovery import loops_grow
from zdeep.learn.steps import take_steps
from zdeep.nets.general import DEAD_END
from zdeep.nets.table import Table
from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem

MOST_STEPS = 2**23  # about 400 MB, and a few seconds
MOST_ENTRIES = 2**28  # of all the states that the steps land in
WIDEST_LAYER, CHUNK = 2**23, 2**19  # entries that wait to be expanded, and that are landed in at once
MOST_WORK = 2**30  # steps times sweeps
MOST_CHECKED = 2**19  # steps that are searched for loops that gain
STARTS, COVERED = 2**14, 0.995  # the starts that are drawn, and the share of a second draw that they must reach
CONVERGED, SETTLED = 1e-7, 1e-3  # nats: the last sweep's change, and what half of an open graph may lack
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


class Exploration:
    """Breadth-first search, as far as the limits on its cost allow."""

    def __init__(self, problem: Problem, ensemble: Ensemble, most_steps: int = MOST_STEPS) -> None:
        self.problem, self.ensemble, self.generator = problem, ensemble, torch.Generator().manual_seed(1)
        width = problem.start(1, self.generator).shape[1]
        self.most_steps = min(most_steps, MOST_STEPS, MOST_ENTRIES // width)
        self.n_draws, self.chunk = min(STARTS, CHUNK // width + 1), CHUNK // (width * problem.n_actions) + 1
        self.steps_taken = self.n_states = 0
        self._slots, self._keys = np.zeros(0, np.int32), np.zeros(0, np.int64)
        self._starts = self._new_starts()

    def draw_starts(self) -> Tensor:
        draws = [draw(self.n_draws, self.generator) for draw in (self.problem.start, self.problem.training_start)]
        states = torch.cat(draws)
        return states[is_live(self.problem, states)]

    def graph(self) -> Graph | None:
        """None if it is of no use: no step was affordable, or not all were and the rest cannot be mere detours."""
        # Pages that are never written cost nothing, and a list of chunks would leave the heap full of holes.
        columns: list[np.ndarray] = [np.empty(self.most_steps, dtype) for dtype in (np.int32, np.float64, np.int32)]
        counts, end = [], 0
        for of_states, *found in self._expansions():
            counts.append(of_states)
            begin, end = end, end + len(found[0])
            for column, values in zip(columns, found, strict=True):
                column[begin:end] = values
        expanded = sum(map(len, counts))
        if not counts or (self.problem.acyclic and expanded < self.n_states):
            return None
        action, gain, landed = (column[:end] for column in columns)
        landed[landed >= expanded] = OUTSIDE
        self._slots, self._keys = np.zeros(0, np.int32), self._keys[:expanded].copy()
        return Graph(self._keys, np.append(0, np.concatenate(counts).cumsum()), action, gain, landed, len(self._starts))

    def _expansions(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each chunk of states: how many steps each one has, and those steps' actions, gains and landings."""
        layer = self._starts
        while len(layer):
            following, entries = [], 0
            for state in layer.split(self.chunk):
                parent, action = self.problem.legal(state).numpy().nonzero()
                if self.steps_taken + len(parent) > self.most_steps or entries > WIDEST_LAYER:
                    return
                self.steps_taken += len(parent)
                steps = take_steps(self.problem, self.ensemble, state, parent, action, self.generator)
                landed = np.full(len(parent), ENDED, np.int32)
                landed[steps.live], new = self._numbered(steps.keys[steps.live])
                following.append(steps.landed[torch.from_numpy(np.flatnonzero(steps.live)[new])])
                entries += following[-1].numel()
                kept = steps.live | steps.ended
                counts = np.bincount(parent[kept], minlength=len(state))
                yield counts, action[kept], (steps.gain + steps.final)[kept], landed[kept]
            layer = torch.cat(following)
            if not len(layer):  # a rare start may be reachable from no other
                layer = self._new_starts()

    def _new_starts(self) -> Tensor:
        state = self.draw_starts()
        return state[torch.from_numpy(self._numbered(self.problem.keys(state).numpy())[1])]

    def _numbered(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's number, and the rows of those that are new."""
        if self.n_states + len(keys) >= len(self._keys):
            known, room = self._keys[: self.n_states], 2 ** (self.n_states + len(keys)).bit_length()
            self._slots, self._keys = np.full(2 * room, -1, np.int32), np.zeros(room, np.int64)
            _number(known, self._slots, self._keys, 0)
        number, new = _number(keys, self._slots, self._keys, self.n_states)
        self.n_states += len(new)
        return number, new


def tabulate(exploration: Exploration, sweeps: int) -> tuple[Table | None, bool]:
    """The table of the states within reach, if an episode ends among them; and whether its answers are right.

    They are if the states are few, or if the far ones add nothing to Z. Otherwise they are too low, but lead to an end.

    Raises:
        DivergenceError: If the steps show that Z is infinite.
    """
    graph = exploration.graph()
    if graph is None or not (graph.landed == ENDED).any():
        return None, False
    half = len(graph.keys) // 2
    if not graph.closed and half < graph.n_starts:
        return None, False
    # Where a start holds its own instance, the table would only memorise those that were drawn.
    other_starts = exploration.problem.keys(exploration.draw_starts()).numpy()
    if np.isin(other_starts, graph.keys).mean() < COVERED or (log_z := _swept(graph, sweeps)) is None:
        return None, False
    right = graph.closed
    if not right and (nearer := _swept(graph.nearest(half), sweeps)) is not None:
        right = bool((nearer[: graph.n_starts] > log_z[: graph.n_starts] - SETTLED).all())
    table = _as_table(graph, log_z, exploration.problem.n_actions)
    return table, right and table is not None


def _swept(graph: Graph, sweeps: int) -> np.ndarray | None:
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


def _as_table(graph: Graph, log_z: np.ndarray, n_actions: int) -> Table | None:
    listed = np.flatnonzero(np.isfinite(log_z) | graph.closed)  # in an open graph, an end may lie outside
    listed = listed[np.argsort(graph.keys[listed])]
    if len(listed) * n_actions >= 2**31:
        return None
    row = np.zeros(len(log_z), np.int32)
    row[listed] = np.arange(len(listed))
    log_z_sa = graph.gain + np.append(log_z, [-math.inf, 0.0])[graph.landed]  # OUTSIDE and ENDED index the last two
    useful, origin = np.isfinite(log_z_sa), graph.origin
    log_z_sa -= np.nan_to_num(log_z)[origin]
    log_policy = log_z_sa.astype(np.float32)[useful]
    del log_z_sa
    table = Table(n_actions)
    table.keys, table.log_z = torch.from_numpy(graph.keys[listed]), torch.from_numpy(log_z[listed].clip(min=DEAD_END))
    table.choices, order = torch.from_numpy((row[origin] * np.int32(n_actions) + graph.action)[useful]).sort()
    table.log_policy = torch.from_numpy(log_policy)[order]
    return table if len(table.choices) else None


@compiled
def _number(keys: np.ndarray, slots: np.ndarray, known: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each key's place in `known`, whose first n are in use, and the rows of those that this adds to it."""
    slot = slots_of(keys, np.zeros(len(keys), np.int64), int(np.log2(len(slots))))
    number, is_new = np.empty(len(keys), np.int32), np.zeros(len(keys), np.bool_)
    for i in range(len(keys)):
        at = slot[i]
        while slots[at] >= 0 and known[slots[at]] != keys[i]:
            at = (at + 1) & (len(slots) - 1)
        if slots[at] < 0:
            slots[at], known[n], is_new[i] = n, keys[i], True
            n += 1
        number[i] = slots[at]
    return number, np.flatnonzero(is_new)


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
