"""The lower bound: no policy earns more than log Z."""

import math
from dataclasses import dataclass

import torch
from scipy import special
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.lookahead import Lookahead
from zdeep.grade.paths import step_limit
from zdeep.grade.starts import sampling_error
from zdeep.grade.witness import widest_beam
from zdeep.infer.guide import Guide
from zdeep.infer.sample import play
from zdeep.protocol.listing import distinct
from zdeep.protocol.problem import Starts
from zdeep.protocol.sampling import draw

MOST_CUT_OFF = 0.5  # of the episodes, for the whole ones to say what the rest would have earned at worst


@dataclass(frozen=True)
class Earned:
    """The log weight that a policy really collects, and the share of log Z beyond the steps that were played."""

    log_z: float
    stderr: float
    network_share: float
    low: float  # a 95% lower bound on log Z, with the unplayed steps at their worst; -inf if there is none
    cut_off: int
    entropy: float | None = None  # of the policy's episodes, discounted, where it was measured


def mean_and_stderr(values: Tensor) -> tuple[float, float]:
    return float(values.mean()), float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def half_width(stderr: float, n: int) -> float:
    """Of a 95% interval for the mean of n samples."""
    return float(special.stdtrit(n - 1, 0.975)) * stderr  # Student's t


def earned_by_playing(guide: Guide, n: int, beta: float, generator: Generator, start: Tensor | None = None) -> Earned:
    """From episodes in the environment itself, which begin at `start` [1, D] if it is given.

    The network's word on what follows a cut is never added.
    """
    starts = None if start is None else start.expand(n, -1)
    totals, gamma = play(guide, n, beta, generator, starts=starts, watch=clock.tick), guide.ensemble.gamma
    collected = totals.log_weight.masked_fill(~totals.ended & ~totals.cut_off, -math.inf)  # at a dead end
    if gamma < 1:
        worst_rest = min(0.0, float(totals.worst_step.min())) / (1 - gamma) + min(0.0, float(totals.final.min()))
    else:
        worst_rest = worst_whole(collected, totals.cut_off)
    return summed_up(collected, totals.unplayed, worst_rest)


@torch.no_grad()
def earned_in_model(lookahead: Lookahead, starts: Starts, n: int, generator: Generator) -> Earned:
    """f(start) + E[D], which is what the lookahead policy earns, without the noise of its steps."""
    f = lookahead.f(starts.states)
    rows = torch.multinomial(starts.prob, n, replacement=True, generator=generator)
    total, cut_off = residual_sums(lookahead, starts.states, rows, generator)
    worst_rest = worst_whole(total, cut_off)
    return summed_up(starts.prob @ f + total, cut_off.double(), worst_rest, sampling_error(starts, f))


def residual_sums(lookahead: Lookahead, states: Tensor, rows: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """D along one episode from each of `states[rows]`, and whether that episode was cut off."""
    at_once = widest_beam(lookahead.guide.problem, states)
    totals, cut_off = zip(
        *(_side_by_side(lookahead, states[some], generator) for some in rows.split(at_once)), strict=True
    )
    return torch.cat(totals), torch.cat(cut_off)


def _side_by_side(lookahead: Lookahead, state: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    problem, gamma, n = lookahead.guide.problem, lookahead.guide.ensemble.gamma, len(state)
    total, slots = torch.zeros(n, dtype=torch.float64), (~problem.terminal(state)).nonzero()[:, 0]
    state = state[slots]
    for _ in range(step_limit(problem, gamma)):
        if not len(slots):
            break
        clock.tick()
        first, row = distinct(problem.keys(state))
        ahead = lookahead(state[first])
        total[slots] += ahead.delta[row]
        taken = row, draw((ahead.policy[..., None] * ahead.prob).flatten(1)[row], generator)
        survives = torch.rand(len(slots), generator=generator) < gamma
        going = survives & ~ahead.ends.flatten(1)[taken] & total[slots].isfinite()
        slots, state = slots[going], ahead.landed.flatten(1, 2)[taken][going]
    return total, torch.zeros(n, dtype=torch.bool).index_fill_(0, slots, True)


def worst_whole(collected: Tensor, cut_off: Tensor) -> float:
    """The rest of an episode is taken to go no worse than any whole one did."""
    if cut_off.double().mean() > MOST_CUT_OFF:
        return -math.inf
    return min(0.0, float(collected[~cut_off].min()))


def summed_up(collected: Tensor, unplayed: Tensor, worst_rest: float, start_error: float = 0.0) -> Earned:
    mean, stderr = mean_and_stderr(collected)
    at_worst, its_error = mean_and_stderr(collected + torch.where(unplayed > 0, unplayed * worst_rest, 0.0))
    low = at_worst - half_width(math.hypot(its_error, start_error), len(collected))
    low = low if math.isfinite(low) else -math.inf
    return Earned(mean, math.hypot(stderr, start_error), float(unplayed.mean()), low, int((unplayed > 0).sum()))
