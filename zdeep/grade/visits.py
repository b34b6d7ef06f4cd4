"""A sample of the states that the policy visits, from wherever training starts.

Every episode counts alike, and so does every state within one. Where training also starts away from the task's
start, those starts make up most of the sample: on a maze they are all its cells.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.paths import step_limit
from zdeep.infer.guide import Guide, rough
from zdeep.infer.sample import play
from zdeep.protocol.env import is_live
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.problem import Problem
from zdeep.protocol.walks import walk

MOST_STATES, MAX_ENTRIES = 4096, 2**22  # of the sample
FEWEST_EPISODES, MOST_EPISODES = 8, 256
STEP_ENTRIES = 2**16  # of the states in one step of all episodes
ELSEWHERE = 0.75  # the share of the training starts, where those are spread over the problem
DISCOUNT_SPANS = 3  # times 1 / (1 - gamma) steps, after which 5% of the discount is left
SHORTEST_WALK, LONGEST_WALK = 16, 64


@dataclass(frozen=True)
class Visits:
    states: Tensor  # [B, D], live, and of equal weight; in order of time within their episodes
    length: int  # of the longest episode
    episodes: int
    seconds: float  # that the episodes took


class _Reservoir:
    """Watches episodes, and keeps of each `size` live states, drawn uniformly with replacement."""

    def __init__(self, problem: Problem, starts: Tensor, size: int, generator: Generator) -> None:
        self.problem, self.generator, self.steps = problem, generator, 0
        self.states = starts[:, None].repeat(1, size, 1)
        self.times = torch.zeros(len(starts), size, dtype=torch.long)

    def __call__(self, _: Episodes, slots: Tensor, action: Tensor | None, state: Tensor) -> None:
        clock.tick()
        if action is None:
            return
        self.steps += 1
        drawn = torch.rand(len(slots), self.times.shape[1], generator=self.generator) * (self.steps + 1) < 1
        row, place = (drawn & is_live(self.problem, state)[:, None]).nonzero().T
        self.states[slots[row], place] = state[row]
        self.times[slots[row], place] = self.steps

    def by_time(self) -> Tensor:
        return self.states.flatten(0, 1)[self.times.flatten().argsort(stable=True)]


@torch.no_grad()
def visits_of(guide: Guide, beta: float, episodes: int, generator: Generator) -> Visits:
    """From at most so many episodes; fewer if states are wide."""
    problem, began = guide.problem, clock.now()
    width = problem.start(1, generator).shape[1]
    episodes = max(FEWEST_EPISODES, min(episodes, MOST_EPISODES, STEP_ENTRIES // width))
    size = max(4 * episodes, min(MOST_STATES, MAX_ENTRIES // width))
    spread_out = problem.starts_anywhere or problem.walks_back
    elsewhere = round(ELSEWHERE * size) if spread_out else 0

    starts = (problem.start if spread_out else problem.training_start)(episodes, generator)
    reservoir = _Reservoir(problem, starts, (size - elsewhere) // episodes, generator)
    play(rough(guide), episodes, beta, generator, starts=starts, watch=reservoir, limit=episode_limit(guide))
    states, seconds = reservoir.by_time(), clock.now() - began
    if spread_out:
        states = torch.cat([states, _training_starts(problem, elsewhere, reservoir.steps, generator)])
    return Visits(states[is_live(problem, states)], reservoir.steps, episodes, seconds)


def episode_limit(guide: Guide) -> int:
    """The steps of an episode that count."""
    problem, gamma = guide.problem, guide.ensemble.gamma
    limit = step_limit(problem, 1.0) if problem.acyclic else problem.max_steps
    return limit if gamma == 1 else min(limit, math.ceil(DISCOUNT_SPANS / (1 - gamma)))


def _training_starts(problem: Problem, n: int, depth: int, generator: Generator) -> Tensor:
    """Walks out of the goal stand in for them, and go about as deep as the start lies."""
    if problem.starts_anywhere:
        return problem.training_start(n, generator)
    length = min(LONGEST_WALK, max(SHORTEST_WALK, depth))
    return walk(problem, math.ceil(n / length), length, 0.0, 0.0, generator).state
