"""The part of log Z that many states share, which is set from the beams' targets and takes no gradient."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.learn import ranks
from zdeep.learn.beam_source import BeamSample
from zdeep.learn.beam_targets import power_means
from zdeep.learn.parts import Context, Level, Residuals, Targets
from zdeep.learn.schedules import held_then_linear
from zdeep.nets.general import GeneralHead

LEAST_ALPHA = 0.05
DOOMED = 20.0  # times the error scale below its stage: the target of a state whose actions all lead to dead ends
SLOPE_ROUNDS = (1, 2, 3, 5, 9, 17)
MOST_ROWS, RIDGE = 8192, 1e-3
EXPLAINED = 0.5  # of the errors' variance, for a slope to be more than noise


class MeasuredLevel(Level):
    """A stage is a value of the step counter or, where there is none, a depth of the beams.

    The error that a stage shares has the noise of a few beams in it. So the targets take only a share alpha of it
    (Rahme & Adams, Eq. 22), and that goes straight into `head.level`.
    """

    head: GeneralHead

    def __init__(self, context: Context, power: float) -> None:
        super().__init__(context)
        self.power = power

    def follow(self, sample: BeamSample, residuals: Residuals, targets: Targets) -> Targets:
        head, n, scale = self.head, len(sample.predicted), float(self.head.error_scale)
        count, log_z = head.counter(targets.state[:n]).numpy(), targets.log_z[:, 0].clone()
        stage = count if len(head.level) > 1 else sample.graph.depth
        error = log_z[:n].numpy() - sample.predicted
        hopeful = np.isfinite(error)
        shared = np.nan_to_num(power_means(error, stage, stage.max() + 1, self.power / scale))[stage]
        rest = np.where(hopeful, error - shared, -DOOMED * scale)
        alpha = self.context.caution * max(LEAST_ALPHA, held_then_linear(sample.progress) ** 2)
        moved = zf.interpolate(torch.zeros(n, dtype=torch.float64), torch.from_numpy(shared), alpha).numpy()
        log_z[:n] = torch.from_numpy(sample.predicted + moved + rest)
        predicted, counts = sample.predicted, count
        if examples := sample.examples:  # were they left out, the level and the trunk would pull apart without end
            predicted = np.append(predicted, examples.predicted.numpy())
            counts = np.append(count, head.counter(examples.state).numpy())
        wanted = log_z.numpy() - predicted
        change = ranks.average(_by_count(np.append(moved, wanted[n:]), counts, len(head.level)))
        head.level += change
        left = torch.from_numpy(wanted) - change[counts]
        if sample.round in SLOPE_ROUNDS:
            on_beams = self._fit_slope(targets.state[:n][hopeful], left[:n][hopeful], count[hopeful])
            left = torch.cat([on_beams, left[n:]])
        if not self.context.steps:
            head.unit.fill_(max(1.0, _root_mean_square(left)))
        head.error_scale.copy_(head.unit.clamp(max=max(1.0, _root_mean_square(torch.from_numpy(rest[hopeful])))))
        has_policy = torch.cat([torch.from_numpy(hopeful), torch.ones(len(log_z) - n, dtype=torch.bool)])
        extra = (*targets.extra, head.error_scale.clone().expand(len(log_z)), has_policy)
        return replace(targets, log_z=log_z[:, None], extra=extra)

    def _fit_slope(self, state: Tensor, error: Tensor, count: np.ndarray) -> Tensor:
        """Add to `head.slope` the least-squares fit of the errors, if they are large and it explains them.

        Gives what is left of a sample of them. A network would take most of a run to learn so steep a trend.
        """
        head = self.head
        rows = torch.randperm(len(state), generator=self.context.generator)[:MOST_ROWS]
        if not len(head.slope) or _root_mean_square(error) <= 1:
            return error
        inputs, error, group = head.plain_inputs(state[rows]).float(), error[rows], torch.from_numpy(count)[rows]
        visits = torch.bincount(group, minlength=len(head.level)).clamp(min=1)[:, None]
        centred = inputs - (inputs.new_zeros(len(visits), inputs.shape[1]).index_add_(0, group, inputs) / visits)[group]
        covariance = ranks.average(centred.T @ centred / max(1, len(rows))).double()
        moments = ranks.average(centred.T.double() @ error / max(1, len(rows)))
        slope = torch.linalg.solve(covariance + RIDGE * torch.eye(len(moments)), moments)
        left = error - centred.double() @ slope
        if _root_mean_square(left) ** 2 > (1 - EXPLAINED) * _root_mean_square(error) ** 2:
            return error
        head.slope += slope
        head.level -= ranks.average(_by_count((inputs.double() @ slope).numpy(), group.numpy(), len(head.level)))
        return left


def _by_count(values: np.ndarray, count: np.ndarray, n: int) -> Tensor:
    """[n], the mean at each count. One that was not met lies between its neighbours."""
    visits = np.bincount(count, minlength=n)
    met = np.flatnonzero(visits)
    if not len(met):
        return torch.zeros(n, dtype=torch.float64)
    return torch.from_numpy(np.interp(np.arange(n), met, np.bincount(count, values, n)[met] / visits[met]))


def _root_mean_square(values: Tensor) -> float:
    """Alike on every rank."""
    return math.sqrt(float(ranks.average(values.square().mean().nan_to_num(0.0))))
