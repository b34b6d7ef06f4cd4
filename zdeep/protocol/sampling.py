"""Random draws for a whole batch at once."""

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import Outcomes


def draw(prob: Tensor, generator: Generator) -> Tensor:
    """An index for each row of weights [B, N], never one of weight 0. Several times quicker than `multinomial`."""
    total = prob.cumsum(1)
    threshold = torch.rand(prob.shape[0], 1, generator=generator, dtype=total.dtype) * total[:, -1:] * (1 - 1e-7)
    return (total[:, :-1] <= threshold).sum(1)


def sample_outcome(outcomes: Outcomes, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """`step`, for an environment that is written as its `outcomes`."""
    rows = torch.arange(len(action))
    landed = draw(outcomes.prob[rows, action], generator)
    return outcomes.next_state[rows, action, landed], outcomes.reward[rows, action, landed]
