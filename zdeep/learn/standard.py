"""The standard recipe: Z-learning on sampled steps and a replay of them, by the parts that the algorithm names."""

import math
from typing import Any

import torch
from torch import Tensor

from zdeep.learn import ranks
from zdeep.learn.dead_ends import DeadEnds
from zdeep.learn.regression import RegressionLearner
from zdeep.learn.replay import Replay, Rollout, side_by_side
from zdeep.learn.residuals import Residuals
from zdeep.learn.targets import Targets, corrections, pool
from zdeep.nets.heads import LevelHead
from zdeep.protocol.sampling import summed


class StandardLearner(RegressionLearner):
    head: LevelHead

    def prepare(self) -> None:
        self.dead_ends = DeadEnds(self.network, self.collector.task_starts())
        self.replay, self.best_step = Replay(self.settings.replay), 0.0

    @property
    def met_dead_end(self) -> bool:
        return self.dead_ends.met

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        algorithm, network = self.algorithm, self.network
        rollout, log_z_sa = self.with_replay(fresh, log_z_sa)
        if algorithm.ceiling:
            log_z_sa = self._below_ceiling(fresh, log_z_sa)
        residuals = algorithm.rule.residual(network, rollout, log_z_sa)
        correction = corrections(algorithm, network, rollout, log_z_sa, residuals, progress)
        targets = self.pooled(rollout, log_z_sa, residuals, correction, progress)
        if algorithm.pin_traps:
            targets = self.dead_ends.pin_traps(rollout, targets)
        self._follow(fresh, targets)
        return targets, residuals.delta

    def pooled(
        self, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals, correction: Tensor, progress: float
    ) -> Targets:
        return pool(self.algorithm, self.network, rollout, log_z_sa, residuals, correction, progress)

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        return self.algorithm.rule.loss(predicted, batch.log_z)

    def with_replay(self, fresh: Rollout, log_z_sa: Tensor) -> tuple[Rollout, Tensor]:
        if not (self.settings.replay and self.settings.replayed):
            return fresh, log_z_sa
        rollout = fresh
        if len(self.replay):
            old = self.replay.sample(math.ceil(self.settings.replayed / self.settings.unroll), self.generator)
            now = self.network.log_z_sa(old.state.flatten(0, 1), old.beta.flatten()).unflatten(0, old.beta.shape)
            rollout, log_z_sa = side_by_side(fresh, old), torch.cat([log_z_sa, now], dim=1)
        self.replay.add(fresh)
        return rollout, log_z_sa

    def _below_ceiling(self, fresh: Rollout, log_z_sa: Tensor) -> Tensor:
        """No log Z is above that of taking the best step yet seen for ever, so targets need not believe one that is.

        Where merely surviving pays, such an error would draw the policy to whatever it knows least.
        """
        problem, ensemble = self.head.problem, self.head.ensemble
        best_step = float((fresh.beta * fresh.reward).max()) + ensemble.mu + math.log(problem.n_choices)
        self.best_step = max(self.best_step, best_step)
        self.network.ceiling = self.best_step / (1 - ensemble.gamma)
        excess = (summed(log_z_sa, problem.factors) - self.network.ceiling).clamp(min=0)
        return log_z_sa - (excess[..., None, None] / len(problem.factors) if problem.factors else excess[..., None])

    def _follow(self, fresh: Rollout, targets: Targets) -> None:
        """Keep the network's units in step with the data, alike on every rank."""
        head, state, beta = self.head, fresh.state.flatten(0, 1), fresh.beta.flatten()
        level = (targets.log_z * targets.weight).sum(1) / targets.weight.sum(1)
        head.follow_targets(targets.state, targets.beta, level, ranks.average)
        head.follow_inputs(state, beta, ranks.average)
        self.network.repeats |= len(targets.state) < 0.5 * len(state)
        self.dead_ends.observe(fresh, self.largest_step)

    def recipe_state(self) -> dict[str, Any]:
        dead_ends = [self.dead_ends.met, self.dead_ends.lowest]
        return {"replay": self.replay.state_dict(), "dead_ends": dead_ends, "best_step": self.best_step}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        self.replay.load_state_dict(saved["replay"])
        self.dead_ends.met, self.dead_ends.lowest = saved["dead_ends"]
        self.best_step = saved["best_step"]

    def remembers_other_steps(self) -> bool:
        if not (self.head.problem.deterministic and self.head.problem.has_model and len(self.replay)):
            return False
        old = Rollout(*(field.flatten(0, 1) for field in self.replay.sample(1024, torch.Generator())))
        landed, reward = self.head.problem.step(old.state, old.action, torch.Generator())
        same_landing = landed[~old.done].double().allclose(old.next_state[~old.done].double(), 1e-4, 1e-6)
        return not (same_landing and reward.float().allclose(old.reward, 1e-4, 1e-6))

    def forget(self) -> None:
        self.replay = Replay(self.settings.replay)
