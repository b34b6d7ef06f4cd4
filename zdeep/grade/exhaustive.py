"""The exact sum over paths with no loops, where all the states of one depth fit in memory and there is time for them.

It keeps one depth at a time, so it reaches problems that are far too large for a table.
"""

import math

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import distinct_in_beams, logsumexp_by
from zdeep.grade import clock
from zdeep.grade.beam import Sums
from zdeep.grade.paths import PathSum
from zdeep.grade.starts import Panel
from zdeep.grade.witness import BEAMS, Witness, weighed, widest_beam

GLANCE = 0.02  # of the time is spent before its use is projected, since a single step's is too noisy


def exhaust(paths: PathSum, panel: Panel, length: int, seconds: float) -> Witness | None:
    """From the panel's starts, or from all starts if there is time. None if episodes of about `length` are too dear."""
    began = clock.now()
    log_z = _sums(paths, panel.states, length, began + seconds) if paths.thinning == 1 else None
    if log_z is None:
        return None
    starts, spent = panel.starts, clock.now() - began
    if not panel.whole and spent * (1 + len(starts.prob) / len(panel.rows)) < seconds:
        parts = [_sums(paths, some, length, began + seconds) for some in starts.states.split(len(panel.rows))]
        if len(found := [part for part in parts if part is not None]) == len(parts):
            log_z, panel = np.hstack(found), Panel(starts, panel.learned, torch.arange(len(starts.prob)), whole=True)
    alike = np.stack([log_z] * BEAMS, axis=1)  # as of beams that agree. Fewer would widen the starts' own interval
    return weighed(Sums(alike, alike, *(np.full(alike.shape, fact) for fact in (True, True, length))), panel)


@torch.no_grad()
def _sums(paths: PathSum, starts: Tensor, length: int, deadline: float) -> np.ndarray | None:
    """[starts], or None as soon as the depths to come, were they no wider than this one, would take too long."""
    before, ended = paths.before(starts).numpy(), paths.problem.terminal(starts).numpy()
    log_z, origin = np.where(ended, before, -math.inf), np.flatnonzero(~ended)
    state, weight, widest = starts[origin], before[origin], widest_beam(paths.problem, starts)
    patience, too_slow = clock.now() + GLANCE * (deadline - clock.now()), 0
    rng = np.random.default_rng(0)  # never drawn from, since every action is tried
    for step in range(paths.max_steps):
        if not len(state):
            return log_z
        clock.tick()
        began = clock.now()
        if len(state) > widest or began > deadline or too_slow > 2:
            return None
        branches = paths.branches(state, rng)
        log_z = np.logaddexp(log_z, logsumexp_by(weight + branches.ended, origin, len(starts)))
        first, landing = distinct_in_beams(paths.problem.keys(branches.state).numpy(), origin[branches.parent])
        weight = logsumexp_by(weight[branches.parent] + branches.gain, landing, len(first))
        state, origin = branches.state[torch.from_numpy(first)], origin[branches.parent[first]]
        projected = began + (clock.now() - began) * (length - step)
        too_slow = too_slow + 1 if began > patience and projected > deadline else 0
    return None
