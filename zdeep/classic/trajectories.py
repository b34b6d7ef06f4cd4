"""Todorov's results on whole trajectories: the shortest (Eq. 14), their average (Eq. 16), the most likely (Eq. 18)."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from zdeep.classic import rows
from zdeep.classic.linear import solve_linear
from zdeep.classic.lmdp import LMDP
from zdeep.classic.rows import Matrix
from zdeep.core.errors import DivergenceError, InputError, ZDeepWarning
from zdeep.core.segments import Floats, Ints, owners, segment_max


def shortest_paths(adjacency: Matrix, goals: ArrayLike, rho: float | None = None) -> Floats:
    """The number of edges from each state to the nearest goal.

    A random walk that pays rho a step has a cost-to-go between rho s and (rho + log degree) s at distance s.

    Args:
        adjacency: [S, S], dense or sparse. Edge weights are ignored.
        goals: The numbers of one or more states.
        rho: The default keeps the excess under half a step on any graph of this size, so rounding is exact. With your
            own, the result is the unrounded v / rho of Eq. 14.

    Returns:
        [S], and inf where there is no path.

    Raises:
        InputError: If there is no goal, or no edge leads to one.
    """
    graph = rows.square_matrix(adjacency, "adjacency")
    ends = rows.state_indices(goals, graph.shape[0], "goals")
    rows.require(ends.size > 0, "goals", "at least one state", goals)
    rows.require(rho is None or 0 < rho < math.inf, "rho", "positive and finite", rho)
    state, degree = owners(graph.indptr), np.diff(graph.indptr)
    if len(degree) > len(set(ends)) and not np.isin(graph.indices[~np.isin(state, ends)], ends).any():
        raise InputError(f"no edge leads to the goal, state {ends[0]}, from a state that is not a goal")
    step = 2 * len(degree) * math.log(degree.max() + 2) if rho is None else rho
    log_z = solve_linear(rows.with_entries(graph, -step - np.log(degree[state])), ends, 0.0, tol=1e-9 * step)
    distance = np.abs(log_z) / step
    return np.round(distance) if rho is None else distance


@dataclass(frozen=True)
class PathIntegral:
    """A Monte Carlo estimate of one state's cost-to-go."""

    cost_to_go: float
    stderr: float
    ess: float  # a fraction of the sample
    cut_off: int  # trajectories that had not ended, counted as z = 0


def path_integral(lmdp: LMDP, start: int, n: int = 10_000, max_steps: int = 10_000, seed: int = 0) -> PathIntegral:
    """z(start) as the mean of exp(-total cost) over trajectories of the passive dynamics (Eq. 16).

    Args:
        lmdp: The problem.
        start: A state's number.
        n: How many trajectories.
        max_steps: One that has not ended by then counts as z = 0, with a warning.
        seed: Of the trajectories.

    Returns:
        An object with `cost_to_go`, which is -log z; its `stderr`; `ess`, a fraction of n; and the number `cut_off`.

    Raises:
        InputError: If some state cannot reach a terminal state, or no trajectory ended.
    """
    rows.require_count("n", n)
    rows.require_count("max_steps", max_steps)
    lmdp.check_reachable()
    rng, cumulative = np.random.default_rng(seed), np.cumsum(lmdp.passive.data)
    state = np.repeat(rows.state_indices(start, len(lmdp.cost), "start"), n)
    total, moving = lmdp.cost[state], np.flatnonzero(lmdp.live[state])
    for _ in range(max_steps):
        if not moving.size:
            break
        state[moving] = rows.draw(lmdp.passive, cumulative, state[moving], rng)
        total[moving] += lmdp.cost[state[moving]]
        moving = moving[lmdp.live[state[moving]]]
    if moving.size == n:
        raise InputError(f"no trajectory from state {start} ended within {max_steps} steps; raise max_steps or n")
    if moving.size:
        warnings.warn(f"{moving.size} of {n} trajectories were cut off; raise max_steps", ZDeepWarning, stacklevel=2)
    total[moving] = np.inf
    weight = np.exp(total.min() - total)
    return PathIntegral(
        cost_to_go=float(total.min() - np.log(weight.mean())),
        stderr=float(weight.std() / weight.mean() / math.sqrt(n)),
        ess=float(weight.mean() ** 2 / np.mean(weight**2)),
        cut_off=moving.size,
    )


def most_likely_trajectory(
    lmdp: LMDP, start: int, horizon: int | None = None, final_cost: ArrayLike | None = None
) -> Ints:
    """The states of the optimal control's most probable trajectory, found without z (Eq. 18).

    It is the cheapest path when a step costs q(x) - log p(x'|x).

    Args:
        lmdp: The problem.
        start: A state's number.
        horizon: It ends after so many steps, unless it reaches a terminal state before.
        final_cost: [S], what a live state pays at the horizon; by default `lmdp.cost`.

    Returns:
        The states' numbers, `start` first.

    Raises:
        InputError: If there is no horizon, and `final_cost` is given or some state cannot reach a terminal state.
        DivergenceError: If there is no horizon, and a cycle has a negative cost.
    """
    path = [int(rows.state_indices(start, len(lmdp.cost), "start")[0])]
    log_weight = lmdp.log_weight
    if horizon is not None:
        rows.require_count("horizon", horizon)
        final = lmdp.cost if final_cost is None else rows.state_vector(final_cost, len(lmdp.cost), "final_cost")
        best = [-np.where(lmdp.live, final, lmdp.cost)]
        for _ in range(horizon - 1):
            ahead = log_weight.data + best[-1][log_weight.indices]
            best.append(np.where(lmdp.live, segment_max(ahead, log_weight.indptr), -lmdp.cost))
        while best and lmdp.live[path[-1]]:
            row = slice(*log_weight.indptr[path[-1] : path[-1] + 2])
            successors = log_weight.indices[row]
            path.append(successors[np.argmax(log_weight.data[row] + best.pop()[successors])])
        return np.array(path)
    rows.require(final_cost is None, "final_cost", "left out unless there is a horizon", final_cost)
    lmdp.check_reachable()
    steps = rows.with_entries(log_weight, -log_weight.data * lmdp.live[owners(log_weight.indptr)])
    try:
        distance, previous = csgraph.shortest_path(steps, indices=path[0], return_predecessors=True)
    except csgraph.NegativeCycleError:
        raise DivergenceError("no trajectory is the most likely, since a cycle has a negative cost") from None
    path = [lmdp.terminal[np.argmin((distance + lmdp.cost)[lmdp.terminal])]]
    while previous[path[-1]] >= 0:
        path.append(previous[path[-1]])
    return np.array(path[::-1])
