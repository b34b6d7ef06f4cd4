"""What the Q-learners share: experience replay, and one-step targets from a target network.

A round's targets are all formed before its first gradient step. That is a target network which is copied every
`learn.updates` steps, without the copy. Shapes: B transitions, A actions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.baselines.network import Units, gradient_steps
from zdeep.learn import ranks
from zdeep.learn.collect import Rollout
from zdeep.learn.explore import Exploration
from zdeep.learn.multistep import one_step
from zdeep.learn.parts import Backup, Context, Network, Recipe, Regress, Residuals, Targets
from zdeep.learn.settings import OptimSettings
from zdeep.learn.sources import Played, Replay, Replayed, Steps
from zdeep.protocol.sampling import taken

REPLAY = 40_000  # transitions, where a preset keeps none for zdeep's own learner
DEAD_END_NATS = 30.0  # below the start: the penalty that stands in for a Z of 0

Target = Callable[[Network, Rollout], Tensor]  # of each transition, with no time axis


@dataclass(frozen=True)
class OneStepResiduals(Residuals):
    """`predicted` and `delta` are of the first batch only, since they are merely logged."""

    targets: Targets


class ExperienceReplay(Replayed):
    """Stores the played steps one by one, and draws a round's batches from all that are stored (Lin, 1992)."""

    def __init__(self, context: Context, exploration: Exploration) -> None:
        super().__init__(context, exploration)
        self.replay = Replay(context.settings.replay or REPLAY)

    def draw(self, progress: float) -> Steps:
        played, settings = Played.draw(self, progress), self.context.settings
        self.replay.add(Rollout(*(field[None] for field in transitions(played.fresh))))
        drawn = self.replay.sample(settings.updates * settings.batch, self.context.generator)
        unneeded = torch.zeros(*drawn.action.shape, 0)
        return Steps(drawn, unneeded, played.fresh, played.starts)


class OneStepBackup(Backup):
    def __init__(self, context: Context, target: Target) -> None:
        super().__init__(context)
        self.target = target

    def residuals(self, sample: Steps, progress: float) -> OneStepResiduals:
        self._penalise_dead_ends(sample)
        steps, first = transitions(sample.rollout), slice(self.context.settings.batch)
        target = self.target(self.network, steps)
        predicted = taken(self.network.log_z_sa(steps.state[first], steps.beta[first]), steps.action[first])
        targets = Targets(steps.state, steps.beta, target[:, None], torch.ones(len(target), 1), (steps.action,))
        return OneStepResiduals(predicted, target[first] - predicted, targets)

    def _penalise_dead_ends(self, sample: Steps) -> None:
        context, fresh = self.context, transitions(sample.fresh)
        stuck = ~fresh.done & ~self.problem.legal(fresh.next_state).any(1)
        context.met_dead_end = ranks.any_of(context.met_dead_end or bool(stuck.any()))
        if context.met_dead_end:
            beta = torch.full((len(sample.starts),), self.ensemble.beta)
            lowest = self.network.log_z(sample.starts, beta).min().clamp(max=0.0)
            self.head.dead_end.copy_(ranks.average(lowest - context.largest_step) - DEAD_END_NATS)


def transitions(rollout: Rollout) -> Rollout:
    """Its steps in order of time, along one axis."""
    return Rollout(*(field.flatten(0, 1) for field in rollout))


def landing_value(network: Network, steps: Rollout, of_live_states: Tensor) -> Tensor:
    """[B], the given values of the landing states, with the boundary condition where the episode has ended."""
    problem, landed = network.problem, steps.next_state
    value = torch.where(problem.legal(landed).any(1), of_live_states, network.head.dead_end)
    return torch.where(steps.done, steps.beta * problem.final_reward(landed).float(), value)


def formed_targets(
    network: Network, sample: Steps, residuals: OneStepResiduals, corrections: Tensor, progress: float
) -> Targets:
    return residuals.targets


def squared_error(log_z_sa: Tensor, batch: Targets) -> Tensor:
    """Not Huber's loss, whose minimum is not the mean where steps are random."""
    (action,) = batch.extra
    return zf.z_learning_loss(taken(log_z_sa, action)[:, None], batch.log_z)


def _gradient_steps(context: Context, optim: OptimSettings) -> Regress:
    """Momentum that outlasts half of the target network's period makes the values swing around their fixed point."""
    momentum = min(optim.betas[0], max(0.0, 1 - 2 / context.settings.updates))
    return gradient_steps(optim.model_copy(update={"betas": (momentum, optim.betas[1])}), squared_error)(context)


def q_learner(target: Target, exploration: Exploration, optim: OptimSettings) -> Recipe:
    return Recipe(
        source=partial(ExperienceReplay, exploration=exploration),
        backup=partial(OneStepBackup, target=target),
        multistep=one_step,
        interpolate=formed_targets,
        level=Units,
        regress=partial(_gradient_steps, optim=optim),
    )
