"""The level of log Z as the network holds it: the units of its outputs, and its stand-in for -inf."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.learn import ranks
from zdeep.learn.backups import StateResiduals, StepResiduals
from zdeep.learn.collect import Rollout
from zdeep.learn.parts import Context, Level, State, Targets
from zdeep.learn.sources import Steps
from zdeep.nets.level_heads import LevelHead
from zdeep.protocol.devices import arrays
from zdeep.protocol.listing import distinct, spread

MARGIN = 30.0  # nats by which the stand-in for a dead end is too low to count


def follow_units(head: LevelHead, targets: Targets, state: Tensor, beta: Tensor) -> None:
    """Move the units of the outputs towards the targets' (PopArt), and those of raw inputs towards these states'."""
    level = (targets.log_z * targets.weight).sum(1) / targets.weight.sum(1)
    head.follow_targets(targets.state, targets.beta, level, ranks.average)
    head.follow_inputs(state, beta, ranks.average)


class StateLevel(Level):
    """Follows the backed-up values of states."""

    def follow(self, sample: Any, residuals: StateResiduals, targets: Targets) -> Targets:
        backed_up = residuals.targets
        follow_units(self.head, backed_up, backed_up.state, backed_up.beta)
        return targets


class StepLevel(Level):
    """Follows the targets of sampled steps, and looks after dead ends, whose Z is 0.

    A network cannot output -inf, so `head.dead_end` is kept below the log weight of every ending seen, however poor,
    and of the start. Nothing that this stand-in raises can raise it in turn. With `pin_traps` it is also the target
    of the states from which no action leads out, since their log Z would sink for ever.
    """

    def __init__(self, context: Context, pin_traps: bool) -> None:
        super().__init__(context)
        self.pin_traps = pin_traps
        self.lowest = 0.0

    def follow(self, sample: Steps, residuals: StepResiduals, targets: Targets) -> Targets:
        if self.pin_traps:
            trapped = torch.isin(self.problem.keys(targets.state), self._traps(sample.rollout))
            self.context.met_dead_end |= bool(trapped.any())
            targets = replace(targets, log_z=torch.where(trapped[:, None], self.head.dead_end, targets.log_z))
        state, beta = sample.fresh.state.flatten(0, 1), sample.fresh.beta.flatten()
        follow_units(self.head, targets, state, beta)
        self.network.repeats |= len(targets.state) < 0.5 * len(state)
        self._lower_stand_in(sample)
        return targets

    def _lower_stand_in(self, sample: Steps) -> None:
        context, fresh = self.context, sample.fresh
        landed = fresh.next_state.flatten(0, 1)
        stuck = ~fresh.done.flatten() & ~self.problem.legal(landed).any(1)
        context.met_dead_end = ranks.any_of(context.met_dead_end or bool(stuck.any()))
        if not context.met_dead_end:
            return
        final_reward = torch.where(fresh.done, self.problem.final_reward(landed).view_as(fresh.reward).float(), 0.0)
        gain, carry = fresh.beta * (fresh.reward + final_reward) + self.ensemble.mu, (~fresh.cut).float()
        to_the_end = zf.retrace(gain, carry) * zf.retrace(fresh.done.float(), carry)
        self.lowest = min(self.lowest, float(to_the_end.min()))
        lowest = self.network.log_z(sample.starts, fresh.beta[0]).min().clamp(max=self.lowest)
        self.head.dead_end.copy_(ranks.average(lowest - context.largest_step) - MARGIN)

    def _traps(self, rollout: Rollout) -> Tensor:
        """The keys of the states from which the rollout's steps reach neither an ending nor an untried action."""
        problem, steps = self.problem, rollout.action.numel()
        states = torch.cat([rollout.state, rollout.next_state]).flatten(0, 1)
        first, row = distinct(keys := problem.keys(states))
        untried = problem.legal(states[first]).clone()
        untried[row[:steps], rollout.action.flatten()] = False
        exits, node = arrays(untried.any(1) | problem.terminal(states[first]), row)
        return keys[first][np.flatnonzero(~spread(node[steps:], node[:steps], exits))]

    def state_dict(self) -> State:
        return {"lowest": self.lowest}

    def load_state_dict(self, saved: State) -> None:
        self.lowest = saved["lowest"]
