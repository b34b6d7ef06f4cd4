"""Beam search guided by log Z."""

import heapq
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.infer.guide import Guide, at
from zdeep.infer.plans import TIE, Edges, Ending, Layer, count_heaviest, heaviest_first
from zdeep.nets.heads import ILLEGAL
from zdeep.nets.walk_heads import WalkHead
from zdeep.protocol.devices import arrays
from zdeep.protocol.problem import Problem

SHORTLIST = 3  # steps that are tried for each place in the beam, where a policy can choose them
SHORTEST_LIST, LONGEST_LIST = 64, 4096  # a wider beam than that tries one step for each place
MEMORY = 0.5  # the decay, each step, of what the policy said of the way to a state


@dataclass(frozen=True)
class Found:
    plans: list[list[int]]  # different ones, the heaviest first
    equally_good: float  # how many plans the beam saw that are as heavy as the first
    nodes: int  # states expanded
    evaluated: int  # states shown to the network

    @property
    def actions(self) -> list[int] | None:
        return self.plans[0] if self.plans else None


class _Beam(NamedTuple):
    state: Tensor
    log_z: Tensor
    promise: Tensor  # ranks the states, with their weights
    recent: Tensor  # the fading sum of the leads of the actions that led here, which is part of the promise
    lead: Tensor | None  # [B, A], what each action adds to it, if the guide can tell without trying them

    def only(self, rows: Tensor) -> "_Beam":
        return _Beam(*(None if field is None else field[rows] for field in self))  # type: ignore[arg-type]


@torch.no_grad()
def search(guide: Guide, start: Tensor, width: int, beta: float, plans: int = 1) -> Found:
    """The heaviest trajectories found from `start` [D]: those with the largest beta return + mu length.

    Each layer keeps the `width` states through which most of Z flows. A state is kept once, unless a heavier way to it
    turns up. The search ends when no state of the beam promises to be among the `plans` best.
    """
    problem, gamma = guide.problem, guide.ensemble.gamma
    if not problem.deterministic:
        raise InputError("search makes a fixed plan, which needs a deterministic environment with a model")
    if problem.terminal(start[None]):
        return Found([[]], 1, 0, 0)
    beam, held = _looked_at(guide, start[None], torch.zeros(1), beta), _Held(*arrays(problem.keys(start[None])))
    nothing = np.zeros(0, dtype=int)
    layers, endings = [Layer(np.zeros(1), np.ones(1), Edges(nothing, nothing, nothing), nothing)], list[Ending]()
    evaluated = 1
    for depth in range(problem.max_steps):
        steps, landed, recent = _expanded(guide, beam, layers[-1].weight, gamma**depth, width, beta)
        ended, later = problem.terminal(landed), gamma ** (depth + 1)
        paid = problem.final_reward(landed[ended]).double() if ended.any() else torch.zeros(0)
        keys, ends, at_ends, *columns = arrays(problem.keys(landed), ended, paid, *steps)
        edges = Edges(*columns)
        if ends.any():
            final = edges.weight[ends] + later * beta * at_ends
            endings += map(Ending, final.tolist(), itertools.repeat(depth), edges.parent[ends], edges.action[ends])
        bar = _bar(layers, endings, plans)
        best_edge, child = _heaviest_by_key(keys, edges.weight)
        fresh = ~ends[best_edge] & held.improved_by(keys[best_edge], edges.weight[best_edge])
        rows = best_edge[fresh]
        if not len(rows):
            break
        beam, weight = _looked_at(guide, landed[rows], recent[rows], beta), torch.as_tensor(edges.weight[rows])
        evaluated += len(rows)
        hopeful = (weight + later * beam.log_z > bar).nonzero()[:, 0]
        kept = hopeful[(weight + later * beam.promise)[hopeful].topk(min(width, len(hopeful))).indices]
        if not len(kept):
            break
        beam, rows = beam.only(kept), rows[kept.cpu().numpy()]
        held.add(keys[rows], edges.weight[rows])
        layers.append(_layer(layers[-1], edges, child, rows))
    found = list(itertools.islice(heaviest_first(layers, endings), plans))
    return Found(found, count_heaviest(layers, endings), sum(len(layer.weight) for layer in layers), evaluated)


