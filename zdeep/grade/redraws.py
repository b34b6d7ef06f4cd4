"""What a policy earns in a simulator, with the network as a control variate.

With f the network's log Z at live states, and 0 at the end, f(start) + sum_t gamma^t (gamma E f(s') - f(s)) has mean 0
whatever f is. Adding it to an episode's rewards leaves their mean alone, and takes most of their noise away.
Shapes: N episodes, of which M steps are kept; states of D entries.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.paths import step_limit
from zdeep.grade.starts import learned_at
from zdeep.infer.guide import Guide, Merging, at
from zdeep.learn.draws import draw_cost, drawn, listed, lists_outcomes, new_seed, once_each, step_weight
from zdeep.nets.chance import ChanceHead
from zdeep.protocol.env import is_live
from zdeep.protocol.sampling import draw, taken

DISCOUNT_SPANS = 5  # times 1 / (1 - gamma) steps, after which under 1% of the discount is left
CHECKED_AT = (2048, 4096, 8192)  # steps at which a discounted task that has settled is left
SOONEST_SETTLED = 256
DRIFT, DRIFT_ERRORS = 0.05, 3.0  # a change of a mean that counts: so many deviations, plus so many standard errors
ALL_KEPT = 32  # steps; step t after those is kept with a chance of 32 / t
MOST_ENTRIES = 2**20  # of the states that are drawn at once
MOST_STRATA = 256
MOST_KEPT = 2**15  # entries of one step's states


def is_simulated(guide: Guide) -> bool:
    """Whether the grade rests on draws of `step`: where there is nothing else, and for the chance recipe."""
    problem, ensemble = guide.problem, guide.ensemble
    if problem.truncates or not problem.has_model:
        return not problem.truncates
    is_sum = ensemble.gamma == 1 if problem.deterministic else ensemble.backup == "averaged"
    return isinstance(guide, Merging) and isinstance(guide.head, ChanceHead) and not is_sum


class Steps(NamedTuple):
    """Each [M]."""

    episode: Tensor
    time: Tensor
    state: Tensor
    action: Tensor
    log_policy: Tensor
    stands_for: Tensor  # so many steps, of which it was the one that was kept


@dataclass(frozen=True)
class Played:
    """A sum over `steps` with `weight` is one over whole episodes, discounted."""

    start: Tensor  # [N, D]
    steps: Steps
    weight: Tensor  # [M]
    length: int  # of the longest episode, as far as it was played
    unplayed: Tensor  # [N], the discount at which an episode was cut off, if `weight` does not make up for the rest
    settled_at: int  # the step from which the states were spread as they were at the end

    def total(self, values: Tensor) -> Tensor:
        """[N], of values [M]."""
        return torch.zeros(len(self.start), dtype=torch.float64).index_add_(0, self.steps.episode, self.weight * values)


def most_episodes(start: Tensor) -> int:
    """That fit in memory, with states like these."""
    return max(16, MOST_KEPT // start.shape[1])


@torch.no_grad()
def follow(guide: Guide, beta: float, start: Tensor, generator: Generator, greedy: bool = False) -> Played:
    """Play an episode from each `start`.

    A discount near 1 leaves most of the weight beyond any step that can be played. If the states have stopped drifting
    by then, the later half of the steps stands for all that follow.
    """
    problem, gamma, n = guide.problem, guide.ensemble.gamma, len(start)
    spent = math.inf if gamma == 1 else math.ceil(DISCOUNT_SPANS / (1 - gamma))
    limit = step_limit(problem, 1.0) if gamma == 1 or problem.acyclic else CHECKED_AT[-1]
    episode = is_live(problem, start).nonzero()[:, 0]
    state, due, kept, alive = start[episode], torch.rand(n, generator=generator), [], [len(episode)]
    for time in range(int(min(limit, spent))):
        clock.tick()
        log_policy = guide.log_z_sa(state, at(beta, state)).double().log_softmax(1)
        action = log_policy.argmax(1) if greedy else draw(log_policy.exp(), generator)
        chance = min(1.0, ALL_KEPT / (time + 1))
        due = due % 1 + chance
        rows = (due[episode] >= 1).nonzero()[:, 0]
        own, ones = taken(log_policy, action)[rows], torch.ones_like(rows)
        kept.append(Steps(episode[rows], time * ones, state[rows], action[rows], own, ones.double() / chance))
        state = problem.step(state, action, generator)[0]
        if not (live := is_live(problem, state)).all():
            episode, state = episode[live], state[live]
        alive.append(len(episode))
        may_leave = time + 1 in CHECKED_AT and gamma < 1 and not problem.acyclic
        if not len(episode) or (may_leave and _has_settled(_joined(kept), time + 1, time + 1)):
            break

    steps, length = _joined(kept), len(kept)
    weight = steps.stands_for * gamma ** steps.time.double()
    unplayed = torch.zeros(n, dtype=torch.float64).index_fill_(0, episode, gamma**length)
    times = [time for power in range(8) if (time := SOONEST_SETTLED * 2**power) <= length]
    settled_at = next((time for time in times if len(episode) and _has_settled(steps, time, length)), length + 1)
    if (
        len(episode)
        and gamma < 1
        and (length >= spent or (not problem.acyclic and _has_settled(steps, length, length)))
    ):
        later = sum(alive[length // 2 : -1])
        hazard = (alive[length // 2] - alive[-1]) / later
        rest = float(unplayed.sum()) / (1 - gamma + gamma * hazard)
        weight = weight + steps.stands_for * (steps.time >= length // 2) * rest / later
        unplayed = torch.zeros_like(unplayed)
    return Played(start, steps, weight, length, unplayed, min(settled_at, length))


def _joined(kept: list[Steps]) -> Steps:
    return Steps(*map(torch.cat, zip(*kept, strict=True)))


def _has_settled(steps: Steps, time: int, length: int) -> bool:
    """Whether every entry of the state has the same mean and spread just after `time` / 2 as just before `length`."""
    early, late = (steps.time >= time // 2) & (steps.time < 3 * time // 4), steps.time >= 3 * length // 4
    n = int(steps.episode.max()) + 1
    counts = [torch.bincount(steps.episode[rows], minlength=n) for rows in (early, late)]
    if (both := (counts[0] > 0) & (counts[1] > 0)).sum() < 2:
        return False
    centre = steps.state[late].float().mean(0)

    def entries(rows: Tensor) -> Tensor:
        away = steps.state[rows] - centre
        return torch.cat([away, away.abs()], 1)

    def means(rows: Tensor, count: Tensor) -> Tensor:
        return (torch.zeros(n, 2 * len(centre)).index_add_(0, steps.episode[rows], entries(rows)) / count[:, None])[
            both
        ]

    change = means(late, counts[1]) - means(early, counts[0])
    allowed = DRIFT * entries(late).std(0) + DRIFT_ERRORS * change.std(0) / math.sqrt(len(change))
    return bool((change.mean(0).abs() <= allowed + 1e-6 * centre.abs().repeat(2)).all())


class Sums(NamedTuple):
    """Each [N], discounted."""

    reward: Tensor  # -inf if an action risked a dead end
    control: Tensor  # sum_t gamma^t (gamma E f(s') - f(s)), whose mean is -f(start)
    free: Tensor  # mu + log prior - log policy

    def residual(self, beta: float) -> Tensor:
        """Its mean is what the policy earns in log Z, less f(start)."""
        return torch.where(self.reward.isfinite(), beta * self.reward + self.free + self.control, -math.inf)


@dataclass
class Redraws:
    """Draws each kept step again and again, more often the more it weighs, for E r and E f(s')."""

    guide: Guide
    beta: float
    played: Played
    generator: Generator

    def __post_init__(self) -> None:
        problem, steps = self.guide.problem, self.played.steps
        self.lists = lists_outcomes(problem)
        self.exact = self.lists or problem.deterministic  # so that one pass is all that can be had
        self.cost = draw_cost(problem, steps.state[:: len(steps.state) // 64 + 1], 64)
        self.here = learned_at(self.guide, steps.state, self.beta)
        self.free = step_weight(problem, self.guide.ensemble, steps.state, steps.action) - steps.log_policy
        self.found, self.count = torch.zeros(len(self.here), 2, dtype=torch.float64), torch.zeros_like(self.here)

    @torch.no_grad()
    def more(self, microseconds: float) -> Sums:
        """The sums from all draws so far, after about so much more work."""
        problem, played, steps = self.guide.problem, self.played, self.played.steps
        wanted = 0.0 if self.exact else microseconds / self.cost
        strata = int(min(MOST_STRATA, max(1, wanted / len(self.here) / 2)))  # draws in a batch
        batches = (wanted / strata * played.weight / played.weight.sum()).ceil().long().clamp(min=1)
        size = max(1, MOST_ENTRIES // steps.state.shape[1] // (1024 if self.lists else 8 * strata))
        for rows in torch.arange(len(batches)).repeat_interleave(batches).split(size):
            clock.tick()
            step = problem, steps.state[rows], steps.action[None, rows]
            found = listed(*step) if self.lists else drawn(*step, strata, new_seed(self.generator))
            landed, prob, reward = (part[0] for part in found)
            self.found.index_add_(0, rows, strata * (prob[..., None] * self._worth(landed, reward)).sum(1))
        self.count += strata * batches
        reward, there = (self.found / self.count[:, None]).nan_to_num(-math.inf, neginf=-math.inf).T
        control = self.guide.ensemble.gamma * there - self.here
        return Sums(played.total(reward), played.total(control), played.total(self.free))

    def _worth(self, landed: Tensor, reward: Tensor) -> Tensor:
        """[..., 2]: the reward with the final one, and f."""
        final, there = once_each(self.guide.problem, landed, self._final, partial(live_log_z, self.guide, self.beta))
        return torch.stack([reward + self.guide.ensemble.gamma * final, there], -1)

    def _final(self, state: Tensor) -> Tensor:
        return final_reward(self.guide, state)


def live_log_z(guide: Guide, beta: float, state: Tensor) -> Tensor:
    """f [B]: the network's log Z at live states, and else 0."""
    live, log_z = is_live(guide.problem, state), torch.zeros(len(state), dtype=torch.float64)
    return log_z.masked_scatter(live, learned_at(guide, state[live], beta)) if live.any() else log_z


def final_reward(guide: Guide, state: Tensor) -> Tensor:
    """[B]: 0 at live states, and -inf at dead ends."""
    problem = guide.problem
    otherwise = torch.where(problem.legal(state).any(1), 0.0, -math.inf)
    return torch.where(problem.terminal(state), problem.final_reward(state).double(), otherwise)
