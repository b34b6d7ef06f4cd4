"""One step through the model from each of B states. Shapes: C choices, K outcomes of a choice."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.infer.guide import Guide, at


class Choices(NamedTuple):
    landed: Tensor  # [B, C, K, D]
    prob: Tensor  # [B, C, K]
    gain: Tensor  # [B, C], the mean of beta r + mu + log prior
    legal: Tensor  # [B, C]


def choices_at(guide: Guide, state: Tensor, beta: float) -> Choices:
    """The averaged backup is the variational one of an agent that also chooses the outcome, at a price of log P."""
    problem = guide.problem
    (landed, prob, reward), legal = problem.outcomes(state), problem.legal(state)
    prob, gain = prob.double(), beta * reward.double() + guide.ensemble.mu
    prob = prob / prob.sum(2, keepdim=True)  # float32 thirds do not sum to 1 in float64
    if (log_prior := problem.log_prior(state)) is not None:
        gain = gain + log_prior[..., None]
    real = legal[..., None] & (prob > 0) & (gain > -math.inf)
    prob = torch.where(real, prob, 0.0)
    if guide.ensemble.backup == "averaged":
        real = real.flatten(1)
        return Choices(landed.flatten(1, 2)[:, :, None], real[..., None].double(), (gain + prob.log()).flatten(1), real)
    return Choices(landed, prob, torch.where(real, prob * gain, 0.0).sum(2), real.any(2))


class Ahead(NamedTuple):
    landed: Tensor  # [B, C, K, D]
    prob: Tensor  # [B, C, K]
    ends: Tensor  # [B, C, K]
    policy: Tensor  # [B, C], the softmax of E[x]
    delta: Tensor  # [B], lse E[x] - f(s); -inf where every choice risks a dead end


@dataclass(frozen=True)
class Lookahead:
    """The residual of f, and the policy that one backup of it gives. f is the guide's log Z, plus `shift` if live."""

    guide: Guide
    beta: float
    shift: float = 0.0

    def f(self, state: Tensor) -> Tensor:
        problem = self.guide.problem
        live = self.guide.log_z(state, at(self.beta, state)).double() + self.shift
        live = live.masked_fill(~problem.legal(state).any(1), -math.inf)
        return torch.where(problem.terminal(state), self.beta * problem.final_reward(state).double(), live)

    def __call__(self, state: Tensor) -> Ahead:
        landed, prob, gain, legal = choices_at(self.guide, state, self.beta)
        real = prob > 0
        here, there = self.f(torch.cat([state, landed[real]])).split([len(state), int(real.sum())])
        after = torch.zeros_like(prob).masked_scatter(real, there)
        ends = torch.zeros_like(real).masked_scatter(real, self.guide.problem.terminal(landed[real]))
        mean_x = (gain + self.guide.ensemble.gamma * (prob * after).sum(2)).masked_fill(~legal, -math.inf)
        return Ahead(landed, prob, ends, mean_x.softmax(1).nan_to_num(0.0), mean_x.logsumexp(1) - here)
