"""The walks recipe, for problems that can step backwards: Z-learning on the states of random walks out of the goal.

Each state also teaches the action that leads back and how far the walk had come, which needs no bootstrap.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from zdeep.learn import ranks
from zdeep.learn.backups import shared_error, tried_log_z
from zdeep.learn.lagging import Lagging
from zdeep.learn.regression import RegressionLearner
from zdeep.learn.replay import Rollout
from zdeep.learn.targets import Targets
from zdeep.learn.walkers import FIRST_LENGTH, Walkers
from zdeep.nets.heads import ILLEGAL
from zdeep.nets.walk_heads import Reading, WalkHead
from zdeep.protocol.sampling import likeliest
from zdeep.protocol.walks import Walked, walk

SETTLED_FROM = 0.6  # of the run; from then on walks keep their length
LARGEST_FALL = 10.0  # nats that a target may lie below the network, since a dead end's is -inf
LARGEST_SHARED = 3.0
LOG_Z_WEIGHT, HOW_FAR_WEIGHT = 0.1, 16.0  # beside the two cross-entropies
JUDGED = 2048  # rows of a round


class WalkLearner(RegressionLearner):
    """Targets for log Z are formed anew in each gradient step.

    The policy's own episodes add the states that it overrates, and reach the task's start if no walk does.
    """

    head: WalkHead

    def prepare(self) -> None:
        problem = self.head.problem
        self.walkers = Walkers(problem, self.head.ensemble, self.algorithm.wandering, self.generator)
        if self.head.pair_tables is not None:
            sample = walk(problem, 512, FIRST_LENGTH, 0.0, 0.0, torch.Generator().manual_seed(0))
            self.head.pair_tables.choose_pairs(problem.categories(sample.state))
        self.lagging, self.best_step, self.best_end = Lagging(self.head), -math.inf, -math.inf

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        targets, walked = self.walkers.rows(self.settings.updates * self.settings.batch, fresh.state.flatten(0, 1))
        self._count(walked)
        self._set_ceiling(fresh, walked)
        some = Targets(*(field[:JUDGED] for field in targets))
        reading = Reading.of(self.head(some.state, some.beta))
        log_z, _ = self._backed_up(reading, some)
        self.head.follow_targets(some.state, some.beta, log_z, ranks.average)
        self.head.follow_inputs(some.state, some.beta, ranks.average)
        self.lagging.take_units()
        if progress < SETTLED_FROM and self.steps:
            self.walkers.adapt_length(some, reading.log_z)
        residual = log_z - reading.log_z
        self.head.doubt.lerp_(ranks.average(residual.square().mean()), 0.25)
        return targets, residual

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        reading, (action, how_far, _) = Reading.of(predicted), batch.log_z.T
        with torch.no_grad():
            self.lagging.follow()
            log_z, policy = self._backed_up(reading, batch)
        of_log_z = self.algorithm.rule.loss(reading.log_z, log_z)
        of_policy = -(policy * reading.log_policy).sum(1)
        of_way_back = functional.nll_loss(reading.log_way_back, action.long(), reduction="none")
        of_walk = of_way_back + HOW_FAR_WEIGHT * (reading.how_far - how_far).square()
        return (LOG_Z_WEIGHT * of_log_z + of_policy + torch.where(how_far > 0, of_walk, 0.0))[:, None]

    def own_metrics(self) -> dict[str, float]:
        return {"train/walk_length": round(self.walkers.length)}

    def _count(self, walked: Walked) -> None:
        counts, walks = self.collector.counts, int((walked.depth == 1).sum())
        counts["env_steps"] += len(walked.state)
        counts["episodes"] += walks
        counts["ended"] += walks

    def _backed_up(self, reading: Reading, rows: Targets) -> tuple[Tensor, Tensor]:
        """Targets for log Z [B] and the policy [B, A]. The way back is worth at least the walk's own path.

        For log Z, untried actions are taken to be wrong by as much as the tried ones. Left at the network's own word
        they would anchor nothing, and it would run away.
        """
        own, (way_back, how_far, of_walk) = reading.log_z[:, None] + reading.log_policy, rows.log_z.T
        tried = reading.log_policy > ILLEGAL
        if self.head.problem.n_actions > self.algorithm.tried:
            tried &= likeliest(reading.log_policy, self.algorithm.tried, self.generator)
        found = tried_log_z(self.lagging, rows.state, rows.beta, tried)
        error = shared_error(found, own, tried).clamp(-LARGEST_SHARED, LARGEST_SHARED)
        walked = torch.full_like(own, ILLEGAL)
        walked.scatter_(1, way_back.long()[:, None], torch.where(how_far > 0, of_walk, ILLEGAL)[:, None])
        log_z = torch.where(tried, found, own + error[:, None]).maximum(walked).logsumexp(1)
        policy = torch.where(tried, found, own).maximum(walked).softmax(1) * (reading.log_policy > ILLEGAL)
        return log_z.maximum(reading.log_z - LARGEST_FALL).clamp(max=self.lagging.ceiling), policy

    def _set_ceiling(self, fresh: Rollout, walked: Walked) -> None:
        """Where no step multiplies Z, it is nowhere above that of the best way to end.

        Without this bound noise can feed on itself, since a backup over noisy values is too high.
        """
        problem, ensemble = self.head.problem, self.head.ensemble
        final = problem.final_reward(fresh.next_state.flatten(0, 1)).view(fresh.done.shape) * fresh.done
        gain = ensemble.beta * (fresh.reward + final) + ensemble.mu
        self.best_step = max(self.best_step, float(gain.masked_fill(fresh.done, -math.inf).max()))
        endings = torch.cat([gain[fresh.done], walked.log_weight[walked.depth == 1]])
        self.best_end = max(self.best_end, float(endings.max()))
        choices = math.log(problem.n_actions)
        bounded = self.best_step + choices <= 0 and not problem.defines("log_prior")
        self.lagging.ceiling = self.best_end + choices if bounded else math.inf

    def recipe_state(self) -> dict[str, Any]:
        parts = {"walkers": self.walkers.state_dict(), "lagging": self.lagging.head.state_dict()}
        return parts | {"best_step": self.best_step, "best_end": self.best_end}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        self.walkers.load_state_dict(saved["walkers"])
        self.lagging.head.load_state_dict(saved["lagging"])
        self.best_step, self.best_end = saved["best_step"], saved["best_end"]
