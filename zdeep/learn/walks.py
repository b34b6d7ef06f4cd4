"""The parts for problems that can step backwards: Z-learning on the states of random walks out of the goal.

Each state also teaches the action that leads back and how far the walk had come, which needs no bootstrap.
"""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from zdeep.learn import ranks
from zdeep.learn.backups import StateResiduals, shared_error, tried_log_z
from zdeep.learn.explore import Exploration
from zdeep.learn.parts import Backup, Context, Network, Round, State, Targets
from zdeep.learn.regress import Loss
from zdeep.learn.sources import Played, Steps
from zdeep.nets.heads import ILLEGAL
from zdeep.nets.level_heads import LevelHead
from zdeep.nets.pairs import PairTables
from zdeep.nets.walk_heads import Reading, WalkHead
from zdeep.protocol.sampling import likeliest
from zdeep.protocol.walks import Walked, walk

SHORTEST, FIRST_LENGTH, LONGEST = 8, 16, 1000
FEWEST_WALKS = 256  # long walks are thinned, since neighbours on one teach much the same
CHAINS, BURN_IN = 256, 500
OF_CHAIN = -1.0  # stands for how far a persistent chain has come
APART = 0.7  # standard deviations of log Z, by which the ends of walks may differ from where the chains are
GROWTH = 1.5  # of the length, at most, in a round
SETTLED_FROM = 0.6  # of the run; from then on walks keep their length
TARGET_RATE = 0.15  # of the way to the head, by which the target network moves in each gradient step
LARGEST_FALL = 10.0  # nats that a target may lie below the network, since a dead end's is -inf
LARGEST_SHARED = 3.0
LOG_Z_WEIGHT, HOW_FAR_WEIGHT = 0.1, 16.0  # beside the two cross-entropies
JUDGED = 2048  # rows of a round whose residuals are measured


@dataclass(frozen=True)
class WalkedSteps(Steps):
    """`rows` are in random order, and their `log_z` is the log weight of the walk's own path.

    Their `extra` is the action that leads back, and how far the walk had come, which is positive only for walks.
    """

    rows: Targets
    walked: Walked


