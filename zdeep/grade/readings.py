"""Estimates of log Z at many states at once, each from a few independent beams or episodes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.beam import Sums
from zdeep.grade.earned import residual_sums
from zdeep.grade.importance import log_weights_from
from zdeep.grade.lookahead import Lookahead
from zdeep.grade.paths import PathSum, Residuals, Trajectories, step_limit
from zdeep.grade.redraws import Redraws, follow
from zdeep.grade.starts import learned_at
from zdeep.grade.witness import WILDEST, beams_from, widest_beam
from zdeep.infer.guide import Guide
from zdeep.infer.sample import play

REPEATS = 4  # for each state
SPARE_NOISE = 0.5  # the share of a beam that its guess does not lead, times the root of the episodes' length
A_READING = 5000.0  # microseconds of draws from a simulator, for each state and unit of width


class Readings(NamedTuple):
    """Each [B]. log Z lies between `lower` and `upper`, but for their standard errors. Either may be infinite."""

    log_z: Tensor  # the best guess; -inf where no end was reached
    lower: Tensor
    lower_error: Tensor
    upper: Tensor
    upper_error: Tensor

    def only(self, rows: Tensor | slice) -> "Readings":
        return Readings(*(field[rows] for field in self))


@dataclass(frozen=True)
class Gauge:
    """`length` is that of the policy's longest episode. At the start log Z exceeds what it earns by at most `gap`."""

    guide: Guide
    beta: float
    length: int
    generator: Generator
    gap: float | None = None  # given where the grade rests on a simulator

    @property
    def linear(self) -> bool:
        """Whether Z is a sum over trajectories."""
        ensemble = self.guide.ensemble
        return ensemble.gamma == 1 and (self.guide.problem.deterministic or ensemble.backup == "averaged")

    def by_beams(self, states: Tensor, width: int) -> Readings:
        """Beams of this width, or where Z is no sum over trajectories, the bracket."""
        if self.gap is not None:
            return self._by_simulator(states, width, self.gap)
        if not self.linear:
            return self._by_bracket(states, width)
        return _of_sums(self._beams(Trajectories(self.guide, self.beta, guided=True), states, width))

    def by_episodes(self, states: Tensor, each: int) -> Readings:
        """Importance sampling, with `each` episodes in a repeat. Noise in the network's log Z does not enter it."""
        logs = log_weights_from(self.guide, self.beta, self._limit, states, REPEATS * each, self.generator).logs
        logs = logs.view(-1, REPEATS, each)
        log_z = (logs.logsumexp(2) - math.log(each)).numpy()
        return _of_sums(Sums(log_z, *(np.full(log_z.shape, fact) for fact in (-np.inf, False, True, self.length))))

    def log_weights(self, states: Tensor) -> Tensor:
        """[B], of one episode from each state; -inf if it does not end, unless there is a discount."""
        gamma, limit = self.guide.ensemble.gamma, self._limit
        totals = play(self.guide, len(states), self.beta, self.generator, starts=states, watch=clock.tick, limit=limit)
        return totals.log_weight.masked_fill(~totals.ended & ~(totals.cut_off & (gamma < 1)), -math.inf)

    @property
    def _limit(self) -> int:
        return min(step_limit(self.guide.problem, self.guide.ensemble.gamma), 4 * self.length + 100)

    def _by_simulator(self, states: Tensor, width: int, gap: float) -> Readings:
        """What the policy earns from each state. What could be gained there can be gained from the start too, so the
        start's gap stands for theirs."""
        played = follow(self.guide, self.beta, states.repeat_interleave(width, 0), self.generator)
        sums = Redraws(self.guide, self.beta, played, self.generator).more(A_READING * len(played.start))
        residual = sums.residual(self.beta).masked_fill(played.unplayed > 0, -math.inf).view(-1, width)
        lower = learned_at(self.guide, states, self.beta) + residual.mean(1)
        error = (residual.std(1) / math.sqrt(width)).nan_to_num(0.0)
        return Readings(lower, lower, error, torch.where(lower.isfinite(), lower + gap, math.inf), error)

    def _by_bracket(self, states: Tensor, width: int) -> Readings:
        lookahead, n = Lookahead(self.guide, self.beta), REPEATS * width
        sums, cut_off = residual_sums(lookahead, states, torch.arange(len(states)).repeat_interleave(n), self.generator)
        sums = sums.masked_fill(cut_off, -math.inf).view(-1, n)
        level_error = sums.mean(1)
        lower = lookahead.f(states) + level_error
        lower_error = (sums.std(1) / math.sqrt(n)).nan_to_num(0.0)
        # Under a discount an error in the level of f adds up step after step, and loosens the bound for nothing.
        shift = float(level_error.median().nan_to_num(0.0, 0.0, 0.0)) if self.guide.ensemble.gamma < 1 else 0.0
        above = _of_sums(self._beams(Residuals(self.guide, self.beta, shift), states, width))
        return Readings(lower, lower, lower_error, above.upper.maximum(lower), above.upper_error)

    def _beams(self, paths: PathSum, states: Tensor, width: int) -> Sums:
        paths.spare = min(paths.spare, SPARE_NOISE / math.sqrt(max(1, self.length)))
        width = min(width, widest_beam(paths.problem, states, paths.thinning))
        return beams_from(paths, states, REPEATS, width, self.generator)


def _of_sums(sums: Sums) -> Readings:
    """The mean of unbiased estimates is often far too low and seldom far too high, the more so the more they differ."""
    logs = torch.from_numpy(sums.log_z)
    log_z = logs.logsumexp(1) - math.log(REPEATS)
    relative = (logs - log_z[:, None]).exp().nan_to_num(0.0)
    # A repeat that met only dead ends is a fair 0, whose log would make the spread infinite.
    spread = logs.where(logs.isfinite(), log_z[:, None] - 1).std(1)
    spread = spread.maximum(relative.std(1)).nan_to_num(0.0)
    error = (spread / math.sqrt(REPEATS)).clamp(max=1.0)
    finished, exact = (torch.from_numpy(fact.all(1)) for fact in (sums.finished, sums.exact))
    bounded = finished & (spread <= WILDEST) & (log_z.isfinite() | exact)
    upper = torch.where(bounded, log_z + spread**2 / 2, math.inf)
    return Readings(log_z, log_z, error, upper, error)
