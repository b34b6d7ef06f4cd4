"""What random play shows of a problem, before anything is trained."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

MOST_EPISODES, FEWEST_EPISODES = 128, 4
MAX_ENTRIES = 2**21  # of all the states, if episodes are about as long as a state is wide
LOOPING_STEPS, DISCOUNT_SPANS = 256, 3  # the latter times 1 / (1 - gamma)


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


def probe_survivors(problem: Problem, gamma: float) -> Probe:
    """For a problem with chance, where random play may stop long before a good policy would, or never.

    Any episode that ends gives its place to a copy of another. Steps that ended one are left out, unless all did,
    since a jump to a terminal state would hide a step counter.
    """
    generator, limit = torch.Generator().manual_seed(0), episode_limit(problem)
    if not problem.acyclic:
        limit = min(limit, LOOPING_STEPS if gamma == 1 else min(LOOPING_STEPS, math.ceil(DISCOUNT_SPANS / (1 - gamma))))
    width = sum(leaf.width for leaf in problem.leaves)
    state = problem.start(min(MOST_EPISODES, max(FEWEST_EPISODES, MAX_ENTRIES // width // LOOPING_STEPS)), generator)
    state = state[is_live(problem, state)]
    steps: list[tuple[Tensor, Tensor, Tensor]] = []
    dead_ends, going = False, True
    while going and len(steps) < limit:
        landed = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
        live = is_live(problem, landed)
        dead_ends |= bool((~live & ~problem.terminal(landed)).any())
        going = bool(live.any())
        rows = live.nonzero()[:, 0] if going else torch.arange(len(state))
        steps.append((state[rows], landed[rows], torch.full(rows.shape, len(steps))))
        state = landed[rows[torch.arange(len(state)) % len(rows)]]
    states, landings, age = map(torch.cat, zip(*steps, strict=True))
    return Probe(states, landings, age, len(steps), dead_ends, going)
