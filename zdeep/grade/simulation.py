"""The grade from a simulator alone: both ends for log Z, and the greedy policy's return in the user's own units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.grade.earned import Earned, earned_by_playing, half_width, mean_and_stderr, summed_up, worst_whole
from zdeep.grade.redraws import Played, Redraws, Sums, follow, most_episodes
from zdeep.grade.relaxation import gap_of
from zdeep.grade.starts import learned_at, sampling_error
from zdeep.grade.witness import ROUNDING
from zdeep.infer.guide import Guide
from zdeep.protocol.problem import Starts

A_SAMPLE = 3500.0  # microseconds of work that each of `grade.samples` allows the upper end
PASSES, A_PASS = 4, 350.0  # of further draws for what a policy earns, and the same for each of those
PRECISE = 4e-4  # the relative standard error at which a part stops sooner
SAMPLES_A_LONG_EPISODE, STEPS_A_SAMPLE = 8, 128
MOST_GROWTH = 0.005  # of log Z, from the narrow beam to the wide one
NOTABLE_ENTROPY = 0.01  # of the return


class Bracket(NamedTuple):
    earned: Earned
    high: float
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Greedy:
    """Expected discounted returns. `low` and `high` are the ends of a 95% interval for the greedy policy's."""

    value: float
    stderr: float
    low: float
    high: float
    best_possible: float | None  # no policy's is higher
    note: str | None  # why that is missing, or needlessly far


def bracket(guide: Guide, starts: Starts, n: int, beta: float, generator: Generator) -> Bracket:
    """What the policy earns, and that plus the most that any other could gain. The work grows with n."""
    played = _played(guide, starts, n, beta, generator, greedy=False)
    if played.unplayed.any() and guide.ensemble.gamma < 1:
        start = starts.states if len(starts.prob) == 1 else None
        doubt = (
            f"the states were still drifting after {played.length:,} steps, with {float(played.unplayed.max()):.0%} of "
            "the discount left, so nothing bounds the rest from above; lower gamma, or set a horizon"
        )
        return Bracket(earned_by_playing(guide, len(played.start), beta, generator, start), math.inf, (doubt,))
    learned = learned_at(guide, starts.states, beta)
    level = float(starts.prob @ learned)
    residual = _refined(Redraws(guide, beta, played, generator), n, lambda sums: level + sums.residual(beta))
    worst_rest = worst_whole(residual - level, played.unplayed > 0)
    earned = summed_up(residual, played.unplayed, worst_rest, sampling_error(starts, learned))
    rounding = ROUNDING * (abs(level) + float(learned.std(correction=0)) + 0.01)
    entropy = float(played.total(-played.steps.log_policy).mean())
    earned = replace(earned, low=earned.low - rounding, entropy=entropy)
    if not math.isfinite(earned.low):
        return Bracket(earned, math.inf)
    if guide.ensemble.backup == "averaged" and not guide.problem.deterministic:
        doubt = "under backup=averaged a rare outcome can carry any share of Z; define outcomes(state) for an upper end"
        return Bracket(earned, math.inf, (doubt,))
    size = abs(earned.log_z)
    gap = None if earned.cut_off else gap_of(guide, beta, played, generator, n * A_SAMPLE, PRECISE * size)
    if gap is None or not gap.finished:
        doubt = (
            "some paths did not end, so Z may be larger, or infinite; train for longer, lower mu, or raise max_steps"
        )
        return Bracket(earned, math.inf, (doubt,))
    if gap.growth > MOST_GROWTH * max(size, 1.0):
        doubt = (
            f"a wider beam still found {gap.growth:.2g} nats more than a narrow one, so neither bounds log Z from "
            "above; train for longer, or raise grade.samples"
        )
        return Bracket(earned, math.inf, (doubt,))
    margin = math.hypot(half_width(earned.stderr, len(played.start)), half_width(gap.stderr, gap.scenarios))
    return Bracket(earned, earned.log_z + gap.mean + margin + rounding)


def greedy_return(
    guide: Guide, starts: Starts, n: int, generator: Generator, high: float, entropy: float | None
) -> Greedy | None:
    """None if its episodes do not end, or settle, or if they risk a dead end.

    `high` bounds log Z, and `entropy` is the discounted one of the policy's episodes.
    """
    beta = guide.ensemble.beta
    played = _played(guide, starts, n, beta, generator, greedy=True)
    if played.unplayed.any():
        return None
    learned = learned_at(guide, starts.states, beta) / (beta or math.inf)

    def controlled(sums: Sums) -> Tensor:
        """At a low beta log Z says little of the return, and adds noise."""
        with_control = starts.prob @ learned + sums.reward + sums.control / (beta or math.inf)
        return with_control if with_control.std() < sums.reward.std() else sums.reward

    value, stderr = mean_and_stderr(_refined(Redraws(guide, beta, played, generator), n, controlled))
    if not math.isfinite(value):
        return None
    stderr = math.hypot(stderr, sampling_error(starts, learned))
    margin = half_width(stderr, len(played.start)) + ROUNDING * abs(value)
    best, note = _best_possible(guide, high)
    if beta and entropy is not None and entropy / beta > NOTABLE_ENTROPY * abs(value) > 0:
        enough = 2 * entropy / (NOTABLE_ENTROPY * abs(value))
        too_low = (
            f"beta={beta:g} is too low to find the best policy: log Z values the policy's randomness at "
            f"{entropy / beta:.3g} of return. If that is your aim, try beta={float(f'{enough:.1g}'):g}"
        )
        note = f"{note}; {too_low}" if note else too_low
    return Greedy(value, stderr, value - margin, value + margin, best, note)


def _best_possible(guide: Guide, high: float) -> tuple[float | None, str | None]:
    """Every policy has beta return + mu length <= log Z, both discounted. Gives the bound, and any note on it."""
    problem, ensemble = guide.problem, guide.ensemble
    gamma, steps = ensemble.gamma, ensemble.horizon or math.inf
    longest = steps if gamma == 1 else (1 - gamma**steps) / (1 - gamma)
    if not math.isfinite(high):
        return None, "log Z has no upper end, so nothing bounds the best return"
    if not ensemble.beta or problem.log_prior(problem.start(1, torch.Generator())) is not None:
        return None, "log Z bounds the best return only with beta above 0, and no prior"
    if ensemble.mu < 0 and longest == math.inf:
        return None, "log Z bounds the best return only with mu=0, a discount or a horizon"
    return (high - ensemble.mu * (longest if ensemble.mu < 0 else 1)) / ensemble.beta, None


def _played(guide: Guide, starts: Starts, n: int, beta: float, generator: Generator, greedy: bool) -> Played:
    """A few episodes, or if those were short, many."""

    def play(episodes: int) -> Played:
        episodes = min(episodes, most_episodes(starts.states))
        rows = torch.multinomial(starts.prob, episodes, replacement=True, generator=generator)
        return follow(guide, beta, starts.states[rows], generator, greedy)

    few = play(max(16, n // SAMPLES_A_LONG_EPISODE))
    affordable = min(4 * n, STEPS_A_SAMPLE * n // few.length)
    return play(affordable) if affordable > 2 * len(few.start) else few


def _refined(redraws: Redraws, n: int, figure: Callable[[Sums], Tensor]) -> Tensor:
    """The figure of each episode, from more draws until its mean is precise, or they no longer help."""
    before = math.inf
    for _ in range(PASSES):
        values = figure(redraws.more(n * A_PASS))
        mean, stderr = mean_and_stderr(values)
        if redraws.exact or not stderr > PRECISE * abs(mean) or stderr > 0.92 * before:
            break
        before = stderr
    return values