def _looked_at(guide: Guide, state: Tensor, recent: Tensor, beta: float) -> _Beam:
    if not isinstance(guide, WalkHead):
        log_z = guide.log_z(state, at(beta, state))
        return _Beam(state, log_z, log_z, recent, None)
    log_z, promise, lead = guide.outlook(state, at(beta, state))
    return _Beam(state, log_z, promise + MEMORY * recent, recent, lead)


def _expanded(
    guide: Guide, beam: _Beam, weight: np.ndarray, discount: float, width: int, beta: float
) -> tuple[tuple[Tensor, Tensor, Tensor], Tensor, Tensor]:
    """The steps that are tried, as the fields of `Edges`; where they land; and `recent` there."""
    problem, before = guide.problem, torch.as_tensor(weight)
    if beam.lead is None:
        parent, action = problem.legal(beam.state).nonzero().T
        recent = beam.recent[parent]
    else:
        scores = ((before + beam.promise)[:, None] + beam.lead).flatten()
        listed = max(width, SHORTEST_LIST, min(SHORTLIST * width, LONGEST_LIST))
        count = min(listed, int((beam.lead > ILLEGAL / 2).sum()))
        tried = torch.as_tensor(np.argpartition(-scores.cpu().numpy(), count - 1)[:count])
        parent, action = tried // problem.n_actions, tried % problem.n_actions
        recent = MEMORY * beam.recent[parent] + beam.lead[parent, action]
    landed, reward = problem.step(beam.state.index_select(0, parent), action, torch.default_generator)
    gain = beta * reward.double() + guide.ensemble.mu
    if (log_prior := problem.log_prior(beam.state)) is not None:
        gain += log_prior[parent, action]
    return (parent, action, before[parent] + discount * gain), landed, recent


def _heaviest_by_key(keys: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The heaviest row of each key, in order of key, and each row's index among those."""
    unique, group = np.unique(keys, return_inverse=True)
    top, best = np.full(len(unique), -math.inf), np.zeros(len(unique), dtype=int)
    np.maximum.at(top, group, weight)
    is_top = np.flatnonzero(weight == top[group])
    best[group[is_top]] = is_top
    return best, group


def _layer(before: Layer, edges: Edges, group: np.ndarray, rows: np.ndarray) -> Layer:
    """Of the states that the edges `rows` lead to."""
    row_of_group = np.full(len(group), -1)
    row_of_group[group[rows]] = np.arange(len(rows))
    inside = np.flatnonzero(row_of_group[group] >= 0)
    into, child, weight = edges.only(inside), row_of_group[group[inside]], edges.weight[rows]
    ways = np.bincount(child, before.ways[into.parent] * (into.weight > weight[child] - TIE))
    return Layer(weight, ways, into, child)


def _bar(layers: list[Layer], endings: list[Ending], plans: int) -> float:
    """The weight that a new plan must pass to be among the best."""
    count = 0.0
    for ending in heapq.nlargest(plans, endings):
        if (count := count + layers[ending.depth].ways[ending.parent]) >= plans:
            return ending.weight
    return -math.inf


class _Held:
    """The heaviest way with which each state has been in a beam, in order of key."""

    def __init__(self, keys: np.ndarray) -> None:
        self.keys, self.weight = keys, np.zeros(len(keys))

    def improved_by(self, keys: np.ndarray, weight: np.ndarray) -> np.ndarray:
        place = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return (self.keys[place] != keys) | (weight > self.weight[place] + TIE)

    def add(self, keys: np.ndarray, weight: np.ndarray) -> None:
        """A key that is there already goes before its older entry, which hides that."""
        order = keys.argsort()
        place = np.searchsorted(self.keys, keys[order])
        self.keys, self.weight = np.insert(self.keys, place, keys[order]), np.insert(self.weight, place, weight[order])


def replay(problem: Problem, start: Tensor, actions: list[int]) -> float | None:
    """The return of a plan, or None unless each action is legal and the last one, and no other, ends the episode."""
    state, total = start[None], 0.0
    for action in actions:
        if problem.terminal(state) or not problem.legal(state)[0, action]:
            return None
        state, reward = problem.step(state, torch.tensor([action]), torch.default_generator)
        total += float(reward)
    return total + float(problem.final_reward(state)) if problem.terminal(state) else None
