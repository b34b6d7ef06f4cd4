"""The delta recipe: the loss of Rahme & Adams, section 3.2, as the paper states it."""

from typing import Any

import torch
from torch import Tensor

from zdeep.learn import ranks
from zdeep.learn.regression import RegressionLearner
from zdeep.learn.replay import Rollout
from zdeep.learn.targets import Targets
from zdeep.nets.heads import LevelHead
from zdeep.protocol.env import is_live
from zdeep.protocol.listing import list_states

MOST_STATES = 10**6


class DeltaLearner(RegressionLearner):
    """Delta is the mean over all states of (Z(s) - sum_a e^(beta R + mu) Z(P_a s))^2, or of the same in logs.

    In the product family, log Z of the pushed-forward belief P_a s is the mean of log Z over the landing states.
    Nothing is frozen: the gradient goes through both sides. Episodes are played only to be logged.
    """

    head: LevelHead

    def prepare(self) -> None:
        states = list_states(self.head.problem, MOST_STATES).states
        self.states = states[is_live(self.head.problem, states)]

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        """States drawn uniformly, or all of them if they fit in a batch. The targets only set the network's units."""
        n, batch, head = len(self.states), self.settings.batch, self.head
        drawn = torch.randint(n, (self.settings.updates * batch,), generator=self.generator) if n > batch else slice(n)
        state = self.states[drawn]
        beta = torch.full((len(state),), head.ensemble.beta)
        backed_up = head.log_z_sa(state, beta).logsumexp(1)
        head.follow_targets(state, beta, backed_up, ranks.average)
        return Targets(state, beta, backed_up[:, None], torch.ones(len(state), 1)), backed_up - head.log_z(state, beta)

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        return self.algorithm.rule.loss(predicted, self.head.log_z_sa(batch.state, batch.beta).logsumexp(1, True))

    def recipe_state(self) -> dict[str, Any]:
        return {}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        pass
