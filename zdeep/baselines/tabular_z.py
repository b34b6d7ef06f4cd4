"""Z-learning in a table, from each played step once (Rahme & Adams, Eq. 22; Todorov, 2009, at power 1)."""

from functools import partial

import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.baselines.q_learning import OneStepBackup, formed_targets, transitions
from zdeep.baselines.soft_q import soft_target
from zdeep.learn.collect import Rollout
from zdeep.learn.explore import Exploration
from zdeep.learn.multistep import one_step
from zdeep.learn.parts import Backup, Level, Recipe, Regress, Round
from zdeep.learn.sources import Played
from zdeep.nets.lookup import LookupHead

DECAY = 0.8  # the n-th visit has the step size n^-DECAY; 1 would never forget early targets (Even-Dar & Mansour, 2003)


class TableUpdates(Regress):
    """A step updates the entries of one share of the round's transitions, from the table as it then is."""

    head: LookupHead

    def fit(self, formed: Round, backup: Backup, updates: int) -> None:
        steps = transitions(formed.sample.rollout)
        self.head.include(steps.state)
        for rows in torch.arange(len(steps.action)).chunk(updates):
            self._update(Rollout(*(field[rows] for field in steps)))

    def _update(self, steps: Rollout) -> None:
        power, log_z, visits = self.context.settings.power, self.head.entries.view(-1), self.head.visits.view(-1)
        taken = self.head.rows(steps.state) * self.problem.n_actions + steps.action
        entry, group, count = taken.unique(return_inverse=True, return_counts=True)
        target = _power_means(soft_target(self.network, steps), group, count, power)
        visits[entry] += count
        alpha = 1.0 if self.problem.deterministic else (count / visits[entry] ** DECAY).clamp(max=1.0)
        log_z[entry] = zf.interpolate(log_z[entry], target, alpha, power)

    def reach(self, formed: Round) -> float:
        return float(formed.targets.log_z.abs().max())


def _power_means(values: Tensor, group: Tensor, count: Tensor, power: float) -> Tensor:
    """The log of the power mean of e^values within each group, which has `count` members."""
    zeros = values.new_zeros(len(count))
    if not power:
        return zeros.index_add(0, group, values) / count
    top = zeros.scatter_reduce(0, group, values, "amax", include_self=False)
    return top + (zeros.index_add(0, group, (power * (values - top[group])).exp()) / count).log() / power


def tabular_z(exploration: Exploration) -> Recipe:
    return Recipe(
        source=partial(Played, exploration=exploration),
        backup=partial(OneStepBackup, target=soft_target),
        multistep=one_step,
        interpolate=formed_targets,
        level=Level,
        regress=TableUpdates,
    )
