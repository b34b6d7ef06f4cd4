"""What wide beams show of a trained network's level, over the states that carry the flow. Shapes: N states."""

from typing import NamedTuple

import numpy as np

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.learn.beam_source import BeamSample
from zdeep.learn.beam_trace import beam_trace
from zdeep.learn.beams import BeamGraph
from zdeep.learn.parts import Network
from zdeep.nets.general import GeneralHead

LAST_TRACE = 0.93  # noisier targets would bias the measure upwards, since they also weigh the states
NOTABLE = 0.25  # nats that it must exceed
MOST_STRETCH = 0.5


class Errors(NamedTuple):
    predicted: np.ndarray  # [N], the network's log Z
    error: np.ndarray  # [N], its target less that
    flow: np.ndarray  # [N], a log, relative to its beam's
    counts: np.ndarray  # [N]
    variance: float  # of the mean error at the start


def errors_by_flow(network: Network, sample: BeamSample, power: float) -> Errors | None:
    """None unless several beams ran, and all found an end."""
    head, graph, predicted = network.head, sample.graph, sample.predicted
    assert isinstance(head, GeneralHead)
    if len(graph.log_z) < 2 or not np.isfinite(graph.log_z).all():
        return None
    error = beam_trace(head, graph, LAST_TRACE, power, with_quadratic=True).numpy()[: len(predicted)]
    flow = _shares_of_beams(graph, graph.held.weight + predicted + error)
    variance = np.var(graph.log_z - predicted[: len(graph.log_z)], ddof=1) / len(graph.log_z)
    count = head.counts(graph.held.state).cpu().numpy()
    return Errors(predicted, np.nan_to_num(error, neginf=0.0), flow, count, float(variance))


def _shares_of_beams(graph: BeamGraph, flow: np.ndarray) -> np.ndarray:
    """[N], logs. At each depth a beam's states divide what it finished later, so no overrated one outweighs all."""
    n_beams = len(graph.log_z)
    layer, n_layers = graph.depth * n_beams + graph.held.beam, (len(graph.first_at_depth) - 1) * n_beams
    finished = logsumexp_by(graph.finished, layer, n_layers).reshape(-1, n_beams)
    later = (np.logaddexp.accumulate(finished[::-1])[::-1] - graph.log_z).ravel()
    return flow + (later - logsumexp_by(flow, layer, n_layers).clip(min=-1e300))[layer]


def clear_errors(errors: Errors | None, n_counts: int) -> np.ndarray:
    """For each count, the mean error by flow, less the share of it that may be noise."""
    if errors is None:
        return np.zeros(n_counts)
    _, error, flow, count, of_beams = errors
    share = np.exp(flow - logsumexp_by(flow, count, n_counts).clip(min=-1e300)[count])
    mean = np.bincount(count, share * error, n_counts)
    variance = of_beams + np.bincount(count, (share * (error - mean[count])) ** 2, n_counts)
    return _believed(mean, variance) * mean


def clear_trend(errors: Errors | None) -> tuple[float, float]:
    """The shift and the slope of the errors as a line in log Z itself, less the share that may be noise.

    With no step counter, log Z is the best measure of the steps that are left, each of which adds its bias.
    """
    if errors is None:
        return 0.0, 0.0
    share = np.exp(errors.flow - np.logaddexp.reduce(errors.flow))
    centre, mean = share @ errors.predicted, share @ errors.error
    away = errors.predicted - centre
    slope = np.clip((share * away) @ errors.error / (share @ away**2 + 1), -MOST_STRETCH, MOST_STRETCH)
    noise = errors.variance / 3  # its mean square along a line that falls from the start's to 0 at the end
    believed = float(_believed(np.sqrt(share @ (mean + slope * away) ** 2), noise))
    return believed * (mean - slope * centre), believed * slope


def _believed(size: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return np.where(np.abs(size) > NOTABLE, (1 - variance / np.maximum(size**2, NOTABLE**2)).clip(min=0), 0.0)
