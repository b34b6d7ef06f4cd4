"""An unbiased estimate of a sum over paths, by a beam that drops states at random (Fearnhead & Clifford, 2003).

Each step expands every state of the beam, adds what ends to the sum, merges equal states, and keeps each of the rest
with a probability p, dividing its weight by p. Any positive p is unbiased, and while all are kept the sum is exact.
Several independent beams run side by side. Shapes: B states in all of them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import chances, keep_at_random, logsumexp_by, merge, shares_by, slots_of
from zdeep.grade import clock
from zdeep.grade.paths import Branches, PathSum
from zdeep.grade.scouting import SCOUTS, Scouts

NARROWEST = 1 / 16  # of its width, when little flow is left
MEMORY_BITS = 24  # of the hashed memory of states that were held


class Sums(NamedTuple):
    """One entry for each beam."""

    log_z: np.ndarray
    certain: np.ndarray  # the log weight of the very paths that it followed, which the sum cannot be below
    exact: np.ndarray  # it dropped nothing
    finished: np.ndarray  # no flow worth counting was left when it stopped
    steps: np.ndarray


class _Held(NamedTuple):
    """The states of all beams, in order of beam."""

    row: np.ndarray  # of the branches that led here
    beam: np.ndarray
    weight: np.ndarray  # a log, like the next two
    certain: np.ndarray  # the weight without the factors 1 / p
    flow: np.ndarray  # the weight times the guess at what follows
    scouted: np.ndarray  # [B, scouts], each one's chance of being here
    key: np.ndarray

    def only(self, rows: np.ndarray) -> "_Held":
        return _Held(*(field.take(rows, axis=0) for field in self))


@torch.no_grad()
def run_beams(paths: PathSum, starts: Tensor, width: int, rng: np.random.Generator) -> Sums:
    """One beam of at most `width` states from each row of `starts`."""
    n, before, ended = len(starts), paths.before(starts).numpy(), paths.problem.terminal(starts).numpy()
    scouts, loops = Scouts(n, paths.problem.n_actions, rng), _Loops(paths.negligible, n, width)
    beams, states = np.arange(n), starts
    takes_all = paths.thinning == 1  # otherwise the gains are estimates
    surely = before if takes_all else np.full(n, -math.inf)
    now = _Held(beams, beams, before, surely, before, np.ones((n, SCOUTS)), beams).only(np.flatnonzero(~ended))
    log_z = certain = np.where(ended, before, -math.inf)
    exact, steps = ended | takes_all, np.zeros(n, dtype=int)
    for step in range(paths.max_steps):
        if not len(now.beam) or (log_z > paths.ceiling(before)).any():
            break
        clock.tick()
        branches = paths.branches(states.index_select(0, torch.from_numpy(now.row)), rng)
        log_z = np.logaddexp(log_z, logsumexp_by(now.weight + branches.ended, now.beam, n))
        certain = np.logaddexp(certain, logsumexp_by(now.certain + branches.ended, now.beam, n))
        states, steps[now.beam] = branches.state, step + 1
        scouted = scouts.moved(now.scouted, step, now.beam, branches)
        now = _merged(now, branches, paths.problem.keys(states).numpy(), scouted)
        now, new, room = loops.weigh(now, branches, log_z)
        count = np.bincount(now.beam, minlength=n)
        exact &= count <= width
        if not exact[now.beam].all():
            now = _thinned(now, new, count, np.where(exact, width, room), paths, rng)
        loops.remember(now)
    stopped = np.bincount(now.beam, minlength=n) == 0
    return Sums(log_z, certain, exact, stopped | loops.spent, steps)


class _Loops:
    """Where paths can go on for ever: when a beam may narrow, and when it may stop."""

    def __init__(self, negligible: float, n: int, width: int) -> None:
        self.negligible, self.n, self.width = negligible, n, width
        self.needed, self.best_end, self.spent = negligible > -math.inf, 0.0, np.zeros(n, dtype=bool)
        self.bits = min(MEMORY_BITS, (1024 * n * width).bit_length())
        self.held_before = np.zeros(2**self.bits if self.needed else 0, dtype=bool)

    def weigh(self, now: _Held, branches: Branches, log_z: np.ndarray) -> tuple[_Held, np.ndarray, np.ndarray]:
        """The states of the beams that go on, which of them are new, and each beam's room."""
        if not self.needed:
            return now, np.zeros(len(now.beam), dtype=bool), np.full(self.n, self.width)
        # The share of the sum that is left: by the guess, or if every state were a step from the best end.
        self.best_end = max(self.best_end, branches.ended.max())
        flow = logsumexp_by(np.maximum(now.flow, now.weight + self.best_end), now.beam, self.n)
        left = flow - log_z.clip(min=-1e300)
        self.spent = left < self.negligible
        # While it can hold all its new states a beam goes on, since a far prize may outweigh any cost.
        new = ~self.held_before[slots_of(now.key, now.beam, self.bits)]
        n_new = np.bincount(now.beam, new, self.n)
        exploring = (n_new > 0) & (n_new <= self.width / 4)
        going = np.flatnonzero((~self.spent | exploring)[now.beam])
        share = np.where(exploring, 1.0, np.exp(left.clip(max=0) / 2).clip(min=NARROWEST))
        return now.only(going), new[going], np.ceil(self.width * share).astype(int)

    def remember(self, now: _Held) -> None:
        if self.needed:
            self.held_before[slots_of(now.key, now.beam, self.bits)] = True


def _merged(now: _Held, branches: Branches, keys: np.ndarray, scouted: np.ndarray) -> _Held:
    """The states that the branches lead to, each once in each beam. Relatives stay side by side."""
    beam, weight, certain = (field[branches.parent] for field in (now.beam, now.weight, now.certain))
    logs = np.stack([weight + branches.gain, certain + branches.gain, weight + branches.guess], axis=1)
    first = merge(keys, beam, logs, scouted)
    weight, certain, flow = (column.take(first) for column in logs.T)
    return _Held(first, beam[first], weight, certain, flow, scouted.take(first, axis=0), keys[first])


def _thinned(
    now: _Held, new: np.ndarray, count: np.ndarray, room: np.ndarray, paths: PathSum, rng: np.random.Generator
) -> _Held:
    """States are kept by their flow, but for a share `spare` of the room, which covers for a wrong guess."""

    def shares(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs - logsumexp_by(logs, now.beam, len(room)).clip(min=-1e300)[now.beam])

    scouted = shares_by(now.scouted, now.beam, len(room))
    new_share = new / np.bincount(now.beam, new).clip(min=1)[now.beam]  # they lead out of a region that has no end
    others = shares(now.weight) / 3 + scouted @ np.full(SCOUTS, 2 / 3 / SCOUTS) + new_share
    by_flow = shares(now.weight + paths.trust * (now.flow - now.weight))
    # Mixing the shares themselves would drown all that the guess says of states far below the best.
    score = chances(by_flow, count, (1 - paths.spare) * room) + chances(others, count, paths.spare * room)
    p = keep_at_random(score, count, room, rng.random(len(room)))
    rows = np.flatnonzero(p)
    kept, p = now._replace(scouted=scouted).only(rows), p[rows]
    return kept._replace(weight=kept.weight - np.log(p), scouted=kept.scouted / p[:, None])
