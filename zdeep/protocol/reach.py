"""The states that random actions lead to: a sample of them, and whether they are too many to list."""

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

EPISODES = 64
WALKERS, DEEPEST = 8192, 32


def reached_at_random(problem: Problem, generator: Generator, steps: int) -> Tensor:
    """The live states along random episodes from the start, which is row 0, and from training's starts."""
    layers = [torch.cat([problem.start(1, generator), problem.training_start(EPISODES, generator)])]
    while len(layers[-1]) and len(layers) <= steps:
        action = draw(problem.legal(layers[-1]).float(), generator)
        landed = problem.step(layers[-1], action, generator)[0]
        layers.append(landed[is_live(problem, landed)])
    return torch.cat(layers)


def surely_more_states_than(limit: int, problem: Problem) -> bool:
    """Whether random episodes meet too seldom for so few states, which spares a hopeless attempt at listing them.

    Of m draws from n states at least m^2 / 2n pairs are expected to be equal. Depths that share no state add up.
    """
    generator = torch.Generator().manual_seed(0)
    state, seen, total = problem.start(WALKERS, generator), torch.zeros(0, dtype=torch.long), 0.0
    for _ in range(DEEPEST):
        state = state[is_live(problem, state)]
        if len(state) < 2 or total > limit:
            break
        keys, counts = problem.keys(state).unique(return_counts=True)
        equal_pairs = float((counts * (counts - 1) / 2).sum())
        at_least = len(state) ** 2 / 2 / (equal_pairs + 5 * equal_pairs**0.5 + 15)  # five deviations on the safe side
        total = max(total, at_least) if torch.isin(keys, seen).any() else total + at_least
        seen = torch.cat([seen, keys])
        state = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
    return total > limit
