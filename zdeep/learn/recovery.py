"""What happens when training goes wrong: a number that is not finite, or a log Z that no episodes could add up to."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from zdeep.learn import ranks
from zdeep.learn.collect import Rollout
from zdeep.learn.parts import Context, Residuals, State
from zdeep.nets.heads import Head
from zdeep.protocol.devices import arrays
from zdeep.protocol.listing import distinct, spread
from zdeep.protocol.sampling import taken

RUNAWAY = 10  # a log Z worth this many of the longest episodes is no sum over episodes that were seen
GENTLER = 0.25  # the factor on the rates of learning after each setback
MOST_SETBACKS = 5  # then training stops
DOUBLING = 0.05  # the share of the run in which a kept state's error counts double
NEGLIGIBLE = 0.01  # nats of residual; of two states that are both within this, the later is better
POWER_ITERATIONS, ROUNDING = 200, 1e-5


def runaway_bound(context: Context) -> float:
    """The |log Z| at which training has gone wrong."""
    problem, gamma = context.head.problem, context.head.ensemble.gamma
    longest = max(1000, problem.max_steps, 1 / (1 - gamma) if gamma < 1 else 0)
    return RUNAWAY * longest * (context.largest_step + math.log(problem.n_choices))


@dataclass(frozen=True)
class Snapshot:
    weights: dict[str, Tensor]
    steps: int
    progress: float
    error: float  # the mean size of its residuals
    metrics: dict[str, float]


class Recovery:
    """Keeps the best state of the head so far, judged by its own residuals, and goes back to it.

    The older a state, the worse it counts. An untrained network can have small residuals, since rewards may be rare,
    and a trained one large ones, since steps may be random.
    """

    def __init__(self, head: Head) -> None:
        self.head = head
        self.best: Snapshot | None = None
        self.setbacks = 0
        self.failed_at = self.returned_to = 0  # the steps of the last setback
        self.gave_up = False  # not saved: a run that is resumed tries again, more gently still

    @property
    def residual_metrics(self) -> dict[str, float]:
        assert self.best
        return self.best.metrics

    def consider(self, error: float, residuals: Residuals, context: Context, progress: float) -> None:
        """Keep the head as it is, if it is better than the best. `error` must be the same on every rank."""
        if self.best:
            allowed = max(self.best.error, NEGLIGIBLE) * 2 ** (abs(progress - self.best.progress) / DOUBLING)
            drifted = not float(residuals.predicted.abs().max()) < runaway_bound(context) / RUNAWAY
            if ranks.any_of(drifted) or not error <= allowed:
                return
        weights = {name: tensor.clone() for name, tensor in self.head.state_dict().items()}
        error = math.inf if math.isnan(error) else error
        self.best = Snapshot(weights, context.steps, progress, error, residuals.metrics())

    def go_back(self, steps: int) -> None:
        assert self.best
        self.head.load_state_dict(self.best.weights)
        self.setbacks += 1
        self.failed_at, self.returned_to = steps, self.best.steps
        self.gave_up = self.setbacks >= MOST_SETBACKS

    def summary(self) -> dict[str, Any] | None:
        """Its part of summary.json."""
        found = {"setbacks": self.setbacks, "failed_at": self.failed_at, "returned_to": self.returned_to}
        return found | {"stopped": self.gave_up} if self.setbacks else None

    def warning(self) -> str | None:
        if not self.setbacks:
            return None
        times = "at" if self.setbacks == 1 else f"{self.setbacks} times, last at"
        then = "stopped there" if self.gave_up else f"went on at {GENTLER**self.setbacks:.2g} of the learning rate"
        return (
            f"training went wrong {times} step {self.failed_at}: log Z ran away, or a number was not finite. It went "
            f"back to its best state, that of step {self.returned_to}, and {then}; lower optim.lr, or lower mu if Z "
            "may be infinite"
        )

    def state_dict(self) -> State:
        counts = {"setbacks": self.setbacks, "failed_at": self.failed_at, "returned_to": self.returned_to}
        return counts | {"best": self.best and asdict(self.best)}

    def load_state_dict(self, saved: State) -> None:
        self.best = saved["best"] and Snapshot(**saved["best"])
        self.setbacks, self.failed_at, self.returned_to = saved["setbacks"], saved["failed_at"], saved["returned_to"]


def steps_prove_infinite_z(head: Head, rollout: Rollout) -> bool:
    """Whether the graph of these steps has a spectral radius above 1 among the states from which an episode can end.

    More steps could only raise it. False means only that there is no proof.
    """
    problem, ensemble = head.problem, head.ensemble
    if not (problem.deterministic and problem.discrete) or problem.factors or ensemble.gamma < 1:
        return False
    steps = Rollout(*(field.flatten(0, 1) for field in rollout))
    first, _ = distinct(problem.keys(steps.state) * problem.n_actions + steps.action)
    steps = Rollout(*(field[first] for field in steps))
    log_weight = ensemble.beta * steps.reward.double() + ensemble.mu
    if (log_prior := problem.log_prior(steps.state)) is not None:
        log_weight += taken(log_prior, steps.action)
    nodes, node = distinct(problem.keys(torch.cat([steps.state, steps.next_state])))
    (origin, landed), done, log_weights = arrays(node.view(2, -1), steps.done, log_weight)
    ends = np.zeros(len(nodes), bool)
    ends[origin[done]] = True
    kept = ~done & spread(landed[~done], origin[~done], ends)[landed]
    return loops_grow(origin[kept], landed[kept], log_weights[kept], len(nodes))


def loops_grow(origin: np.ndarray, landed: np.ndarray, log_weight: np.ndarray, n: int) -> bool:
    """The Collatz-Wielandt bound: whether W x > x throughout some strongly connected part, by power iteration."""
    graph = sparse.csr_array((np.ones(len(origin)), (origin, landed)), shape=(n, n))
    n_parts, part = connected_components(graph, connection="strong")
    within = part[origin] == part[landed]
    origin, landed, log_weight = origin[within], landed[within], log_weight[within]
    log_x = np.zeros(n)
    for _ in range(POWER_ITERATIONS):
        log_image, least_growth = np.full(n, -np.inf), np.full(n_parts, np.inf)
        np.logaddexp.at(log_image, origin, log_weight + log_x[landed])
        np.minimum.at(least_growth, part, log_image - log_x)
        if least_growth.max() > ROUNDING:
            return True
        log_x = np.logaddexp(log_x, log_image)  # x + W x converges where a period would make W x alone oscillate
    return False
