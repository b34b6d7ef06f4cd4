"""What random play shows of a problem with chance, before anything is trained."""

import math

import torch
from torch import Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.probe import FEWEST_EPISODES, MAX_ENTRIES, MOST_EPISODES, Probe, episode_limit, sizes_of
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

LOOPING_STEPS, DISCOUNT_SPANS = 256, 3  # the latter times 1 / (1 - gamma)


def probe_survivors(problem: Problem, gamma: float) -> Probe:
    """Random play may stop long before a good policy would, or never.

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
    mean_length = len(age) / len(steps[0][0])
    return Probe(states, landings, age, len(steps), dead_ends, going, mean_length, sizes_of(problem, states))
