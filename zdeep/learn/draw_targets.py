"""The chance recipe's targets, the units in which they are learned, and their loss.

Nothing here depends on the size of the rewards. Shapes: B states, C actions that were tried in each.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from zdeep.learn import ranks
from zdeep.learn.chains import ChainSample
from zdeep.learn.draw_backup import DrawResiduals, level_alpha
from zdeep.learn.parts import Level, Network, Targets
from zdeep.learn.regress import Loss
from zdeep.nets.chance import ChanceHead
from zdeep.nets.heads import ILLEGAL

TINY = 1e-6  # nats, below which no unit falls
FOLLOWING = 0.2  # the share of the way to its new measure that a unit goes in a round
CLOSE_CALLS = 0.25  # the quantile of the gaps between the two best actions that counts as close
DEAD_END_NATS, DEAD_END_STEPS = 30.0, 10  # below the policy's states: so many nats, and so many of the largest steps


def chain_targets(
    network: Network, sample: ChainSample, residuals: DrawResiduals, corrections: Tensor, progress: float
) -> Targets:
    """`extra` has the tried actions, their log Z(s, a) and their weights.

    An action counts less the further the policy puts it behind the best, and a state the further it lies below those
    that the policy visits. No weight looks at a draw, which would bias the fit.
    """
    head, state = network.head, sample.state.flatten(0, 1)
    assert isinstance(head, ChanceHead)
    log_policy = sample.log_policy.flatten(0, 1)
    regret = log_policy.amax(1, keepdim=True) - log_policy.gather(1, residuals.action)
    of_actions = residuals.real / (1 + regret.float() / head.action_gap) ** 2
    weight = 1 / (1 + sample.below.flatten() ** 2)
    log_z_sa = residuals.log_z_sa - residuals.predicted[:, None]
    beta = torch.full((len(state),), network.ensemble.beta)
    extra = (residuals.action, log_z_sa.float(), of_actions)
    return Targets(state, beta, (residuals.predicted + corrections)[:, None], weight[:, None], extra)


class ChainLevel(Level):
    """Moves the level, and keeps the outputs' units at the spread of their targets (van Hasselt et al., 2016)."""

    head: ChanceHead

    def follow(self, sample: ChainSample, residuals: DrawResiduals, targets: Targets) -> Targets:
        head, weight, count = self.head, targets.weight[:, 0], self.head.counter(targets.state)
        action, log_z_sa, of_actions = targets.extra
        error = targets.log_z[:, 0] - residuals.predicted
        shared = _mean(error, weight)  # it goes to the level, or the trunk and the level could pull apart without end
        height = targets.log_z[:, 0] - shared - head.level_at(count)
        head.level += residuals.level_change.cpu() + level_alpha(sample.progress) * shared

        log_policy = sample.log_policy.flatten(0, 1)
        own = log_policy.gather(1, action).float()
        of_pairs = weight[:, None] * of_actions
        rate = FOLLOWING if self.context.steps else 1.0
        centre = _mean(height, weight)
        height = height - centre
        unit = _followed(head.unit, _spread(height, weight), rate)
        policy_unit = _followed(head.policy_unit, _spread(_centred(log_z_sa, of_actions), of_pairs), rate)
        head.change_units(centre, unit, policy_unit)
        head.action_gap.fill_(_followed(head.action_gap, self._close_gap(log_policy), rate))
        lowest = float(ranks.average(sample.log_z[:, : sample.on_policy].median()))
        largest = float(ranks.average(torch.tensor(self.context.largest_step)))
        head.dead_end.fill_(lowest - DEAD_END_NATS - DEAD_END_STEPS * largest)

        errors = [_spread(error - shared, weight), _spread(_centred(log_z_sa - own, of_actions), of_pairs)]
        scales = torch.tensor(errors).clamp(min=torch.tensor([unit, policy_unit]) / 1000)
        of_actions = of_actions * float(weight.mean() / of_pairs.mean()) / action.shape[1]
        extra = (action, log_z_sa, of_actions, scales.expand(len(action), 2))
        return replace(targets, log_z=(head.level_at(count) + height)[:, None], extra=extra)

    def _close_gap(self, log_policy: Tensor) -> float:
        """Nats between the two best actions, where that is a close call."""
        best = log_policy.topk(min(2, log_policy.shape[1])).values
        gaps = (best[:, 0] - best[:, -1])[best[:, -1] > ILLEGAL]
        gap = float(gaps.quantile(CLOSE_CALLS)) if len(gaps) else 0.0
        return float(ranks.average(torch.tensor(gap))) + min(1.0, float(self.head.policy_unit))


def _mean(values: Tensor, weight: Tensor) -> float:
    """Alike on every rank."""
    return float(ranks.average((weight * values).sum() / weight.sum()))


def _spread(values: Tensor, weight: Tensor) -> float:
    return max(TINY, math.sqrt(_mean(values.double().square(), weight)))


def _followed(old: Tensor, new: float, rate: float) -> float:
    return float(old) + rate * (new - float(old))


def _centred(values: Tensor, weight: Tensor) -> Tensor:
    """[B, C], less each row's weighted mean, which a policy ignores. 0 where the weight is."""
    values = values.masked_fill(weight == 0, 0.0)
    return values - (weight * values).sum(1, keepdim=True) / weight.sum(1, keepdim=True)


def chance_objective(predicted: Tensor, batch: Targets, loss: Loss) -> Tensor:
    """`loss` of log Z, and the squared errors of the differences between actions, each over its usual size."""
    action, log_z_sa, of_actions, scales = batch.extra
    of_log_z = loss(predicted[:, 0], batch.log_z[:, 0]) / scales[:, 0] ** 2
    error = _centred(predicted[:, 1:].gather(1, action).float() - log_z_sa, of_actions) / scales[:, 1:]
    return (of_log_z + (of_actions * error.square()).sum(1) / 2)[:, None]
