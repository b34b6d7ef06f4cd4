"""The two ways to average Z over samples. Everything here takes and gives logs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Averager = Callable[[Tensor], Tensor]


def geometric_trace(delta: Tensor, carry: Tensor) -> Tensor:
    """D_t = delta_t + carry_t D_(t+1): Retrace (Munos et al., 2016) on log residuals [T, N]."""
    total = delta.clone()
    for t in reversed(range(len(delta) - 1)):
        total[t].addcmul_(carry[t], total[t + 1])
    return total


def arithmetic_trace(delta: Tensor, carry: Tensor) -> Tensor:
    """e^D_t = e^delta_t (1 + carry_t (e^D_(t+1) - 1)), whose mean is 1 wherever that of e^delta is."""
    total, stay, go = delta.clone(), (-carry).log1p(), carry.log()
    for t in reversed(range(len(delta) - 1)):
        total[t] += torch.logaddexp(stay[t], go[t] + total[t + 1])
    return total


def geometric_by_group(group: Tensor, size: int) -> Averager:
    count = torch.bincount(group, minlength=size).clamp(min=1)
    return lambda logs: torch.bincount(group, logs, minlength=size) / count


def arithmetic_by_group(group: Tensor, size: int) -> Averager:
    count = torch.bincount(group, minlength=size).clamp(min=1)

    def mean(logs: Tensor) -> Tensor:
        top = torch.zeros(size).scatter_reduce_(0, group, logs, "amax", include_self=False)
        total = torch.bincount(group, (logs - top[group]).exp(), minlength=size).clamp(min=1)
        return top + (total / count).log()

    return mean


def geometric_step(correction: Tensor, alpha: float) -> Tensor:
    """Z <- Z^(1 - alpha) target^alpha (Rahme & Adams, Eq. 22)."""
    return alpha * correction


def arithmetic_step(correction: Tensor, alpha: float) -> Tensor:
    """Z <- (1 - alpha) Z + alpha target (Todorov, 2009, Eq. 17)."""
    return torch.logaddexp(torch.tensor(1.0 - alpha).log(), torch.tensor(alpha).log() + correction)


@dataclass(frozen=True)
class Mean:
    trace: Callable[[Tensor, Tensor], Tensor]  # sums residuals along an episode
    by_group: Callable[[Tensor, int], Averager]  # averages the members of each of so many groups; 0 for an empty one
    step: Callable[[Tensor, float], Tensor]  # the change of log Z for a step size alpha


GEOMETRIC = Mean(geometric_trace, geometric_by_group, geometric_step)
ARITHMETIC = Mean(arithmetic_trace, arithmetic_by_group, arithmetic_step)
