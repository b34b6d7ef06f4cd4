"""The trace that carries residuals back over the graph of some beams. Shapes: N states, E steps."""

import math

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.core.compiled import compiled
from zdeep.learn.beams import BeamGraph
from zdeep.learn.quadratic import Quadratic
from zdeep.nets.general import DEAD_END, GeneralHead

LARGEST_ERROR = 4.0  # times the error scale; beyond this an error counts no more
LOST_TRACE = 0.6  # in a beam that found no end. What its wandering costs says little of the best way
UNCUT = 0.5  # Retrace's ratio, from which the trace is kept whole. Ratios near 1 would end it within tens of steps


def tried_share(graph: BeamGraph) -> np.ndarray:
    """[N], the log of the policy's chances of the tried actions, each over its chance of being tried. It is near 0."""
    held, tried = graph.held, graph.tried
    return logsumexp_by(held.log_policy[tried.parent, tried.action] - tried.log_chance, tried.parent, len(held.beam))


def beam_trace(head: GeneralHead, graph: BeamGraph, decay: float, power: float, with_quadratic: bool = False) -> Tensor:
    """[N + E]: the change of log Z at each state, which is -inf if it is doomed, and then that of each tried action.

    From the last depth to the first, it is Retrace over the states that were kept. The changes at each depth are then
    moved together until sum w Z(s) is the weight that the beams finished later. No residuals are added up for that, so
    it cannot run away. Beams move together only if they began at the same count, since the others' errors are unlike.
    Retrace carries back only what a `Quadratic` leaves of the changes, if it is wanted and the layout has one.
    """
    held, tried, scale = graph.held, graph.tried, float(head.error_scale)
    start, n_starts = graph.start_of[held.beam], graph.start_of.max() + 1
    cohort_of_start = np.zeros(n_starts, np.int64)
    cohort_of_start[graph.start_of] = np.unique(graph.first_count, return_inverse=True)[1]
    cohort, n_cohorts = cohort_of_start[start], cohort_of_start.max() + 1
    first_step = np.searchsorted(tried.parent, np.arange(len(start) + 1))
    value = np.where(tried.log_z > DEAD_END / 2, tried.gain + tried.log_z, -math.inf) - tried.log_chance
    finished, expected = graph.finished, held.log_z + tried_share(graph)
    change, of_steps = np.zeros(len(start)), np.zeros(len(value))
    quadratic = Quadratic(graph, head.layout) if with_quadratic and tried.numbers.size and n_cohorts == 1 else None
    of_states_fitted, of_steps_fitted = np.zeros(len(start)), np.zeros(len(value))
    later, shared = np.full(n_starts, -math.inf), np.zeros(n_cohorts)
    # Round a loop that finished nothing there is no level to measure, and residuals would add up without end.
    lost = np.isinf(graph.first_end) & (np.arange(len(graph.log_z)) < graph.n_whole) & (not head.problem.acyclic)
    has_level, decays = not lost.any(), np.where(lost, min(decay, LOST_TRACE), decay)[held.beam]
    for end, begin in zip(graph.first_at_depth[:0:-1], graph.first_at_depth[-2::-1], strict=True):
        rows, taken = slice(begin, end), slice(first_step[begin], first_step[end])
        if quadratic:
            of_steps_fitted[taken] = quadratic.where_landed(taken)
            value[taken] += of_steps_fitted[taken]
        steps = (first_step[begin : end + 1], value, tried.live, tried.child, tried.kept)
        of_states = (shared[cohort[rows]], decays[rows])
        total = _retrace(*steps, change, of_steps, *of_states, power / scale, LARGEST_ERROR * scale)
        change[rows] = total - expected[rows]
        if not has_level:
            continue
        later = np.logaddexp(later, logsumexp_by(finished[rows], start[rows], n_starts))
        claimed = logsumexp_by(held.weight[rows] + held.log_z[rows] + change[rows], start[rows], n_starts)
        change[rows] += _shortfall(later, claimed, cohort_of_start)[cohort[rows]]
        if quadratic:
            of_states_fitted[rows] = quadratic.refitted(rows, change[rows])
            change[rows] -= of_states_fitted[rows]
        means = power_means(change[rows], cohort[rows], n_cohorts, power / scale)
        shared = np.where(np.isnan(means), shared, means)
    return torch.from_numpy(np.concatenate([change + of_states_fitted, of_steps + of_steps_fitted]))


def _shortfall(later: np.ndarray, claimed: np.ndarray, cohort: np.ndarray) -> np.ndarray:
    """For each cohort, the mean over its starts of what was finished later less what is claimed; 0 if unknown."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(power_means(later - claimed, cohort, cohort.max() + 1, 0.0))


@compiled
def _retrace(
    first_step: np.ndarray,
    value: np.ndarray,
    live: np.ndarray,
    child: np.ndarray,
    kept: np.ndarray,
    change: np.ndarray,
    of_steps: np.ndarray,
    shared: np.ndarray,
    decay: np.ndarray,
    power: float,
    worst: float,
) -> np.ndarray:
    """The multi-step backups of one depth's states, as `functional.retrace` has them. It also fills in `of_steps`.

    Every live landing state changes by its parent's `shared`, and one that was kept by its own surprise too.
    """
    backups = np.full(len(first_step) - 1, -np.inf)
    for i in range(len(backups)):
        for step in range(first_step[i], first_step[i + 1]):
            of_steps[step] = shared[i] * live[step]
            backups[i] = np.logaddexp(backups[i], value[step] + of_steps[step])
        carried, total = 0.0, 0.0
        for step in range(first_step[i], first_step[i + 1]):
            if child[step] >= 0 and backups[i] > -np.inf:
                carry = min(1.0, np.exp(value[step] + shared[i] - backups[i]) / kept[step])
                surprise = change[child[step]] - shared[i]
                surprise = np.expm1(min(power * surprise, 30.0)) if power else max(surprise, -worst)
                of_steps[step] += _from_power(decay[i] * surprise, power)
                carried, total = carried + carry * surprise, total + carry
        backups[i] += _from_power(decay[i] * carried / max(UNCUT, total), power)
    return backups


@compiled
def _from_power(excess: float, power: float) -> float:
    """The x whose e^(power x) - 1 is `excess`; at power 0, `excess` itself."""
    return np.log1p(max(excess, -1 + 1e-9)) / power if power else excess


def power_means(logs: np.ndarray, group: np.ndarray, n: int, power: float) -> np.ndarray:
    """[n]. At power 0 a log of -inf is left out. A group with nothing else gets NaN."""
    with np.errstate(all="ignore"):
        if not power:
            finite = np.isfinite(logs)
            return np.bincount(group, np.where(finite, logs, 0.0), n) / np.bincount(group, finite, n)
        means = (logsumexp_by(power * logs, group, n) - np.log(np.bincount(group, minlength=n))) / power
    return np.where(np.isfinite(means), means, math.nan)
