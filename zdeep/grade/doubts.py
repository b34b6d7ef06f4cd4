"""Signs that a run is not to be trusted, other than a measured error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.grade.estimate import TIGHT, Estimate
from zdeep.nets.heads import Head
from zdeep.nets.level_heads import StateActionHead
from zdeep.pomdp.beliefs import Beliefs
from zdeep.pomdp.vectors import VectorHead
from zdeep.protocol.assumptions import check_states
from zdeep.protocol.calls import Calls
from zdeep.protocol.check import BATCH
from zdeep.protocol.problem import Adapter, Problem
from zdeep.protocol.reach import reached_at_random
from zdeep.protocol.wrappers import Horizon, Prior

NOTABLE_LOSS = 1e-4  # of a belief's weight
NOTABLE_DRIFT = 0.05  # nats a step
RECHECKED = 4 * BATCH  # visited states
ROUNDING_GAP = 1e-4  # relative, between two exact answers


@dataclass(frozen=True)
class Training:
    """What the grade is told of how a network was trained."""

    episodes_ended: int
    met_dead_end: bool
    residual_mean: float
    residual_rms: float
    seconds: float
    setback: str | None = None  # what to say if training went wrong

    def risks_dead_ends(self, head: Head) -> bool:
        return self.met_dead_end and not head.problem.deterministic and head.ensemble.backup == "variational"


def lost_weight(problem: Problem) -> float:
    """The most that a belief loses to the limit on its support, if that is worth a word."""
    if not isinstance(problem, Beliefs):
        return 0.0
    beliefs = reached_at_random(problem, torch.Generator().manual_seed(0), problem.max_steps)
    lost = max(float(problem.overflow(chunk).max()) for chunk in beliefs.split(256))
    return lost if lost > NOTABLE_LOSS else 0.0


def fault_at(problem: Problem, states: Tensor) -> str | None:
    """What a user's environment does wrong at these states, which random play before training may not have reached."""
    while isinstance(problem, Horizon | Prior):
        problem, states = problem.inner, problem.unwrap(states) if isinstance(problem, Horizon) else states
    if not isinstance(problem, Adapter):
        return None
    calls, generator = Calls(problem.given), torch.Generator().manual_seed(0)
    some = states[torch.randperm(len(states), generator=generator)[:RECHECKED]]
    try:
        calls.states("step", states, (len(states),))
        with torch.no_grad():
            for batch in some.split(BATCH):
                check_states(calls, batch, generator)
    except InputError as error:
        return str(error)
    return None


def advice_for(head: Head, training: Training | None) -> str:
    """What to try first, if the network is off."""
    problem = head.problem
    if training and not training.episodes_ended and head.ensemble.gamma == 1:
        return "no episode ended, so explore more (explore.epsilon, explore.hold), or set a horizon"
    if isinstance(head, VectorHead):
        return "try more steps, more vectors (belief.components), or more exploration (explore.final_epsilon)"
    if isinstance(head, StateActionHead) and problem.has_model and not problem.deterministic:
        return "try head=state, which uses the model and has no sampling noise, or more steps"
    return "try more steps, a larger net, or a lower beta"


def missed_goal(head: Head, training: Training | None) -> tuple[str, ...]:
    """What to say if a discounted run saw no end. It is no fault in a continuing task."""
    if not training or training.episodes_ended or head.ensemble.gamma == 1 or head.problem.hides_state:
        return ()
    return ("no training episode ended, so only the discount anchors log Z; if there is a goal, it was missed",)


def disagreement(truth: float, found: Estimate) -> tuple[str, bool] | None:
    """What to say if the oracle's log Z is far outside the estimate's interval, and whether that refutes the oracle.

    A sampled interval that lies too low does not, since it may have missed a mode.
    """
    low = -math.inf if found.lower_bound is None else found.lower_bound
    high = math.inf if found.upper_bound is None else found.upper_bound
    stderr = found.earned.stderr if found.earned else found.stderr or 0.0
    margin = ROUNDING_GAP * (10 + abs(truth)) if found.exact else TIGHT + 4 * stderr
    if not max(low - truth, truth - high) > margin:
        return None
    side = f"at least {low:.4f}" if low > truth else f"at most {high:.4f}"
    text = (
        f"the exact log Z is {truth:.4f}, but sampling finds it {side}; check closed_form and all_states if the "
        "environment has them, and that each of its results depends on that row of the batch alone"
    )
    return text, found.exact or low > truth


def doubts_about(head: Head, training: Training, known_finite: bool) -> Iterator[str]:
    problem, discounted = head.problem, head.ensemble.gamma < 1
    if training.setback:
        yield training.setback
    if training.risks_dead_ends(head):
        yield (
            f"a dead end counted as log Z = {float(head.dead_end):.3g}, not -inf, so an action with a "
            "small risk of one may be overrated; end such episodes with a penalty, or make those actions illegal"
        )
    if lost := lost_weight(problem):
        yield f"beliefs lost up to {lost:.2g} of their weight to belief.support; raise it"
    drift = training.residual_mean
    rising = drift > NOTABLE_DRIFT and drift > 0.1 * training.residual_rms
    if rising and not (discounted or problem.acyclic or known_finite):
        yield f"log Z was still rising by {drift:.2g} nats a step: Z may be infinite; lower mu, or train for longer"


def cut_at_limit(share: float, limit: int) -> str:
    return (
        f"{share:.0%} of the greedy episodes were cut at {limit:,} steps, so the return covers only those. That limit "
        "is zdeep's, since the environment has none; set one with TimeLimit or env.kwargs.max_episode_steps"
    )
