"""Signs that a run is not to be trusted, other than a measured error."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from zdeep.nets.heads import Head
from zdeep.protocol.beliefs import Beliefs
from zdeep.protocol.reach import reached_at_random

NOTABLE_LOSS = 1e-4  # of a belief's weight
NOTABLE_DRIFT = 0.05  # nats a step


@dataclass(frozen=True)
class Training:
    """What the grade is told of how a network was trained."""

    episodes_ended: int
    met_dead_end: bool
    residual_mean: float
    residual_rms: float


def doubts_about(head: Head, training: Training, known_finite: bool) -> Iterator[str]:
    problem, discounted = head.problem, head.ensemble.gamma < 1
    if discounted and not training.episodes_ended:
        yield "no training episode ended, so only the discount anchors log Z; if there is a goal, it was missed"
    if training.met_dead_end and not problem.deterministic and head.ensemble.backup == "variational":
        yield (
            f"a dead end counted as log Z = {float(head.dead_end):.3g}, not -inf, so an action with a "
            "small risk of one may be overrated; end such episodes with a penalty, or make those actions illegal"
        )
    if isinstance(problem, Beliefs):
        beliefs = reached_at_random(problem, torch.Generator().manual_seed(0))
        lost = max(float(problem.overflow(chunk).max()) for chunk in beliefs.split(256))
        if lost > NOTABLE_LOSS:
            yield f"beliefs lost up to {lost:.2g} of their weight to belief.support={problem.support}; raise it"
    drift = training.residual_mean
    rising = drift > NOTABLE_DRIFT and drift > 0.1 * training.residual_rms
    if rising and not (discounted or problem.acyclic or known_finite):
        yield f"log Z was still rising by {drift:.2g} nats a step: Z may be infinite; lower mu, or train for longer"
