"""Random walks out of the goal, for a problem that can step backwards. Read backwards, each one is a plan."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.problem import Problem

PROBE_WALKERS, PROBE_STEPS = 512, 128


class Walked(NamedTuple):
    """One entry for each state that was met."""

    state: Tensor
    action: Tensor  # leads back along the walk
    depth: Tensor  # the steps to the goal along the walk
    log_weight: Tensor  # of those steps: beta return + mu length + log prior


def walk(
    problem: Problem, n: int, length: int, beta: float, mu: float, generator: Generator, state: Tensor | None = None
) -> Walked:
    """`length` steps of n walkers, time first. None undoes its last step, and one that cannot go on begins again.

    They set out from the goal. If from `state` instead, only the states that they meet mean anything.
    """
    goal, from_goal = problem.walk_start(n, generator), state is None
    state, at_goal = goal if state is None else state, beta * problem.final_reward(goal).float()
    came_from, depth, log_weight, met = state, torch.zeros(n), at_goal, []
    for _ in range(length):
        earlier, action, reward, moved = _step_away(problem, state, came_from, generator)
        depth, log_weight = depth + 1, log_weight + beta * reward + mu
        if (log_prior := problem.log_prior(earlier)) is not None:
            log_weight += log_prior.gather(1, action[:, None])[:, 0]
        came_from, state, step = state, earlier, (earlier, action, depth, log_weight)
        if not moved.all():
            step = tuple(field[moved] for field in step)  # type: ignore[assignment]
            state = torch.where(moved[:, None], earlier, goal)
            came_from = torch.where(moved[:, None], came_from, goal)
            depth, log_weight = depth * moved, torch.where(moved, log_weight, at_goal)
        met.append(step)
    walked = Walked(*map(torch.cat, zip(*met, strict=True)))
    if not len(walked.state) and from_goal:
        raise InputError("step_back never gave a state from which its action leads to one of walk_start")
    return walked


def _step_away(
    problem: Problem, state: Tensor, came_from: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Tries the actions in random order. `step` has the last word on whether one really leads here."""
    n = len(state)
    earlier, action, reward = state.clone(), torch.zeros(n, dtype=torch.long), torch.zeros(n)
    luck, waiting = torch.rand(n, problem.n_actions, generator=generator), torch.arange(n)
    for _ in range(problem.n_actions):
        tried = luck[waiting].argmax(1)
        luck[waiting, tried] = -1.0
        here = state.index_select(0, waiting)
        before = problem.step_back(here, tried, generator)
        landed, paid = problem.step(before, tried, generator)
        possible = problem.legal(before).gather(1, tried[:, None])[:, 0] & _same(landed, here)
        new = ~_same(before, came_from.index_select(0, waiting)) & ~_same(before, here)
        good = possible & new & ~problem.terminal(before)
        rows, waiting = waiting[good], waiting[~good]
        earlier[rows], action[rows], reward[rows] = before[good], tried[good], paid[good].float()
        if not len(waiting):
            break
    return earlier, action, reward, torch.ones(n, dtype=torch.bool).index_fill(0, waiting, False)


def _same(one: Tensor, other: Tensor) -> Tensor:
    """[B]. A step back and a step forward need not round alike."""
    return (torch.isclose(one, other, atol=1e-6) if one.is_floating_point() else one == other).all(1)


def states_within_reach(problem: Problem) -> float:
    """Unless the problem tells, a rough count from how often long walks meet, which stops growing at about 10^8."""
    if problem.n_states:
        return problem.n_states
    walked = walk(problem, PROBE_WALKERS, PROBE_STEPS, 0.0, 0.0, torch.Generator().manual_seed(0))
    late = walked.state[len(walked.state) // 2 :][::3]  # a walker seldom meets itself three steps on
    counts = problem.keys(late).unique(return_counts=True)[1]
    return len(late) ** 2 / (1 + float((counts * (counts - 1)).sum()))
