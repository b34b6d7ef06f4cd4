"""What independent beams say of a sum over paths: an estimate, its error, and a 95% interval."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Generator, Tensor

from zdeep.grade.beam import Sums, run_beams
from zdeep.grade.paths import PathSum
from zdeep.grade.starts import Panel
from zdeep.protocol.problem import Problem

BEAMS, BEAMS_A_DRAWN_START = 8, 4
MAX_ENTRIES = 2**22  # of the landing states in one step of the beams that run at once
WILDEST = 2.0  # nats of spread among beams, above which their mean says nothing of how much they all missed
MARKOV = math.log(40)  # an unbiased estimate is 40 times too large at most once in 40
CLEARLY = 0.1  # nats by which the paths of one beam must outweigh the estimate to replace it
ROUNDING = 2e-6  # relative, of rewards in float32


@dataclass(frozen=True)
class Witness:
    log_z: float
    stderr: float
    low: float
    high: float  # inf if the beams cannot tell
    exact: bool
    finished: bool
    steps: int
    by_start: Tensor

    @property
    def merit(self) -> float:
        """An unbiased estimate errs far only downwards, so the better of two is the one that surely shows more."""
        return self.low - min(self.stderr, MARKOV)


def testify(paths: PathSum, panel: Panel, generator: Generator, room: int) -> Witness:
    """The mean over starts of the log of the sum, from beams that hold about `room` states in all."""
    repeats = BEAMS if panel.whole else BEAMS_A_DRAWN_START
    width = max(2, round(room / repeats / math.sqrt(len(panel.rows))))
    pieces = math.ceil(width / widest_beam(paths.problem, panel.states, paths.thinning))
    return weighed(beams_from(paths, panel.states, repeats * pieces, math.ceil(width / pieces), generator), panel)


def widest_beam(problem: Problem, states: Tensor, thinning: int = 1) -> int:
    """How many states like these may be expanded at once, if one in `thinning` actions is tried."""
    return max(2, thinning * MAX_ENTRIES // problem.outcomes(states[:1]).next_state.numel())


def beams_from(paths: PathSum, states: Tensor, repeats: int, width: int, generator: Generator) -> Sums:
    """With a row for each state, and a column for each repeat."""
    rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    rows = torch.arange(len(states)).repeat_interleave(repeats)
    at_once = max(1, widest_beam(paths.problem, states, paths.thinning) // width)
    parts = [run_beams(paths, states[some], width, rng) for some in rows.split(at_once)]
    return Sums(*(np.concatenate(field).reshape(-1, repeats) for field in zip(*parts, strict=True)))


def weighed(sums: Sums, panel: Panel) -> Witness:
    """`sums` has a row for each start, and a column for each repeat."""
    repeats = sums.log_z.shape[1]
    logs = torch.from_numpy(sums.log_z)
    by_start = logs.logsumexp(1) - math.log(repeats)
    exact, finished, steps = bool(sums.exact.all()), bool(sums.finished.all()), int(sums.steps.max())
    if not by_start.isfinite().all():
        return Witness(-math.inf, math.inf, -math.inf, math.inf, exact, finished, steps, by_start)
    relative = (logs - by_start[:, None]).exp()
    spread = logs.std(1).nan_to_num(math.inf).maximum(relative.std(1))
    own_error = (spread / math.sqrt(repeats)).clamp(max=MARKOV)
    # The log of a mean is too low by half its variance, which does not average out over starts.
    log_z, stderr = panel.mean(by_start + (0 if panel.whole else relative.var(1) / repeats / 2), own_error)
    quantile = float(special.stdtrit(repeats - 1 if panel.whole else len(panel.rows) - 1, 0.975))  # Student's t
    rounding = ROUNDING * (10 + abs(log_z))
    certain, its_error = panel.mean(torch.from_numpy(sums.certain.max(1)), torch.zeros_like(own_error))
    certain, its_error = (certain, its_error) if math.isfinite(certain) else (-math.inf, 0.0)
    low = max(log_z - quantile * stderr, certain - quantile * its_error)
    if len(panel.rows) == 1:
        low = max(low, log_z - MARKOV)
    # Beams that differ are skewed: most fall short, and a rare one makes up for it. The more so, the worse their guess.
    misled = (by_start - panel.learned[panel.rows]).abs()
    unseen, tame = float(panel.prob @ (spread * (spread + misled / 10))), panel.prob @ spread**2 <= WILDEST**2
    high = max(low, log_z + quantile * stderr + unseen) if finished and tame else math.inf
    log_z = certain if certain - its_error > log_z + CLEARLY else log_z
    whole_truth = exact and panel.whole and stderr < rounding
    return Witness(log_z, stderr, low - rounding, high + rounding, whole_truth, finished, steps, by_start)
