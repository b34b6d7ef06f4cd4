"""What random play shows of a deterministic problem, before anything is trained."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

MOST_EPISODES, FEWEST_EPISODES = 128, 4
MAX_ENTRIES = 2**21  # of all the states, if episodes are about as long as a state is wide
MOST_KEPT = 5 * 2**20  # entries, beyond which ever fewer of the episodes are kept


@dataclass(frozen=True)
class Probe:
    state: Tensor  # [B, D], all live
    next_state: Tensor  # [B, D], where the step from each one led
    age: Tensor  # [B], the steps that led there
    length: int  # of the longest episode
    dead_ends: bool
    cut_off: bool  # some episode was still running at the limit on steps
    mean_length: float
    sizes: Tensor  # [D], how many values each entry has; 0 for a continuous one

    @cached_property
    def origin(self) -> Tensor:
        """[D], the usual start."""
        return self.state[self.age == 0].mode(0).values

    @cached_property
    def instance(self) -> Tensor:
        """[D], true for the entries that differ from start to start, and never change."""
        return (self.state == self.next_state).all(0) & (self.state != self.state[0]).any(0)

    @cached_property
    def set_once(self) -> Tensor:
        """[D], true for the entries that stay as they are once they have left the origin. The instance is left out."""
        return ((self.state == self.next_state) | (self.state == self.origin)).all(0) & ~self.instance

    @property
    def some(self) -> Tensor:
        """Up to 256 of the states."""
        return self.state[:: len(self.state) // 256 + 1]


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
    steps: list[RandomStep] = []
    taken, most_rows, room = 0, n, MOST_KEPT
    for step in random_play(problem, n, torch.Generator().manual_seed(0)):
        taken += len(step.state)
        cut_off = not (step.done | step.stuck).all()
        kept = (torch.arange(len(step.state)) < most_rows) | step.done
        steps.append(RandomStep(step.state[kept], step.landed[kept], step.done[kept], step.stuck))
        room -= steps[-1].state.numel()
        if room < 0:
            most_rows, room = max(1, most_rows // 2), MOST_KEPT // 16
    age = torch.arange(len(steps)).repeat_interleave(torch.tensor([len(step.state) for step in steps]))
    state, landed = torch.cat([step.state for step in steps]), torch.cat([step.landed for step in steps])
    dead_ends = any(step.stuck.any() for step in steps)
    mean_length = taken / len(steps[0].state)
    return Probe(state, landed, age, len(steps), dead_ends, cut_off, mean_length, sizes_of(problem, state))


def sizes_of(problem: Problem, state: Tensor) -> Tensor:
    """As `Probe` has them. A horizon adds the time to the observation."""
    own = [size for leaf in problem.leaves for size in leaf.sizes or [0] * leaf.width]
    return torch.tensor(own + [problem.max_steps + 1] * (state.shape[1] - len(own)))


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
