"""A table of all the states within reach, if that is affordable. Every step is taken once, outwards from the starts."""

import numpy as np
import torch
from torch import Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.learn.layers import Layers
from zdeep.learn.step_graph import CHUNK, ENDED, MOST_ENTRIES, MOST_STEPS, Graph, Steps, as_table, swept
from zdeep.learn.steps import take_steps
from zdeep.nets.table import Table
from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem

WIDEST_LAYER = 2**23  # entries that wait to be expanded
STARTS, COVERED = 2**14, 0.995  # the starts that are drawn, and the share of a second draw that they must reach
SETTLED = 1e-3  # nats that the nearer half of an open graph may lack


class Exploration:
    """Breadth-first search, as far as the limits on its cost allow."""

    def __init__(self, problem: Problem, ensemble: Ensemble, most_steps: int = MOST_STEPS) -> None:
        self.problem, self.ensemble, self.generator = problem, ensemble, torch.Generator().manual_seed(1)
        width = problem.start(1, self.generator).shape[1]
        self.most_steps = min(most_steps, MOST_STEPS, MOST_ENTRIES // width)
        self.n_draws, self.chunk = min(STARTS, CHUNK // width + 1), CHUNK // (width * problem.n_actions) + 1
        self.steps_taken = 0

    def draw_starts(self) -> Tensor:
        draws = [draw(self.n_draws, self.generator) for draw in (self.problem.start, self.problem.training_start)]
        states = torch.cat(draws)
        return states[is_live(self.problem, states)]

    def covers_starts(self, keys: np.ndarray) -> bool:
        """Where a start holds its own instance, a table would only memorise those that were drawn."""
        return bool(np.isin(self.problem.keys(self.draw_starts()).numpy(), keys).mean() >= COVERED)

    def graph(self) -> Graph | None:
        """None if it is of no use: no step was affordable, or not all were and the rest cannot be mere detours."""
        steps = Steps(self.most_steps)
        layer = self._new_starts(steps)
        n_starts = len(layer)
        while len(layer) and (following := self._expanded(layer, steps)) is not None:
            layer = following if len(following) else self._new_starts(steps)  # a rare one may follow from no other
        if not steps.n_expanded or (self.problem.acyclic and steps.n_expanded < steps.n_states):
            return None
        return steps.graph(n_starts)

    def _expanded(self, layer: Tensor, steps: Steps) -> Tensor | None:
        """Add the layer's steps, and give the new states that they land in. None once that costs too much."""
        following, entries = [], 0
        for state in layer.split(self.chunk):
            parent, action = self.problem.legal(state).numpy().nonzero()
            if self.steps_taken + len(parent) > self.most_steps or entries > WIDEST_LAYER:
                return None
            self.steps_taken += len(parent)
            taken = take_steps(self.problem, self.ensemble, state, parent, action, self.generator)
            landed = np.full(len(parent), ENDED, np.int32)
            landed[taken.live], new = steps.numbered(taken.keys[taken.live])
            following.append(taken.landed[torch.from_numpy(np.flatnonzero(taken.live)[new])])
            entries += following[-1].numel()
            kept = taken.live | taken.ended
            counts = np.bincount(parent[kept], minlength=len(state))
            steps.add(counts, action[kept], (taken.gain + taken.final)[kept], landed[kept])
        return torch.cat(following)

    def _new_starts(self, steps: Steps) -> Tensor:
        state = self.draw_starts()
        return state[torch.from_numpy(steps.numbered(self.problem.keys(state).numpy())[1])]


def tabulate_in_layers(exploration: Exploration, length: int) -> Table | None:
    """For a problem with no loops, whose steps were too many for `tabulate`. Its episodes have about that `length`."""
    layers = Layers(exploration.problem, exploration.ensemble, length)
    table = layers.table(exploration.draw_starts())
    exploration.steps_taken += layers.steps_taken
    return table if table is not None and exploration.covers_starts(table.keys.numpy()) else None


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
    if not exploration.covers_starts(graph.keys) or (log_z := swept(graph, sweeps)) is None:
        return None, False
    right = graph.closed
    if not right and (nearer := swept(graph.nearest(half), sweeps)) is not None:
        right = bool((nearer[: graph.n_starts] > log_z[: graph.n_starts] - SETTLED).all())
    listed = np.isfinite(log_z) | graph.closed  # in an open graph, an end may lie outside
    table = as_table(graph, log_z, listed, exploration.problem.n_actions)
    return table, right and table is not None
