"""How far the beams' targets reach. Each longer reach is believed as far as what it adds holds from round to round.

A long trace carries news far, but adds up the noise of all its steps, and a round has few lines of descent to average
that over. Which weighs more depends on the problem, and changes as the run goes on. Shapes: N states, E steps.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.core.beam_kernels import logsumexp_by
from zdeep.learn.beam_source import BeamSample
from zdeep.learn.beam_trace import beam_trace, tried_share
from zdeep.learn.parts import Backup, Context, Network, Residuals, State
from zdeep.nets.general import DEAD_END, GeneralHead
from zdeep.protocol.devices import arrays

SHORT_TRACE = 0.6
FITTED_TRACE = 0.93  # beside a quadratic, which reaches far by itself. Longer traces make its fit noisy
LEAST_SHARE, FIRST_ROUNDS, BOLDER = 0.15, 3, 2.0
MOST_ROWS, RIDGE, MEMORY = 2048, 0.05, 4
OUTLIER = 3.0  # standard deviations


class Shrinkage:
    """A ridge regression of some values in each round, and how much of it comes true in the next."""

    def __init__(self) -> None:
        self.weights = np.zeros(0)
        self.sums = np.zeros(2)  # of the forecasts times the values, and of their squares

    def share(self, features: np.ndarray, values: np.ndarray) -> float:
        """The slope of the `values` [B] on their forecast from `features` [B, W], in the last few rounds."""
        values = values.clip(-OUTLIER * values.std(), OUTLIER * values.std())
        if len(self.weights):
            forecast = features @ self.weights
            self.sums = (1 - 1 / MEMORY) * self.sums + np.array([forecast @ values, forecast @ forecast])
        moments = features.T @ features
        ridge = RIDGE * moments.diagonal().mean() + 1e-9
        self.weights = np.linalg.solve(moments + ridge * np.eye(len(moments)), features.T @ values)
        return float(self.sums[0] / self.sums[1]) if self.sums[1] else 1.0


@dataclass(frozen=True)
class BeamResiduals(Residuals):
    shrinkages: tuple[Shrinkage, Shrinkage]  # of what the long trace adds, and then of what any quadratic does


class BeamBackup(Backup):
    """The backup over the actions that were tried. The others are taken to be wrong by as much as those are."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.restart()

    def restart(self) -> None:
        self.shrinkages = Shrinkage(), Shrinkage()

    def residuals(self, sample: BeamSample, progress: float) -> BeamResiduals:
        tried, n = sample.graph.tried, len(sample.predicted)
        found = logsumexp_by(tried.gain + tried.log_z - tried.log_chance, tried.parent, n)
        delta = np.where(found > DEAD_END / 2, found - tried_share(sample.graph) - sample.predicted, 0.0)
        return BeamResiduals(torch.from_numpy(sample.predicted), torch.from_numpy(delta), self.shrinkages)

    def state_dict(self) -> State:
        return {"shrinkages": [[torch.from_numpy(one.weights), torch.from_numpy(one.sums)] for one in self.shrinkages]}

    def load_state_dict(self, saved: State) -> None:
        for one, tensors in zip(self.shrinkages, saved.get("shrinkages", ()), strict=False):
            one.weights, one.sums = arrays(*tensors)


def blended_trace(
    network: Network, sample: BeamSample, residuals: BeamResiduals, progress: float, decay: float, power: float
) -> Tensor:
    """[N + E]: a short `beam_trace`, interpolated towards a long one, and then towards one with a quadratic."""
    head, graph = network.head, sample.graph
    assert isinstance(head, GeneralHead)
    if head.problem.acyclic:  # the policy's episodes may be far longer than the random ones for which `decay` was set
        decay **= min(1.0, head.layout.length / (len(graph.first_at_depth) - 1))
    trace = partial(beam_trace, head, graph, power=power)
    blend = trace(min(decay, SHORT_TRACE))
    if decay <= SHORT_TRACE:
        return blend
    farther = [trace(decay)]
    if head.layout.quadratic_in is not None:
        farther.append(trace(min(decay, FITTED_TRACE), with_quadratic=True))
    rows = np.random.default_rng(sample.round).permutation(len(sample.predicted))[:MOST_ROWS]
    (features,) = arrays(head.hidden(graph.held.state[rows]).double())
    for far, shrinkage in zip(farther, residuals.shrinkages, strict=False):
        both = blend.isfinite() & far.isfinite()
        known = both.numpy()[rows]
        centred = _centred(np.column_stack([features, (far - blend).numpy()[rows]])[known], graph.depth[rows][known])
        share = BOLDER * shrinkage.share(centred[:, :-1], centred[:, -1]) if known.any() else 1.0
        alpha = min(1.0, max(share, LEAST_SHARE, FIRST_ROUNDS / sample.round))
        moved = zf.interpolate(blend.where(both, 0.0), far.where(both, 0.0), alpha, power / float(head.error_scale))
        blend = moved.where(both, far)
    return blend


def _centred(rows: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """[B, K], less the mean at each one's depth, which is the level's to set."""
    sums = np.zeros((depth.max(initial=0) + 1, rows.shape[1]))
    np.add.at(sums, depth, rows)
    return rows - sums[depth] / np.bincount(depth)[depth, None]
