"""From corrections to targets: a step of Z-learning (Rahme & Adams, Eq. 22). Shapes are time first, [T, N]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from zdeep import functional as zf
from zdeep.learn.backups import StateResiduals, StepResiduals
from zdeep.learn.explore import regret_and_gap
from zdeep.learn.parts import Network, Targets
from zdeep.learn.schedules import Schedule, full_step
from zdeep.learn.sources import Steps
from zdeep.protocol.listing import distinct

LEAST_POWER = 1e-12  # float32 cannot tell the mean at a smaller one from the geometric mean


@dataclass(frozen=True)
class Pooling:
    """Gives each state one row, whose target is a step of Z-learning towards the power mean of its visits.

    That mean is all that the loss of the same power reads of the visits.
    """

    power: float
    step_size: Schedule = full_step  # alpha
    merge_states: bool = True  # if not, each visit is a row
    count_visits: bool = False  # as the weight of a row, since how often a random step is retried depends on its luck
    relative_errors: bool = False  # a state's errors count by how close its actions are

    def __call__(
        self, network: Network, sample: Steps, residuals: StepResiduals, corrections: Tensor, progress: float
    ) -> Targets:
        state, beta = sample.rollout.state.flatten(0, 1), sample.rollout.beta.flatten()
        first = row = torch.arange(len(state))
        if self.merge_states:
            first, row = distinct(network.problem.keys(state))
            state, beta = state[first], beta[first]
        entry, size = row * residuals.width + residuals.column.flatten(), len(state) * residuals.width
        predicted = torch.zeros(size).scatter_(0, entry, residuals.predicted.flatten())
        correction = mean_by_group(entry, size, self.power)(corrections.flatten())
        # Relative to the prediction, since a large log Z would round a small step away.
        step = zf.interpolate(torch.zeros(size), correction, self.step_size(progress), self.power)
        visits = torch.bincount(entry, minlength=size)
        weight = visits if self.count_visits else visits.clamp(max=1)
        if self.relative_errors:
            weight = weight.view(len(state), -1) * _closeness(residuals.log_z_sa.flatten(0, 1)[first])[:, None]
        weight = weight * len(state) / weight.sum()
        return Targets(state, beta, (predicted + step).view(len(state), -1), weight.view(len(state), -1))


def factored_targets(
    network: Network, sample: Steps, residuals: StepResiduals, corrections: Tensor, progress: float
) -> Targets:
    """A full step for actions with factors, where only the sum of the chosen terms has a target.

    `weight` marks those terms, and every column holds their target.
    """
    rollout, factors = sample.rollout, network.problem.factors
    chosen = functional.one_hot(rollout.action.flatten(0, 1), max(factors)).flatten(1) / len(factors)
    target = (residuals.predicted + corrections).reshape(-1, 1).expand_as(chosen)
    return Targets(rollout.state.flatten(0, 1), rollout.beta.flatten(), target, chosen)


def backed_up_targets(
    network: Network, sample: Any, residuals: StateResiduals, corrections: Tensor, progress: float
) -> Targets:
    """A full step, to the backup's own values."""
    return residuals.targets


def mean_by_group(group: Tensor, size: int, power: float) -> Callable[[Tensor], Tensor]:
    """A function from logs [M] to the log of the power mean in each of `size` groups, and 0 in an empty one."""
    count = torch.bincount(group, minlength=size).clamp(min=1)

    def geometric(logs: Tensor) -> Tensor:
        return torch.bincount(group, logs, minlength=size) / count

    def other(logs: Tensor) -> Tensor:
        top = torch.zeros(size).scatter_reduce_(0, group, logs, "amax", include_self=False)
        shortfall = torch.bincount(group, (power * (logs - top[group])).double().expm1(), minlength=size) / count
        return top + (shortfall.log1p() / power).float()

    return geometric if power < LEAST_POWER else other


def _closeness(log_z_sa: Tensor) -> Tensor:
    """[U], larger where the action gap is small, so that a small error would change the policy."""
    gap = regret_and_gap(log_z_sa)[1][:, 0]
    return 1 / (gap + gap.median())
