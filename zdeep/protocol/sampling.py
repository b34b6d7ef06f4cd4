"""Random draws for a whole batch at once."""

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import Outcomes


def draw(prob: Tensor, generator: Generator) -> Tensor:
    """An index for each row of weights [..., N], never one of weight 0. Several times quicker than `multinomial`."""
    total = prob.cumsum(-1)
    threshold = torch.rand(*prob.shape[:-1], 1, generator=generator, dtype=total.dtype) * total[..., -1:] * (1 - 1e-7)
    return (total[..., :-1] <= threshold).sum(-1)


def by_factor(values: Tensor, factors: tuple[int, ...]) -> Tensor:
    """[..., A] as [..., factors, values], if the actions have factors."""
    return values.unflatten(-1, (len(factors), -1)) if factors else values


def taken(values: Tensor, action: Tensor, factors: tuple[int, ...] = ()) -> Tensor:
    """The entry [...] of each action among logs [..., A]; for factors, the sum of their entries."""
    entries = values.gather(-1, action[..., None])[..., 0]
    return entries.sum(-1) if factors else entries


def summed(log_z_sa: Tensor, factors: tuple[int, ...] = ()) -> Tensor:
    """log Z(s) [...], the sum over all actions. For factors that is the product of their sums."""
    return log_z_sa.logsumexp(-1).sum(-1) if factors else log_z_sa.logsumexp(-1)


def sample_outcome(outcomes: Outcomes, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """`step`, for an environment that is written as its `outcomes`."""
    rows = torch.arange(len(action))
    landed = draw(outcomes.prob[rows, action], generator)
    return outcomes.next_state[rows, action, landed], outcomes.reward[rows, action, landed]


def likeliest(logits: Tensor, k: int, generator: Generator) -> Tensor:
    """A mask [B, N] of k draws without replacement from the softmax of each row, by Gumbel's trick."""
    luck = -torch.rand(logits.shape, generator=generator).clamp(1e-9, 1 - 1e-7).log()
    return torch.zeros(logits.shape, dtype=torch.bool).scatter_(1, (logits - luck.log()).topk(k).indices, True)
