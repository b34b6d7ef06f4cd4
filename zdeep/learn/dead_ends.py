"""States whose Z is 0. A network cannot output -inf, so they get a stand-in low enough to count for nothing."""

import numpy as np
import torch
from torch import Tensor

from zdeep.learn import ranks
from zdeep.learn.means import geometric_trace
from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.learn.targets import Targets
from zdeep.protocol.listing import distinct, spread

MARGIN = 30.0  # nats


class DeadEnds:
    """Keeps `head.dead_end` below the log weight of every ending seen, however poor, and of the start.

    Nothing that the stand-in raises can raise it in turn.
    """

    def __init__(self, network: Network, starts: Tensor) -> None:
        self.network, self.head, self.starts = network, network.head, starts
        self.met, self.lowest = False, 0.0

    def observe(self, fresh: Rollout, largest_step: float) -> None:
        head, landed = self.head, fresh.next_state.flatten(0, 1)
        stuck = ~fresh.done.flatten() & ~head.problem.legal(landed).any(1)
        self.met = bool(ranks.average(stuck.any().float() + self.met))
        if self.met:
            final_reward = torch.where(fresh.done, head.problem.final_reward(landed).view_as(fresh.reward).float(), 0.0)
            gain, carry = fresh.beta * (fresh.reward + final_reward) + head.ensemble.mu, (~fresh.cut).float()
            to_the_end = geometric_trace(gain, carry) * geometric_trace(fresh.done.float(), carry)
            self.lowest = min(self.lowest, float(to_the_end.min()))
            lowest = self.network.log_z(self.starts, fresh.beta[0]).min().clamp(max=self.lowest)
            head.dead_end.copy_(ranks.average(lowest - largest_step) - MARGIN)

    def pin_traps(self, rollout: Rollout, targets: Targets) -> Targets:
        """Hold at the stand-in the states from which no action leads out, since their log Z would sink for ever."""
        trapped = torch.isin(self.head.problem.keys(targets.state), self._traps(rollout))
        self.met |= bool(trapped.any())
        return targets._replace(log_z=torch.where(trapped[:, None], self.head.dead_end, targets.log_z))

    def _traps(self, rollout: Rollout) -> Tensor:
        """The keys of the states from which the rollout's steps reach neither an ending nor an untried action."""
        problem, steps = self.head.problem, rollout.action.numel()
        states = torch.cat([rollout.state, rollout.next_state]).flatten(0, 1)
        first, row = distinct(keys := problem.keys(states))
        untried = problem.legal(states[first]).clone()
        untried[row[:steps], rollout.action.flatten()] = False
        exits = (untried.any(1) | problem.terminal(states[first])).numpy()
        return keys[first][np.flatnonzero(~spread(row[steps:].numpy(), row[:steps].numpy(), exits))]
