"""What random play shows of a deterministic problem, before anything is trained."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

MOST_EPISODES, FEWEST_EPISODES = 128, 4
MAX_ENTRIES = 2**21  # of all the states, if episodes are about as long as a state is wide


@dataclass(frozen=True)
class Probe:
    state: Tensor  # [B, D], all live
    next_state: Tensor  # [B, D], where the step from each one led
    age: Tensor  # [B], the steps that led there
    length: int  # of the longest episode
    dead_ends: bool
    cut_off: bool  # some episode was still running at the limit on steps

    @property
    def mean_length(self) -> float:
        return len(self.age) / int((self.age == 0).sum())


class RandomStep(NamedTuple):
    state: Tensor  # [B, D], all live
    landed: Tensor  # [B, D]
    done: Tensor  # [B], the episode ended there
    stuck: Tensor  # [B], at a dead end


def episode_limit(problem: Problem) -> int:
    """An episode that cannot loop has to end, so it need not be cut off at `max_steps`."""
    return problem.max_steps * (10 if problem.acyclic else 1)


def probe(problem: Problem) -> Probe:
    width = sum(leaf.width for leaf in problem.leaves)
    n = min(MOST_EPISODES, max(FEWEST_EPISODES, MAX_ENTRIES // width**2))
    steps = list(random_play(problem, n, torch.Generator().manual_seed(0)))
    age = torch.arange(len(steps)).repeat_interleave(torch.tensor([len(step.state) for step in steps]))
    state, landed = torch.cat([step.state for step in steps]), torch.cat([step.landed for step in steps])
    dead_ends = any(step.stuck.any() for step in steps)
    return Probe(state, landed, age, len(steps), dead_ends, not (steps[-1].done | steps[-1].stuck).all())


def random_play(problem: Problem, n: int, generator: Generator) -> Iterator[RandomStep]:
    """n episodes. One that meets a dead end gives its place to a copy of another, so that late steps are seen too."""
    state = problem.start(n, generator)
    state = state[is_live(problem, state)]
    legal = problem.legal(state)
    for _ in range(episode_limit(problem)):
        landed = problem.step(state, draw(legal.float(), generator), generator)[0]
        done, legal = problem.terminal(landed), problem.legal(landed)
        stuck = ~done & ~legal.any(1)
        yield RandomStep(state, landed, done, stuck)
        going = (~done & ~stuck).nonzero()[:, 0]
        if not len(going):
            return
        if stuck.any():
            going = torch.cat([going, going[torch.randint(len(going), (int(stuck.sum()),), generator=generator)]])
        state, legal = landed[going], legal[going]
