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
from zdeep.learn.loop import Learner
from zdeep.learn.replay import Rollout
from zdeep.learn.targets import Targets
from zdeep.nets.heads import ILLEGAL
from zdeep.nets.walk_heads import Reading, WalkHead
from zdeep.protocol.sampling import likeliest
from zdeep.protocol.walks import Walked, walk

SHORTEST, FIRST_LENGTH, LONGEST = 4, 16, 1000
FEWEST_WALKERS = 256  # long walks are thinned, since neighbours on one teach much the same
TELLS_APART = 2.8  # standard deviations, over the cube root of the length: what mixes slowly also tails off slowly
GROWTH, SETTLED_FROM = 1.5, 0.6
LARGEST_FALL = 10.0  # nats that a target may lie below the network, since a dead end's is -inf
LARGEST_SHARED = 3.0
LOG_Z_WEIGHT, HOW_FAR_WEIGHT = 0.1, 16.0  # beside the two cross-entropies
JUDGED = 2048  # rows of a round


class WalkLearner(Learner):
    """The columns of `Targets.log_z` are those of `Walked`. Targets for log Z are formed anew in each gradient step.

    Rows with a depth of 0 come from the policy's own episodes, which reach the task's start if no walk does.
    """

    head: WalkHead

    def prepare(self) -> None:
        self.length = float(FIRST_LENGTH)
        if self.head.pair_tables is not None:
            sample = self._walk(512, FIRST_LENGTH, torch.Generator().manual_seed(0))
            self.head.pair_tables.choose_pairs(self.head.problem.categories(sample.state))

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        targets = self._rows(fresh.state.flatten(0, 1))
        some = Targets(*(field[:JUDGED] for field in targets))
        reading = Reading.of(self.head(some.state, some.beta))
        log_z, _ = self._backed_up(reading, some)
        self.head.follow_targets(some.state, some.beta, log_z, ranks.average)
        self.head.follow_inputs(some.state, some.beta, ranks.average)
        if progress < SETTLED_FROM and self.steps:
            self._adapt_length(some.log_z[:, 1], reading.how_far)
        residual = log_z - reading.log_z
        self.head.doubt.lerp_(ranks.average(residual.square().mean()), 0.25)
        return targets, residual

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        reading, (action, how_far, _) = Reading.of(predicted), batch.log_z.T
        with torch.no_grad():
            log_z, policy = self._backed_up(reading, batch)
        of_log_z = functional.huber_loss(reading.log_z, log_z, reduction="none", delta=3.0)
        of_policy = -(policy * reading.log_policy).sum(1)
        of_way_back = functional.nll_loss(reading.log_way_back, action.long(), reduction="none")
        of_walk = of_way_back + HOW_FAR_WEIGHT * (reading.how_far - how_far).square()
        return (LOG_Z_WEIGHT * of_log_z + of_policy + torch.where(how_far > 0, of_walk, 0.0))[:, None]

    def own_metrics(self) -> dict[str, float]:
        return {"train/walk_length": round(self.length), "v": float(self.head.trunk.shift[0])}

    def _walk(self, n: int, length: int, generator: torch.Generator) -> Walked:
        return walk(self.head.problem, n, length, self.head.ensemble.beta, self.head.ensemble.mu, generator)

    def _rows(self, played: Tensor) -> Targets:
        """A round's worth of states, in random order."""
        length, wanted = round(self.length), self.settings.updates * self.settings.batch
        walkers = max(FEWEST_WALKERS, math.ceil(wanted / length))
        walked = self._walk(walkers, length, self.generator)
        counts = self.collector.counts
        counts["env_steps"] += len(walked.state)
        counts["episodes"] += walkers
        counts["ended"] += walkers
        kept = torch.randperm(len(walked.state), generator=self.generator)[: max(1, wanted - len(played))]
        of_walks = torch.stack([walked.action, walked.depth / length, walked.log_weight], dim=1)[kept]
        of_episodes = torch.zeros(len(played), 3)
        order = torch.randperm(len(kept) + len(played), generator=self.generator)
        state, columns = torch.cat([walked.state[kept], played])[order], torch.cat([of_walks, of_episodes])[order]
        return Targets(state, torch.full((len(state),), self.head.ensemble.beta), columns, torch.ones(len(state), 1))

    def _backed_up(self, reading: Reading, rows: Targets) -> tuple[Tensor, Tensor]:
        """Targets for log Z [B] and the policy [B, A]. The way back is worth at least the walk's own path.

        For log Z, untried actions are taken to be wrong by as much as the tried ones. Left at the network's own word
        they would anchor nothing, and it would run away.
        """
        own, (way_back, how_far, of_walk) = reading.log_z[:, None] + reading.log_policy, rows.log_z.T
        tried = reading.log_policy > ILLEGAL
        if self.head.problem.n_actions > self.algorithm.tried:
            tried &= likeliest(reading.log_policy, self.algorithm.tried, self.generator)
        found = tried_log_z(self.network, rows.state, rows.beta, tried)
        error = shared_error(found, own, tried).clamp(-LARGEST_SHARED, LARGEST_SHARED)
        walked = torch.full_like(own, ILLEGAL)
        walked.scatter_(1, way_back.long()[:, None], torch.where(how_far > 0, of_walk, ILLEGAL)[:, None])
        log_z = torch.where(tried, found, own + error[:, None]).maximum(walked).logsumexp(1)
        policy = torch.where(tried, found, own).maximum(walked).softmax(1) * (reading.log_policy > ILLEGAL)
        return log_z.maximum(reading.log_z - LARGEST_FALL), policy

    def _adapt_length(self, how_far: Tensor, guess: Tensor) -> None:
        """Walks grow while the network can tell their last steps from earlier ones: till then they have not mixed."""
        third, last = guess[(how_far > 0.5) & (how_far <= 0.75)], guess[how_far > 0.75]
        apart = (last.mean() - third.mean()) / last.std() if min(len(third), len(last)) > 1 else torch.zeros(())
        pull = (ranks.average(apart.nan_to_num(0.0)) * self.length ** (1 / 3) / TELLS_APART - 1).clamp(-0.5, 1.0)
        self.length = min(LONGEST, max(SHORTEST, self.length * GROWTH ** float(pull)))

    def recipe_state(self) -> dict[str, Any]:
        return {"length": self.length}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        self.length = saved["length"]
