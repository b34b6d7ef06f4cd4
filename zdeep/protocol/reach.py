"""A sample of the states that a problem's model leads to."""

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

EPISODES = 64


def reached_at_random(problem: Problem, generator: Generator) -> Tensor:
    """The live states along random episodes from the start, which is row 0, and from training's starts."""
    layers = [torch.cat([problem.start(1, generator), problem.training_start(EPISODES, generator)])]
    while len(layers[-1]) and len(layers) <= problem.max_steps:
        action = draw(problem.legal(layers[-1]).float(), generator)
        landed = problem.step(layers[-1], action, generator)[0]
        layers.append(landed[is_live(problem, landed)])
    return torch.cat(layers)
