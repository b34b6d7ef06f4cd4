"""The grade without an oracle: what the policy's own episodes say that log Z is."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.infer.guide import Guide
from zdeep.infer.sample import play

START_GROUPS = 64
MIN_ESS, MIN_EFFECTIVE = 0.05, 30


@dataclass(frozen=True)
class Estimate:
    """`ess` is a fraction of the n episodes. Under random dynamics only `lower_bound` holds, and the rest is None."""

    log_z: float | None
    stderr: float | None
    lower_bound: float | None
    ess: float | None
    n: int
    cut_off: int

    @property
    def doubt(self) -> str | None:
        """Why not to trust it, if there is a reason."""
        if self.ess is not None and (self.ess < MIN_ESS or self.ess * self.n < MIN_EFFECTIVE):
            return (
                f"ESS is {self.ess:.2g} ({self.ess * self.n:.0f} of {self.n} episodes), too low to trust the estimate "
                "or its standard error; train for longer, or draw more episodes"
            )
        if self.cut_off:
            return (
                f"{self.cut_off} of {self.n} episodes were cut off at the step limit, so the estimate leaves those out"
            )
        return None


@dataclass(frozen=True)
class Earned:
    log_z: float
    stderr: float


def mean_and_stderr(values: Tensor) -> tuple[float, float]:
    return float(values.mean()), float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def estimate(guide: Guide, n: int, beta: float, generator: Generator) -> Estimate:
    """Importance sampling: mean(w) is unbiased for Z, and mean(log w) estimates a lower bound on log Z.

    Where the start is random the result is the mean of log Z over starts, so episodes are grouped by start.
    """
    problem = guide.problem
    if guide.ensemble.gamma < 1:
        raise InputError("a discounted Z is no sum over trajectories, so it cannot be estimated; that needs gamma=1")
    if not problem.deterministic:
        totals = play(guide, n, beta, generator, starts=problem.start(n, generator) if problem.has_model else None)
        mean = float(totals.log_weight.mean()) if totals.ended.all() else None
        return Estimate(None, None, mean, None, n, int(totals.cut_off.sum()))
    starts = problem.start(max(2, min(START_GROUPS, n // 16)), generator)
    starts = starts[:1] if (problem.start(256, generator) == starts[0]).all() else starts
    each = max(1, n // len(starts))
    totals = play(guide, each * len(starts), beta, generator, starts=starts.repeat_interleave(each, 0))
    ended = totals.ended.view(-1, each)
    log_w = totals.log_weight.view(-1, each).masked_fill(~ended, -torch.inf)
    if not ended.any(1).all():
        return Estimate(-math.inf, math.inf, -math.inf, 0.0, ended.numel(), int(totals.cut_off.sum()))
    log_z = log_w.logsumexp(1) - math.log(each)
    relative = (log_w - log_z[:, None]).exp()
    # Jensen's inequality over the episodes that ended: those of weight 0 would make the plain mean -inf.
    bound = log_w.masked_fill(~ended, 0.0).sum(1) / ended.sum(1) + ended.double().mean(1).log()
    stderr = mean_and_stderr(relative[0] if len(starts) == 1 else log_z)[1]
    ess = float((1 / relative.square().mean(1)).mean())
    return Estimate(float(log_z.mean()), stderr, float(bound.mean()), ess, ended.numel(), int(totals.cut_off.sum()))


def earned(guide: Guide, n: int, beta: float, generator: Generator) -> Earned:
    """The discounted weight that the policy collects, and its standard error. A right log Z promises just this."""
    totals = play(guide, n, beta, generator)
    return Earned(*mean_and_stderr(totals.log_weight + totals.tail))
