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

SHORTEST, FIRST_LENGTH, LONGEST = 8, 16, 1000
FEWEST_WALKERS = 256  # long walks are thinned, since neighbours on one teach much the same
WANDERERS, BURN_IN = 256, 500
WANDERED = -1.0  # stands for how far their walks have come
APART = 0.7  # standard deviations of log Z, by which the ends of walks may differ from where wanderers are
GROWTH, SETTLED_FROM = 1.5, 0.6
LARGEST_FALL = 10.0  # nats that a target may lie below the network, since a dead end's is -inf
LARGEST_SHARED = 3.0
LOG_Z_WEIGHT, HOW_FAR_WEIGHT = 0.1, 16.0  # beside the two cross-entropies
KEPT = ("length", "wanderers", "best_step", "best_end")
JUDGED = 2048  # rows of a round


class WalkLearner(Learner):
    """The columns of `Targets.log_z` are those of `Walked`. Targets for log Z are formed anew in each gradient step.

    Rows with no positive depth teach only log Z and the policy. They come from wanderers, and from the policy's own
    episodes, which reach the task's start if no walk does.
    """

    head: WalkHead

    def prepare(self) -> None:
        self.length, self.best_step, self.best_end = float(FIRST_LENGTH), -math.inf, -math.inf
        self.wanderers = self.head.problem.walk_start(WANDERERS, self.generator)
        self._wander(BURN_IN)
        if self.head.pair_tables is not None:
            sample = self._walk(512, FIRST_LENGTH, torch.Generator().manual_seed(0))
            self.head.pair_tables.choose_pairs(self.head.problem.categories(sample.state))

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        targets = self._rows(fresh.state.flatten(0, 1))
        self._set_ceiling(fresh)
        some = Targets(*(field[:JUDGED] for field in targets))
        reading = Reading.of(self.head(some.state, some.beta))
        log_z, _ = self._backed_up(reading, some)
        self.head.follow_targets(some.state, some.beta, log_z, ranks.average)
        self.head.follow_inputs(some.state, some.beta, ranks.average)
        if progress < SETTLED_FROM and self.steps:
            self._adapt_length(some.log_z[:, 1], reading.log_z)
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
        return {"train/walk_length": round(self.length)}

    def _walk(self, n: int, length: int, generator: torch.Generator) -> Walked:
        return walk(self.head.problem, n, length, self.head.ensemble.beta, self.head.ensemble.mu, generator)

    def _wander(self, steps: int) -> Tensor:
        """The states that the wanderers meet. They never go back to the goal, and so are wherever walks can lead."""
        met = walk(self.head.problem, WANDERERS, steps, 0.0, 0.0, self.generator, self.wanderers).state
        self.wanderers = met[torch.arange(-WANDERERS, 0) % len(met)]
        return met

    def _rows(self, played: Tensor) -> Targets:
        """A round's worth of states, in random order."""
        length, wanted = round(self.length), self.settings.updates * self.settings.batch
        wandered = self._wander(math.ceil(self.algorithm.wandering * wanted / WANDERERS))
        wanted = max(wanted // 4, wanted - len(played) - len(wandered))
        walkers = max(FEWEST_WALKERS, math.ceil(wanted / length))
        walked = self._walk(walkers, length, self.generator)
        self.best_end = max(self.best_end, float(walked.log_weight[walked.depth == 1].max()))
        counts = self.collector.counts
        counts["env_steps"] += len(walked.state)
        counts["episodes"] += walkers
        counts["ended"] += walkers
        kept = torch.randperm(len(walked.state), generator=self.generator)[:wanted]
        of_walks = torch.stack([walked.action, walked.depth / length, walked.log_weight], dim=1)[kept]
        of_others = torch.zeros(len(wandered) + len(played), 3)
        of_others[: len(wandered), 1] = WANDERED
        order = torch.randperm(len(kept) + len(of_others), generator=self.generator)
        state = torch.cat([walked.state[kept], wandered, played])[order]
        columns = torch.cat([of_walks, of_others])[order]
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
        return log_z.maximum(reading.log_z - LARGEST_FALL).clamp(max=self.network.ceiling), policy

    def _set_ceiling(self, fresh: Rollout) -> None:
        """Where no step multiplies Z, it is nowhere above that of the best way to end.

        Without this bound noise can feed on itself, since a backup over noisy values is too high.
        """
        problem, ensemble = self.head.problem, self.head.ensemble
        final = problem.final_reward(fresh.next_state.flatten(0, 1)).view(fresh.done.shape) * fresh.done
        gain = ensemble.beta * (fresh.reward + final) + ensemble.mu
        self.best_step = max(self.best_step, float(gain.masked_fill(fresh.done, -math.inf).max()))
        self.best_end = max(self.best_end, float(gain.masked_fill(~fresh.done, -math.inf).max()))
        choices = math.log(problem.n_actions)
        bounded = self.best_step + choices <= 0 and not problem.defines("log_prior")
        self.network.ceiling = self.best_end + choices if bounded else math.inf

    def _adapt_length(self, how_far: Tensor, log_z: Tensor) -> None:
        """Walks grow until they end about as far from the goal as the wanderers are."""
        ends, far = log_z[how_far > 0.75], log_z[how_far == WANDERED]
        apart = (ends.mean() - far.mean()) / far.std() if min(len(ends), len(far)) > 1 else torch.tensor(APART)
        pull = (ranks.average(apart.nan_to_num(APART)) / APART - 1).clamp(-0.5, 1.0)
        self.length = min(LONGEST, max(SHORTEST, self.length * GROWTH ** float(pull)))

    def recipe_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in KEPT}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        for name in KEPT:
            setattr(self, name, saved[name])