class Walks(Played):
    """Walks out of the goal; persistent chains, which never go back to it; and the policy's own episodes.

    The episodes add the states that the policy overrates, and reach the task's start if no walk does.
    """

    head: WalkHead

    def __init__(self, context: Context, exploration: Exploration, chain_share: float) -> None:
        super().__init__(context, exploration)
        self.chain_share, self.length = chain_share, float(FIRST_LENGTH)
        self.chains = self.problem.walk_start(CHAINS, context.generator)
        self._advance_chains(BURN_IN)
        if isinstance(self.head.code, PairTables):
            sample = walk(self.problem, 512, FIRST_LENGTH, 0.0, 0.0, torch.Generator().manual_seed(0))
            self.head.code.choose_pairs(self.problem.categories(sample.state))

    def draw(self, progress: float) -> WalkedSteps:
        steps, settings, generator = super().draw(progress), self.context.settings, self.context.generator
        wanted, length = settings.updates * settings.batch, round(self.length)
        played = steps.fresh.state.flatten(0, 1)
        chained = self._advance_chains(math.ceil(self.chain_share * wanted / CHAINS))
        wanted = max(wanted // 4, wanted - len(played) - len(chained))
        n = max(FEWEST_WALKS, math.ceil(wanted / length))
        walked = walk(self.problem, n, length, self.ensemble.beta, self.ensemble.mu, generator)
        self._count(walked)
        kept = torch.randperm(len(walked.state), generator=generator)[:wanted]
        state, others = torch.cat([walked.state[kept], chained, played]), (0, len(chained) + len(played))
        way_back = functional.pad(walked.action[kept], others)
        log_weight = functional.pad(walked.log_weight[kept].float(), others)[:, None]
        how_far = functional.pad(walked.depth[kept] / length, others)
        how_far[len(kept) : len(kept) + len(chained)] = OF_CHAIN
        beta = torch.full((len(state),), self.ensemble.beta)
        rows = Targets(state, beta, log_weight, torch.ones_like(log_weight), (way_back, how_far))
        return WalkedSteps(**vars(steps), rows=rows[torch.randperm(len(state), generator=generator)], walked=walked)

    def before_regression(self, formed: Round) -> None:
        """Walks grow until, by the network's log Z, they end about as far from the goal as the chains are."""
        if formed.progress >= SETTLED_FROM or not self.context.steps:
            return
        log_z, (_, how_far) = formed.residuals.predicted, formed.residuals.targets.extra
        ends, far = log_z[how_far > 0.75], log_z[how_far == OF_CHAIN]
        apart = (ends.mean() - far.mean()) / far.std() if min(len(ends), len(far)) > 1 else torch.tensor(APART)
        pull = (ranks.average(apart.nan_to_num(APART)) / APART - 1).clamp(-0.5, 1.0)
        self.length = min(LONGEST, max(SHORTEST, self.length * GROWTH ** float(pull)))

    def metrics(self) -> dict[str, float]:
        return super().metrics() | {"train/walk_length": round(self.length)}

    def state_dict(self) -> State:
        return super().state_dict() | {"length": self.length, "chains": self.chains}

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self.length, self.chains = saved["length"], saved["chains"]

    def _advance_chains(self, steps: int) -> Tensor:
        """Gives the states that they meet."""
        met = walk(self.problem, CHAINS, steps, 0.0, 0.0, self.context.generator, self.chains).state
        if len(met):
            self.chains = met[torch.arange(-CHAINS, 0) % len(met)]
        else:  # none could go on
            self.chains = self.problem.walk_start(CHAINS, self.context.generator)
        return met

    def _count(self, walked: Walked) -> None:
        walks = int((walked.depth == 1).sum())
        self.counts["env_steps"] += len(walked.state)
        self.counts["episodes"] += walks
        self.counts["ended"] += walks


class TargetNetwork(Network):
    """A copy of the head whose weights trail the head's own (Polyak averaging).

    Backups from the head itself would pass on the noise of its last step, and that can grow.
    """

    head: LevelHead

    def __init__(self, online: LevelHead) -> None:
        super().__init__(copy.deepcopy(online, {id(online.problem): online.problem}).eval().requires_grad_(False))
        self.head.trunk.train()  # for the precision of training
        self.online = online

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        """The ceiling is that of live states."""
        log_z = self.head.log_z(state, beta)
        return torch.where(self.problem.terminal(state), log_z, log_z.clamp(max=self.ceiling))

    def follow(self) -> None:
        for own, online in zip(self.head.parameters(), self.online.parameters(), strict=True):
            own.lerp_(online, TARGET_RATE)

    def take_units(self) -> None:
        """And all else that takes no gradient."""
        self.head.trunk.change_units(self.online.trunk.shift, self.online.trunk.scale)
        for own, online in zip(self.head.buffers(), self.online.buffers(), strict=True):
            own.copy_(online)


class WalkBackup(Backup):
    """A backup over the `tried` likeliest actions, from a target network. Each gradient step forms its own anew."""

    head: WalkHead

    def __init__(self, context: Context, tried: int) -> None:
        super().__init__(context)
        self.tried, self.target = tried, TargetNetwork(self.head)
        self.best_step = self.best_end = -math.inf

    def residuals(self, sample: WalkedSteps, progress: float) -> StateResiduals:
        self._set_ceiling(sample)
        some = sample.rows[:JUDGED]
        reading = Reading.of(self.head(some.state, some.beta))
        log_z, _ = self._backed_up(reading, some)
        return StateResiduals(reading.log_z, log_z - reading.log_z, replace(some, log_z=log_z[:, None]))

    def before_regression(self, formed: Round) -> None:
        self.target.take_units()
        self.head.doubt.lerp_(ranks.average(formed.residuals.delta.square().mean()).cpu(), 0.25)

    @torch.no_grad()
    def renew(self, predicted: Tensor, batch: Targets) -> Targets:
        """Adds the policy's target to `extra`."""
        self.target.follow()
        log_z, policy = self._backed_up(Reading.of(predicted.nan_to_num()), batch)  # NaN would leave nothing to try
        return replace(batch, log_z=log_z[:, None], extra=(*batch.extra, policy))

    def restart(self) -> None:
        self.target.head.load_state_dict(self.head.state_dict())

    def _backed_up(self, reading: Reading, rows: Targets) -> tuple[Tensor, Tensor]:
        """Targets for log Z [B] and the policy [B, A]. The way back is worth at least the walk's own path.

        For log Z, untried actions are taken to be wrong by as much as the tried ones. Left at the network's own word
        they would anchor nothing, and it would run away.
        """
        own, (way_back, how_far) = reading.log_z[:, None] + reading.log_policy, rows.extra
        tried = legal = reading.log_policy > ILLEGAL
        if self.problem.n_actions > self.tried:
            tried = legal & likeliest(reading.log_policy, self.tried, self.context.generator)
        found = tried_log_z(self.target, rows.state, rows.beta, tried)
        error = shared_error(found, own, tried).clamp(-LARGEST_SHARED, LARGEST_SHARED)
        at_least = torch.full_like(own, ILLEGAL)
        at_least.scatter_(1, way_back[:, None], torch.where(how_far[:, None] > 0, rows.log_z, ILLEGAL))
        log_z_sa = torch.where(tried, found, own + error[:, None]).maximum(at_least)
        log_z = log_z_sa.logsumexp(1).maximum(reading.log_z - LARGEST_FALL)
        policy = torch.where(tried, found, own).maximum(at_least).softmax(1) * legal
        return log_z.clamp(max=self.target.ceiling), policy

    def _set_ceiling(self, sample: WalkedSteps) -> None:
        """Where no step multiplies Z, it is nowhere above that of the best way to end.

        Without this bound noise can feed on itself, since a backup over noisy values is too high.
        """
        problem, fresh, walked = self.problem, sample.fresh, sample.walked
        final = problem.final_reward(fresh.next_state.flatten(0, 1)).view(fresh.done.shape) * fresh.done
        gain = self.ensemble.beta * (fresh.reward + final) + self.ensemble.mu
        self.best_step = max(self.best_step, float(gain.masked_fill(fresh.done, -math.inf).max()))
        endings = torch.cat([gain[fresh.done], walked.log_weight[walked.depth == 1]])
        self.best_end = max(self.best_end, float(endings.max()))
        choices = math.log(problem.n_actions)
        bounded = self.best_step + choices <= 0 and not problem.defines("log_prior")
        self.target.ceiling = self.best_end + choices if bounded else math.inf

    def state_dict(self) -> State:
        return {"target": self.target.head.state_dict(), "best_step": self.best_step, "best_end": self.best_end}

    def load_state_dict(self, saved: State) -> None:
        self.target.head.load_state_dict(saved["target"])
        self.best_step, self.best_end = saved["best_step"], saved["best_end"]


def walk_rows(
    network: Network, sample: WalkedSteps, residuals: StateResiduals, corrections: Tensor, progress: float
) -> Targets:
    """All the rows as they were drawn, since `WalkBackup.renew` gives each batch its targets."""
    return sample.rows


def walk_objective(predicted: Tensor, batch: Targets, loss: Loss) -> Tensor:
    reading, (way_back, how_far, policy) = Reading.of(predicted), batch.extra
    of_log_z = loss(reading.log_z, batch.log_z[:, 0])
    of_policy = -(policy * reading.log_policy).sum(1)
    of_way_back = functional.nll_loss(reading.log_way_back, way_back, reduction="none")
    of_walk = of_way_back + HOW_FAR_WEIGHT * (reading.how_far - how_far).square()
    return (LOG_Z_WEIGHT * of_log_z + of_policy + torch.where(how_far > 0, of_walk, 0.0))[:, None]
