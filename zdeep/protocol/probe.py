"""What random play shows of a deterministic problem, before anything is trained."""

from dataclasses import dataclass

import torch
from torch import Tensor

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


def episode_limit(problem: Problem) -> int:
    """An episode that cannot loop has to end, so it need not be cut off at `max_steps`."""
    return problem.max_steps * (10 if problem.acyclic else 1)


def probe(problem: Problem) -> Probe:
    """An episode that meets a dead end gives its place to a copy of another, so that the late steps are seen too."""
    generator = torch.Generator().manual_seed(0)
    width = sum(leaf.width for leaf in problem.leaves)
    state = problem.start(min(MOST_EPISODES, max(FEWEST_EPISODES, MAX_ENTRIES // width**2)), generator)
    state = state[is_live(problem, state)]
    layers: list[Tensor] = []
    landings = []
    dead_ends = False
    while len(state) and len(layers) < episode_limit(problem):
        landed = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
        layers.append(state)
        landings.append(landed)
        done = problem.terminal(landed)
        stuck = ~done & ~problem.legal(landed).any(1)
        dead_ends |= bool(stuck.any())
        state = landed[~done & ~stuck]
        if len(state) and stuck.any():
            copies = torch.randint(len(state), (int(stuck.sum()),), generator=generator)
            state = torch.cat([state, state[copies]])
    age = torch.arange(len(layers)).repeat_interleave(torch.tensor([len(layer) for layer in layers]))
    return Probe(torch.cat(layers), torch.cat(landings), age, len(layers), dead_ends, len(state) > 0)
