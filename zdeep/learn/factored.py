"""The standard recipe where each dimension of an action has a factor of its own."""

import torch
from torch import Tensor
from torch.nn import functional

from zdeep.learn.replay import Rollout
from zdeep.learn.residuals import Residuals
from zdeep.learn.standard import StandardLearner
from zdeep.learn.targets import Targets


class FactoredLearner(StandardLearner):
    """Only the sum of the chosen terms has a target. `weight` marks them, and each of their columns holds it."""

    def pooled(
        self, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals, correction: Tensor, progress: float
    ) -> Targets:
        factors = self.head.problem.factors
        chosen = functional.one_hot(rollout.action.flatten(0, 1), max(factors)).flatten(1) / len(factors)
        target = (residuals.predicted + correction).reshape(-1, 1).expand_as(chosen)
        return Targets(rollout.state.flatten(0, 1), rollout.beta.flatten(), target, chosen)

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        joint = torch.where(batch.weight > 0, predicted, 0.0).sum(1, keepdim=True)
        return super().losses(joint, batch)
