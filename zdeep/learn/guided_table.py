"""A table of the states that carry the weight, where those are few: the trained network leads a search to them.

That is so at a low temperature, which is also where log Z spans too many nats for a network to resolve one.
Shapes: N states of one depth, A actions, E steps from those states, S states in all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_softmax, logsumexp
from torch import Tensor

from zdeep.core.beam_kernels import distinct_in_beams, logsumexp_by
from zdeep.core.ensemble import Ensemble
from zdeep.learn.step_graph import CHUNK, ENDED, MOST_ENTRIES, MOST_STEPS, OUTSIDE, Graph, Steps, as_table, swept
from zdeep.learn.steps import take_steps
from zdeep.nets.heads import ILLEGAL
from zdeep.nets.table import Table
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit
from zdeep.protocol.problem import Problem

LOST = 0.02  # of Z, which the network may know of outside the table
FAINT = 16.0  # nats below Z, from which a state's flow is too little for the table to be trusted there
NARROWER = 4
UNDERRATED = 0.99  # a quantile of the network's errors
MOST_STATES, STEPS_A_STATE = 2**21, 24
LAYER_ENTRIES, LAYER_STEPS = 2**22, 2**19
FEWEST_EPISODES, MOST_EPISODES = 32, 512
STARTS = 256  # that are drawn, to see that there is only one


class _Effort(NamedTuple):
    """The most that one search may take."""

    states: int
    steps: int
    width: int  # states at one depth


class _Found(NamedTuple):
    steps: Steps
    graph: Graph
    depth: np.ndarray  # [S], at which each state was first met
    weight: np.ndarray  # [S], the log weight of the paths that led there then
    log_z: np.ndarray  # [S], of the paths that stay in the graph
    guessed: np.ndarray  # [S], the network's log Z
    dropped: float  # the log weight, by the network, of the paths through the states that found no room

    @property
    def hidden(self) -> float:
        """Nats that the dropped states would add, if the network underrated them as it does some that were kept."""
        ends = np.isfinite(self.log_z)
        underrated = max(0.0, np.quantile(self.log_z[ends] - self.guessed[ends], UNDERRATED))
        return float(np.logaddexp(0.0, self.dropped + underrated - self.log_z[0]))


@dataclass
class GuidedSearch:
    """A beam search that takes every action. Half of its room goes by the network's flow, and half by weight alone."""

    problem: Problem
    ensemble: Ensemble
    log_z_sa: Callable[[Tensor], np.ndarray]  # [N, A], the network's
    length: int  # of an episode, about
    sweeps: int
    steps_taken: int = 0

    def table(self, states: int) -> Table | None:
        """From a search of about so many states, if the problem has only one start.

        None if the network's own episodes find weight that a narrower search lacks. Otherwise the table knows all that
        the network does. It is taken to lack twice what the wider search added, or what the network's errors may hide.
        """
        problem = self.problem
        starts = problem.start(STARTS, torch.Generator().manual_seed(1))
        if (starts != starts[0]).any() or not is_live(problem, starts).all():
            return None
        start, entries = starts[:1], starts.shape[1]
        effort = _Effort(
            states=min(states, MOST_STATES),
            steps=min(STEPS_A_STATE * states, MOST_STEPS, MOST_ENTRIES // entries),
            width=min(LAYER_ENTRIES // entries, LAYER_STEPS // problem.n_actions),
        )
        narrow = self._search(start, _Effort(*(most // NARROWER for most in effort)))
        if narrow is None or (outside := self._outside(narrow, start) - narrow.log_z[0]) > math.log(LOST):
            return None
        wide = self._search(start, effort)
        if wide is None:
            return None
        table = as_table(wide.graph, wide.log_z, wide.weight + wide.log_z > wide.log_z[0] - FAINT, problem.n_actions)
        if table is not None:
            added = abs(wide.log_z[0] - narrow.log_z[0])
            leaving = min(LOST, max(math.exp(-FAINT), math.exp(outside), added))  # the share of the episodes that may
            table.ceiling.fill_(math.log(leaving / (self.length * problem.n_actions)))
            table.may_lack.fill_(max(LOST, 2 * added, wide.hidden))
        return table

    @property
    def _limit(self) -> int:
        limit = episode_limit(self.problem)
        return limit if self.problem.acyclic else min(limit, 2 * self.length)

    def _search(self, state: Tensor, effort: _Effort) -> _Found | None:
        """None if no episode ended."""
        steps, steps_left, weights = Steps(effort.steps), effort.steps, [np.zeros(1)]
        steps.numbered(self.problem.keys(state).numpy())
        guessed, dropped = [], -math.inf
        while len(state):
            log_z_sa = self.log_z_sa(state)
            n_steps = int((log_z_sa > ILLEGAL / 2).sum())
            steps_left -= n_steps
            if steps_left < 0:
                return None
            states_left = min(effort.states - steps.n_states, steps_left * len(state) // n_steps)
            to_come = max(1, self.length - len(weights), self.length // 4)
            room = min(effort.width, states_left // to_come) if len(weights) < self._limit else 0
            state, weight, lost = self._following(state, weights[-1], log_z_sa, room, steps)
            weights.append(weight)
            guessed.append(logsumexp(log_z_sa, axis=1))
            dropped = np.logaddexp(dropped, lost)
        graph = steps.graph(n_starts=1)
        log_z = swept(graph, self.sweeps)
        if log_z is None or log_z[0] == -math.inf:
            return None
        depth = np.repeat(np.arange(len(weights)), list(map(len, weights)))
        return _Found(steps, graph, depth, np.concatenate(weights), log_z, np.concatenate(guessed), dropped)

    def _following(
        self, state: Tensor, weight: np.ndarray, log_z_sa: np.ndarray, room: int, steps: Steps
    ) -> tuple[Tensor, np.ndarray, float]:
        """At most `room` of the new states that these lead to, their weights, and the log flow through the others.

        It adds all the steps but those to the others.
        """
        parent, action = np.nonzero(log_z_sa > ILLEGAL / 2)
        keys, gain, live, ended = self._steps(state, parent, action)
        new = np.flatnonzero(live & (steps.numbers(keys) == OUTSIDE))
        first, landing = distinct_in_beams(keys[new], np.zeros(len(new), np.int64))
        new_weight = logsumexp_by((weight[parent] + gain)[new], landing, len(first))
        flow = logsumexp_by((weight[parent] + log_z_sa[parent, action])[new], landing, len(first))
        kept = _best_by_either(flow, new_weight, room)
        leading = new[first[kept]]
        steps.numbered(keys[leading])

        landed = np.where(live, steps.numbers(keys), np.where(ended, ENDED, OUTSIDE))
        known = landed != OUTSIDE
        steps.add(np.bincount(parent[known], minlength=len(state)), action[known], gain[known], landed[known])

        state = state[torch.from_numpy(parent[leading])]
        if len(state):  # to keep every landing state would cost more in memory than this does in time
            state = self.problem.step(state, torch.from_numpy(action[leading]), torch.Generator())[0]
        self.steps_taken += len(parent) + len(state)
        return state, new_weight[kept], np.logaddexp.reduce(flow[~kept], initial=-math.inf)

    def _outside(self, found: _Found, start: Tensor) -> float:
        """The log weight of the episodes that leave the graph, by importance sampling from the network's policy."""
        n = min(MOST_EPISODES, max(FEWEST_EPISODES, len(found.log_z) // self.length))
        rng, total = np.random.default_rng(1), -math.inf
        state, weight = start.repeat(n, 1), np.full(n, -math.log(n))
        depth, left = np.zeros(n, np.int64), np.zeros(n, bool)
        for _ in range(self._limit):
            log_policy = log_softmax(self.log_z_sa(state), axis=1)
            rows, action = np.arange(len(state)), (log_policy + rng.gumbel(size=log_policy.shape)).argmax(1)
            taken = take_steps(self.problem, self.ensemble, state, rows, action, torch.Generator())
            self.steps_taken += len(state)
            weight = weight + taken.gain + taken.final - log_policy[rows, action]
            total = np.logaddexp.reduce(weight[taken.ended & left], initial=total)
            if not (live := taken.live).any():
                break
            number = found.steps.numbers(taken.keys)
            landed_depth = found.depth[number.clip(min=0)]
            left |= (number == OUTSIDE) | (landed_depth > depth + 1)  # it was not yet kept when this step was taken
            state, weight, depth, left = taken.landed[live], weight[live], landed_depth[live], left[live]
        return total

    def _steps(self, state: Tensor, parent: np.ndarray, action: np.ndarray) -> list[np.ndarray]:
        """Each [E]: the landing states' keys, the gains with any final reward, and which are live and which ended."""
        size, parts = CHUNK // (state.shape[1] + self.problem.n_actions) + 1, []
        for begin in range(0, len(parent), size):
            rows = slice(begin, begin + size)
            taken = take_steps(self.problem, self.ensemble, state, parent[rows], action[rows], torch.Generator())
            parts.append((taken.keys, taken.gain + taken.final, taken.live, taken.ended))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _best_by_either(one: np.ndarray, other: np.ndarray, room: int) -> np.ndarray:
    """True for `room` rows: the highest by `one` for half of it, and of the rest the highest by `other`."""
    if len(one) <= room:
        return np.ones(len(one), bool)
    kept = np.zeros(len(one), bool)
    kept[np.argpartition(-one, room // 2)[: room // 2]] = True
    kept[np.argpartition(np.where(kept, -math.inf, -other), room)[:room]] = True
    return kept
