"""The part of log Z that many states share, which is set from the beams' targets and takes no gradient."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.core.beam_kernels import logsumexp_by
from zdeep.learn import ranks
from zdeep.learn.beam_source import Beams, BeamSample
from zdeep.learn.beam_trace import LARGEST_ERROR, power_means
from zdeep.learn.beams import BeamGraph
from zdeep.learn.last_measure import clear_errors, clear_trend, errors_by_flow
from zdeep.learn.parts import Context, Level, Residuals, State, Targets
from zdeep.learn.schedules import held_then_linear
from zdeep.learn.slope import root_mean_square, slope_of_final_reward, tallies_of, trend
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import CHUNK
from zdeep.protocol.devices import CPU, arrays, moved, on

LEAST_ALPHA = 0.05
DOOMED = 20.0  # times the error scale below its stage: the target of a state whose actions all lead to dead ends
FAR = 10.0  # times the error scale below its beam's flow, where a state need be pushed no lower
STRAYED, TAKEN_OVER = 2.0, 0.3  # in the trunk's units, and the share of what is beyond that in a round
SLOPE_ROUNDS = (1, 2, 3, 5, 9, 17)
MOST_ROWS = 8192


class MeasuredLevel(Level):
    """A stage is a value of the step counter or, where there is none, a depth of the beams.

    The error that a stage shares has the noise of a few beams in it. So the targets take only a share alpha of it
    (Rahme & Adams, Eq. 22), and that goes straight into `head.level`.
    """

    head: GeneralHead

    def __init__(self, context: Context, power: float) -> None:
        super().__init__(context)
        self.power = power
        with on(CPU):
            self.tallies = tallies_of(moved(self.head.layout, CPU)) if len(self.head.slope) else None
        self.restart()

    def restart(self) -> None:
        self.as_trained: Tensor | None = None  # the level before `finish` moved it, from which a resumed run goes on

    def before_round(self) -> None:
        if self.as_trained is not None:
            self.head.level.copy_(self.as_trained)
            self.head.stretch.fill_(1.0)
            self.as_trained = None
        if self.context.steps:
            return
        slope, steps = slope_of_final_reward(self.head, self.context.generator)
        self.context.source.counts["env_steps"] += steps
        if slope is not None:
            self.head.slope.copy_(slope)

    def follow(self, sample: BeamSample, residuals: Residuals, targets: Targets) -> Targets:
        of_examples = sample.examples.predicted if sample.examples else targets.log_z[:0, 0]
        counts, log_z, predicted = arrays(self.head.counts(targets.state), targets.log_z[:, 0].clone(), of_examples)
        with on(CPU):
            hopeful = self._measure(sample, targets.state, counts, log_z, np.append(sample.predicted, predicted))
        has_policy = torch.as_tensor(np.append(hopeful, np.ones(len(predicted), bool)))
        extra = (*targets.extra, torch.full((len(log_z),), float(self.head.error_scale)), has_policy)
        return replace(targets, log_z=torch.as_tensor(log_z)[:, None], extra=extra)

    def _measure(
        self, sample: BeamSample, state: Tensor, counts: np.ndarray, log_z: np.ndarray, predicted: np.ndarray
    ) -> np.ndarray:
        """Move the level, and change the targets `log_z` to suit. Gives the beams' states that are not doomed."""
        head, n = self.head, len(sample.predicted)
        count = counts[:n]
        stage = count if len(head.level) > 1 else sample.graph.depth
        error = log_z[:n] - sample.predicted
        hopeful = np.isfinite(error)
        shared, rest = self._split(sample, error, stage)
        alpha = self._alpha(sample)
        taken = zf.interpolate(torch.zeros(n, dtype=torch.float64), torch.from_numpy(shared), alpha).numpy()
        log_z[:n] = sample.predicted + taken + rest
        if sample.examples:
            taken = self._with_examples(counts, log_z, predicted, taken)
        change = ranks.average(_by_count(taken, counts, len(head.level)))
        if head.layout.dead_ends:
            change += ranks.average(self._taken_over(state[:n], count, sample.predicted))
        head.level += change
        left = torch.from_numpy(log_z - predicted) - change[counts]
        if sample.round in SLOPE_ROUNDS or ranks.any_of(sample.played_back):
            on_beams = self._fit_slope(state, np.flatnonzero(hopeful), left, count, _one_half(sample.graph))
            left = torch.cat([on_beams, left[n:]])
        if not self.context.steps:
            head.unit.fill_(max(1.0, root_mean_square(left)))
        head.error_scale.copy_(head.unit.clamp(max=max(1.0, root_mean_square(torch.from_numpy(rest[hopeful])))))
        return hopeful

    def _with_examples(
        self, counts: np.ndarray, log_z: np.ndarray, predicted: np.ndarray, taken: np.ndarray
    ) -> np.ndarray:
        """Change the examples' targets, and give what the level takes of the errors of the beams and of those.

        They follow the beams' states. The level and the trunk would pull apart without end if it left them out, or if
        their targets stayed far behind it.
        """
        head, n = self.head, len(taken)
        reach = LARGEST_ERROR * float(head.error_scale)
        with_stage = predicted[n:] + _by_count(taken, counts[:n], len(head.level)).numpy()[counts[n:]]
        log_z[n:] = log_z[n:].clip(with_stage - reach, with_stage + reach)
        return np.append(taken, log_z[n:] - predicted[n:])

    def _alpha(self, sample: BeamSample) -> float:
        """Beams that all die have only the network's word for the level, so they leave a measured one alone.

        The first beams that end replace that word wholly.
        """
        now, so_far = sample.graph.episodes_ended, self.context.source.counts["ended"]
        if self.head.problem.acyclic and so_far:
            if not now:
                return 0.0
            if now == so_far:
                return self.context.caution
        return self.context.caution * max(LEAST_ALPHA, held_then_linear(sample.progress) ** 2)

    def _taken_over(self, state: Tensor, count: np.ndarray, predicted: np.ndarray) -> Tensor:
        """For each count, what the level takes over of the trunk's mean output, where that has strayed.

        Beams seek out overrated states that are doomed. The level falls with those, and the trunk rises to make up for
        it at the others, so the two would draw apart without end.
        """
        head = self.head
        with on(state.device):
            beta = torch.full((len(state),), self.ensemble.beta)
            chunks = (part.split(CHUNK) for part in (state, beta, torch.as_tensor(count)))
            (beside,) = arrays(torch.cat(list(map(head.beside_trunk, *chunks))))
        own, reach = _by_count(predicted - beside, count, len(head.level)), STRAYED * float(head.unit)
        return TAKEN_OVER * (own - own.clamp(-reach, reach))

    def _split(self, sample: BeamSample, error: np.ndarray, stage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's error, as its stage's mean and the rest.

        States that carry no flow can be overrated by far more than the others are wrong. To fit them would take all
        of the network's range, and to average them would drag the level down. So they only move with their stage.
        """
        scale, graph = float(self.head.error_scale), sample.graph

        def mean_of(rows: np.ndarray | slice) -> np.ndarray:
            return np.nan_to_num(power_means(error[rows], stage[rows], stage.max() + 1, self.power / scale))[stage]

        layer = np.unique(graph.depth * len(graph.log_z) + graph.held.beam, return_inverse=True)[1]
        flow = graph.held.weight + sample.predicted
        far = flow < logsumexp_by(flow, layer, layer.max() + 1)[layer] - FAR * scale
        far |= np.isinf(error) & (flow < sample.predicted[graph.held.beam] - FAR * scale)  # all of a beam may be doomed
        low_enough = far & (error < mean_of(slice(None)))
        shared = mean_of(~low_enough)
        return shared, np.select([low_enough, np.isfinite(error)], [0.0, error - shared], -DOOMED * scale)

    def finish(self) -> None:
        """Measure the level once more, over the states that carry the flow, and move it where it is clearly wrong.

        Where a few paths have nearly all the weight, most of a beam's states are far from them. Training serves those
        too, and leaves the level between the two.
        """
        head, source = self.head, self.context.source
        assert isinstance(source, Beams)
        if len(head.table) or not self.context.steps or (len(head.level) == 1 and ranks.any_of(source.astray)):
            return
        self.as_trained = head.level.clone()
        errors = errors_by_flow(self.network, source.measure(), self.power)
        if len(head.level) > 1:
            head.level += ranks.average(torch.from_numpy(clear_errors(errors, len(head.level))))
        else:
            shift, stretch = ranks.average(torch.tensor(clear_trend(errors), dtype=torch.float64))
            head.stretch.fill_(1 + stretch)
            head.level += shift / (1 + stretch)

    def state_dict(self) -> State:
        return {"as_trained": self.as_trained}

    def load_state_dict(self, saved: State) -> None:
        self.as_trained = saved["as_trained"]

    def _fit_slope(
        self, state: Tensor, usable: np.ndarray, error: Tensor, count: np.ndarray, half: np.ndarray
    ) -> Tensor:
        """Add to `head.slope` the trend in the `usable` errors, if they are large.

        Gives what is left of a sample of them.
        """
        head = self.head
        rows = torch.from_numpy(usable)[torch.randperm(len(usable), generator=self.context.generator)[:MOST_ROWS]]
        error, group = error[rows], torch.from_numpy(count)[rows]
        if self.tallies is None or root_mean_square(error) <= 1:
            return error
        inputs = head.plain_inputs(state[rows]).cpu()
        visits = torch.bincount(group, minlength=len(head.level)).clamp(min=1)[:, None]
        centred = inputs - (inputs.new_zeros(len(visits), inputs.shape[1]).index_add_(0, group, inputs) / visits)[group]
        slope = trend(centred, self.tallies, error, torch.from_numpy(half)[rows])
        if not slope.any():
            return error
        head.slope += slope
        head.level -= ranks.average(_by_count((inputs.double() @ slope).numpy(), group.numpy(), len(head.level)))
        return error - centred.double() @ slope


def _one_half(graph: BeamGraph) -> np.ndarray:
    """[N], true for a half of the states that has little in common with the other: by start, or beam, or depth."""
    for label in (graph.start_of[graph.held.beam], graph.held.beam):
        if label.any():
            return label % 2 == 0
    return graph.depth <= graph.depth.max() / 2


def _by_count(values: np.ndarray, count: np.ndarray, n: int) -> Tensor:
    """[n], the mean at each count. One that was not met lies between its neighbours."""
    visits = np.bincount(count, minlength=n)
    met = np.flatnonzero(visits)
    if not len(met):
        return torch.zeros(n, dtype=torch.float64)
    return torch.from_numpy(np.interp(np.arange(n), met, np.bincount(count, values, n)[met] / visits[met]))
