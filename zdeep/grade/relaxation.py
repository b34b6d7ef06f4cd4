"""How much more than a policy any other could earn, from `step` alone (information relaxation).

A scenario fixes every random number, for all sequences of actions. With q the mean of beta r + mu + gamma f(s') over
fresh draws, the log of the sum of exp(sum_t q - f) over those sequences has a mean of at least log Z - f(start), for
any f (compare Andersen & Broadie, 2004; Brown, Smith & Sun, 2010). A beam estimates that sum. One of width 1 is the
policy itself, so the difference between the two is the gap, and the noise that they share cancels.
Shapes: N scenarios, a beam of W states or steps in each, A actions, states of D entries.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.earned import mean_and_stderr
from zdeep.grade.paths import step_limit
from zdeep.grade.redraws import Played, final_reward, live_log_z
from zdeep.infer.guide import Guide, at
from zdeep.learn.draws import (
    AN_EVALUATION,
    Landings,
    draw_cost,
    drawing_cost,
    drawn,
    listed,
    lists_outcomes,
    new_seed,
    once_each,
    step_weight,
)
from zdeep.protocol.env import is_live

WIDE, NARROW = 32, 8
FEWEST_SCENARIOS, MOST_SCENARIOS, FEWEST_DRAWS = 8, 256, 4  # in a batch
MOST_ENTRIES = 2**22  # of one step's landing states
DISCOUNT_SPANS, LONGEST = 3, 1024  # times 1 / (1 - gamma), and steps, after which a settled task is left
LOST = -9.0  # the log share of a scenario's weight that may be left unfinished
A_CALL, A_BEAM_STEP = 80.0, 1500.0  # microseconds


class Gap(NamedTuple):
    """log Z less what the policy earns is at most `mean`, but for its standard error."""

    mean: float
    stderr: float
    scenarios: int
    growth: float  # of the sum from the narrow beam to the wide one. `mean` allows for as much again
    finished: bool


class _Sums(NamedTuple):
    log_sum: Tensor  # [N], discounted
    dropped: bool  # whether the beam lacked room for any step
    finished: bool


def gap_of(guide: Guide, beta: float, played: Played, generator: Generator, microseconds: float, enough: float) -> Gap:
    """Runs batches of scenarios until the work is spent, or the standard error is `enough`.

    A beam's estimate of a sum is unbiased, so its log is too low, and the less so the wider the beam. What the last
    fourfold widening added is added once more. That covers a bias which falls as the root of the width, or faster.
    """
    beam, gaps, growths, finished = _Beam.for_work(guide, beta, played, microseconds), [], [], True
    while True:
        start = played.start[torch.randint(len(played.start), (beam.scenarios,), generator=generator)]
        run = partial(beam.run, start, new_seed(generator))
        own, wide = run(1), run(WIDE)
        narrow = run(NARROW) if wide.dropped else wide
        gaps.append(wide.log_sum - own.log_sum)
        growths.append(wide.log_sum - narrow.log_sum)
        finished &= own.finished and wide.finished
        gap, growth = torch.cat(gaps), torch.cat(growths)
        mean, stderr = mean_and_stderr(gap + growth * (growth.mean() > 0))
        precise = stderr <= enough and len(gap) >= MOST_SCENARIOS / (1 + beam.steps / 32)
        if precise or not finished or beam.work * (1 + 1 / len(gaps)) > microseconds:
            return Gap(max(mean, 0.0), stderr, len(gap), float(growth.mean()), finished and math.isfinite(mean))


@dataclass
class _Beam:
    guide: Guide
    beta: float
    steps: int
    scenarios: int
    draws: int
    lists: bool
    work: float = 0.0  # microseconds so far

    @classmethod
    def for_work(cls, guide: Guide, beta: float, played: Played, microseconds: float) -> "_Beam":
        """Few draws loosen the bound, as a scenario exploits their noise, and few scenarios make it noisy."""
        problem, gamma, met = guide.problem, guide.ensemble.gamma, played.steps.state
        steps = step_limit(problem, 1.0) if problem.acyclic else 2 * played.length + 64
        if gamma < 1 and not problem.acyclic:
            steps = min(LONGEST, max(played.settled_at, 256), math.ceil(DISCOUNT_SPANS / (1 - gamma)))
        lists, length = lists_outcomes(problem), min(steps, played.length)
        cost = draw_cost(problem, met[:: len(met) // 64 + 1], 64)
        rows = min(microseconds / length / (WIDE + NARROW) / cost, MOST_ENTRIES / WIDE / met.shape[1])
        draws = max(FEWEST_DRAWS, round(min(4 * math.sqrt(rows), rows / FEWEST_SCENARIOS)))
        scenarios = min(MOST_SCENARIOS, max(FEWEST_SCENARIOS, round(rows / draws)))
        return cls(guide, beta, steps, scenarios, 1 if lists or problem.deterministic else draws, lists)

    @torch.no_grad()
    def run(self, start: Tensor, seed: int, width: int) -> _Sums:
        """A discount is an end at a random step, so the sum is the discounted one of what each step adds to its log."""
        guide, gamma, n = self.guide, self.guide.ensemble.gamma, len(start)
        luck, generator = torch.Generator().manual_seed(seed), torch.Generator().manual_seed(seed + width)
        state, weight = start[:, None], torch.zeros(n, 1, dtype=torch.float64)
        ended, dropped = torch.full((n,), -math.inf, dtype=torch.float64), False
        added: list[Tensor] = []
        while len(added) < self.steps and (weight > -math.inf).any():
            clock.tick()
            flat = state.flatten(0, 1)
            log_policy = guide.log_z_sa(flat, at(self.beta, flat)).double().log_softmax(1)
            log_policy = log_policy.masked_fill(~guide.problem.legal(flat), -math.inf).view(n, -1, log_policy.shape[1])
            score = (weight[..., None] + log_policy).flatten(1)
            dropped |= bool(((score > -math.inf).sum(1) > NARROW).any())
            choice, log_chance = _resampled(score, width, generator)
            parent, action = choice // log_policy.shape[2], choice % log_policy.shape[2]
            state, weight = state[torch.arange(n)[:, None], parent], weight.gather(1, parent) - log_chance
            landed, residual = self._step(state, action, weight > -math.inf, new_seed(luck))
            weight = weight + residual
            live = is_live(guide.problem, landed.flatten(0, 1)).view(n, -1)
            added.append(torch.logaddexp(ended, weight.logsumexp(1)))
            ended = torch.logaddexp(ended, weight.masked_fill(live, -math.inf).logsumexp(1)) - added[-1]
            state = torch.where(live[..., None], landed, state)
            weight = _merged(guide.problem.keys(state), (weight - added[-1][:, None]).masked_fill(~live, -math.inf))
        terms = torch.stack(added)
        total, unfinished = gamma ** torch.arange(len(terms)).double() @ terms, weight.logsumexp(1)
        if gamma == 1 or len(terms) < self.steps:
            return _Sums(total, dropped, bool((unfinished < LOST).all()))
        rest = terms[len(terms) // 2 :].mean(0) * gamma ** len(terms) / (1 - gamma)
        return _Sums(total + rest * (unfinished > LOST), dropped, True)

    def _step(self, state: Tensor, action: Tensor, used: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """Where each step [N, W] lands in its scenario, and its q - f. An unused place repeats a legal step."""
        guide, problem, ensemble = self.guide, self.guide.problem, self.guide.ensemble
        flat = state.flatten(0, 1)
        action = torch.where(used, action, problem.legal(flat).byte().argmax(1).view_as(action))
        found = drawn(problem, state.transpose(0, 1), action.T, self.draws, seed)
        landed, chosen = found.state[:, :, 0].transpose(0, 1), (state[used], action[used])
        if self.lists:
            found = Landings(*(part[0] for part in listed(problem, chosen[0], chosen[1][None])))
        else:
            found = Landings(*(part.transpose(0, 1)[used] for part in found))
        final, there = once_each(problem, found.state, partial(final_reward, guide), self._log_z)
        x = self.beta * found.reward + ensemble.gamma * (there + torch.where(final.isinf(), final, self.beta * final))
        q = (found.prob * x).sum(1) + step_weight(problem, ensemble, *chosen)
        drawing = action.numel() * self.draws * drawing_cost(flat)
        self.work += A_BEAM_STEP + A_CALL * action.shape[1] + drawing
        return landed, torch.zeros(used.shape, dtype=torch.float64).masked_scatter(used, q - self._log_z(chosen[0]))

    def _log_z(self, state: Tensor) -> Tensor:
        log_z = live_log_z(self.guide, self.beta, state)
        self.work += AN_EVALUATION * int(log_z.count_nonzero())
        return log_z


def _resampled(score: Tensor, width: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """At most `width` of each row of log scores, and the log chances that they had (Fearnhead & Clifford, 2003).

    A chance is min(1, c e^score), where c makes them sum to the width. An empty place gets a log chance of inf.
    """
    width = min(width, int((score > -math.inf).sum(1).max()))
    score, order = score.sort(1, descending=True)
    thresholds = score.flip(1).logcumsumexp(1).flip(1)[:, :width] - torch.arange(width, 0, -1).double().log()
    threshold = thresholds.gather(1, (score[:, :width] <= thresholds).byte().argmax(1, keepdim=True))
    log_chance = torch.where(score > -math.inf, (score - threshold).clamp(max=0.0), -math.inf)
    marks = torch.arange(width) + torch.rand(len(score), 1, generator=generator, dtype=torch.float64)
    place = torch.searchsorted(log_chance.exp().cumsum(1), marks, right=True)
    empty, place = place == score.shape[1], place.clamp(max=score.shape[1] - 1)
    return order.gather(1, place), log_chance.gather(1, place).masked_fill(empty, math.inf)


def _merged(keys: Tensor, weight: Tensor) -> Tensor:
    """[N, W]: the first of equal states gets the log weight of them all, and the others -inf."""
    same = keys[:, :, None] == keys[:, None]
    return weight[:, None].masked_fill(~same, -math.inf).logsumexp(2).masked_fill(same.tril(-1).any(2), -math.inf)
