"""Beam search guided by log Z."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.infer.guide import Guide, at
from zdeep.protocol.problem import Problem


@dataclass(frozen=True)
class Plan:
    actions: list[int] | None  # None if no plan was found
    nodes: int  # states expanded


@torch.no_grad()
def search(guide: Guide, start: Tensor, width: int, beta: float) -> Plan:
    """The heaviest trajectory found from `start` [D]: the one with the largest beta return + mu length.

    Each layer keeps the `width` states through which most of Z flows. A state is kept once, unless a heavier way to it
    turns up. The search ends when no state of the beam promises more than the best plan so far.
    """
    problem, ensemble = guide.problem, guide.ensemble
    if not problem.deterministic:
        raise InputError("search makes a fixed plan, which needs a deterministic environment with a model")
    if problem.terminal(start[None]):
        return Plan([], 0)
    state, weight = start[None], torch.zeros(1, dtype=torch.float64)
    heaviest = {int(problem.keys(start)): 0.0}
    # For each state of each beam: its parent in the beam before, and the action.
    layers: list[tuple[Tensor, Tensor]] = []
    best, best_weight, nodes = None, -math.inf, 0
    for depth in range(problem.max_steps):
        nodes += len(state)
        parent, action = problem.legal(state).nonzero().T
        log_prior = problem.log_prior(state)
        state, reward = problem.step(state[parent], action, torch.default_generator)
        gain = beta * reward.double() + ensemble.mu + (0.0 if log_prior is None else log_prior[parent, action])
        weight = weight[parent] + ensemble.gamma**depth * gain
        keys = problem.keys(state)
        new = _improving(keys, weight, heaviest)
        if not len(new):
            break
        score = weight[new] + ensemble.gamma ** (depth + 1) * guide.log_z(state[new], at(beta, new))
        done = problem.terminal(state[new])
        if done.any() and (top := score.masked_fill(~done, -math.inf).max(0)).values > best_weight:
            best_weight, last = float(top.values), new[top.indices]
            best = _trace_back(layers, int(parent[last]), int(action[last]))
        promising = ~done & (score > best_weight)
        kept = new[promising][score[promising].argsort(descending=True, stable=True)[:width]]
        if not len(kept):
            break
        state, weight = state[kept], weight[kept]
        heaviest.update(zip(keys[kept].tolist(), weight.tolist(), strict=True))
        layers.append((parent[kept], action[kept]))
    return Plan(best, nodes)


def _improving(keys: Tensor, weight: Tensor, heaviest: dict[int, float]) -> Tensor:
    """The heaviest row of each key, where that beats the earlier beams."""
    order = weight.argsort(stable=True)
    rows = dict(zip(keys[order].tolist(), zip(order.tolist(), weight[order].tolist(), strict=True), strict=True))
    better = [row for key, (row, found) in rows.items() if found > heaviest.get(key, -math.inf) + 1e-9]
    return torch.tensor(better, dtype=torch.long)


def _trace_back(layers: list[tuple[Tensor, Tensor]], row: int, last_action: int) -> list[int]:
    actions = [last_action]
    for parent, action in reversed(layers):
        actions.append(int(action[row]))
        row = int(parent[row])
    return actions[::-1]


def replay(problem: Problem, start: Tensor, actions: list[int]) -> float | None:
    """The return of a plan, or None unless each action is legal and the last one, and no other, ends the episode."""
    state, total = start[None], 0.0
    for action in actions:
        if problem.terminal(state) or not problem.legal(state)[0, action]:
            return None
        state, reward = problem.step(state, torch.tensor([action]), torch.default_generator)
        total += float(reward)
    return total + float(problem.final_reward(state)) if problem.terminal(state) else None
