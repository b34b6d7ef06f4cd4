"""The one training loop: collect, form targets, regress."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep.core.errors import DivergenceError
from zdeep.learn import ranks
from zdeep.learn.algorithm import Algorithm
from zdeep.learn.collect import Collector
from zdeep.learn.dead_ends import DeadEnds
from zdeep.learn.network import Network
from zdeep.learn.replay import Replay, Rollout, side_by_side
from zdeep.learn.schedules import quadratic_decay
from zdeep.learn.settings import ExploreSettings, LearnSettings, OptimSettings
from zdeep.learn.soap import Soap
from zdeep.learn.targets import Targets, corrections, pool
from zdeep.nets.heads import TrainedHead

WARM_UP_STEPS = 50
RUNAWAY = 10  # a log Z worth this many of the longest episodes is no sum over episodes that were seen


class Learner:
    """All that training changes. `state_dict` is enough to carry on bit for bit."""

    def __init__(
        self,
        head: TrainedHead,
        algorithm: Algorithm,
        learn: LearnSettings,
        explore: ExploreSettings,
        optim: OptimSettings,
        seed: int,
    ) -> None:
        self.head, self.network, self.algorithm, self.settings = head, Network(head), algorithm, learn
        self._seed = int(np.random.SeedSequence([seed, ranks.index()]).generate_state(1)[0])
        self.generator = torch.Generator().manual_seed(self._seed)
        self.collector = Collector(self.network, algorithm, int(learn.envs), explore, self.generator)
        self.dead_ends = DeadEnds(self.network, self.collector.task_starts())
        self.replay = Replay(learn.replay)
        self.optimiser = Soap(head.parameters(), optim)
        self.largest_step = 1.0
        self._forward = ranks.synchronised(head, may_skip_weights=head.encoder is not None)

    @property
    def steps(self) -> int:
        return self.optimiser.steps

    def round(self, progress: float, updates: int) -> dict[str, float]:
        """Collect once, and take `updates` gradient steps on frozen targets. `progress` runs from 0 to 1."""
        self.head.eval()
        self.head.trunk.train()  # targets come in the precision of training, but with no dropout in an encoder
        with torch.no_grad():
            fresh, log_z_sa = self.collector.collect(self.settings.unroll, progress)
            targets, delta = self._targets(fresh, log_z_sa, progress)
            self._follow(fresh, targets)
        lr = self.optimiser.settings.lr * quadratic_decay(progress)
        with self._training():
            loss = self._regress(targets, updates, lr)
        self._refuse_divergence(loss, targets)
        return {
            "train/loss": float(loss),
            "train/residual_rms": float(delta.square().mean().sqrt()),
            "train/residual_mean": float(delta.mean()),
            "train/entropy": float(torch.special.entr(log_z_sa.softmax(2)).sum(2).mean()),
            "train/learning_rate": lr,
        } | self.collector.finished()

    @contextlib.contextmanager
    def _training(self) -> Iterator[None]:
        """An encoder's dropout draws from torch's own stream, and its batch norms keep statistics on each rank."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._seed + self.steps)
            self.head.train()
            yield
        self.head.eval()
        for buffer in () if self.head.encoder is None else self.head.encoder.buffers():
            if buffer.is_floating_point():
                buffer.copy_(ranks.average(buffer))

    def _regress(self, targets: Targets, updates: int, lr: float) -> Tensor:
        loss = torch.zeros(())
        for rows in self._batches(len(targets.state), updates):
            state, beta, log_z, weight = (field[rows] for field in targets)
            losses = self.algorithm.rule.loss(self._forward(state, beta), log_z)
            batch_loss = (weight * losses).sum() / len(state)
            batch_loss.backward()
            self.optimiser.step(lr * min(1.0, (self.steps + 1) / WARM_UP_STEPS))
            loss += batch_loss.detach() / updates
        return loss

    def _targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        """The regression problem of this round, and the one-step residuals behind it."""
        algorithm, network = self.algorithm, self.network
        rollout, log_z_sa = self._with_replay(fresh, log_z_sa)
        residuals = algorithm.rule.residual(network, rollout, log_z_sa)
        correction = corrections(algorithm, network, rollout, log_z_sa, residuals, progress)
        targets = pool(algorithm, network, rollout, residuals, correction, progress)
        if algorithm.pin_traps:
            targets = self.dead_ends.pin_traps(rollout, targets)
        return targets, residuals.delta

    def _with_replay(self, fresh: Rollout, log_z_sa: Tensor) -> tuple[Rollout, Tensor]:
        if not (self.settings.replay and self.settings.replayed):
            return fresh, log_z_sa
        rollout = fresh
        if len(self.replay):
            old = self.replay.sample(math.ceil(self.settings.replayed / self.settings.unroll), self.generator)
            now = self.network.log_z_sa(old.state.flatten(0, 1), old.beta.flatten()).unflatten(0, old.beta.shape)
            rollout, log_z_sa = side_by_side(fresh, old), torch.cat([log_z_sa, now], dim=1)
        self.replay.add(fresh)
        return rollout, log_z_sa

    def _follow(self, fresh: Rollout, targets: Targets) -> None:
        """Keep the network's units in step with the data, alike on every rank."""
        head, state, beta = self.head, fresh.state.flatten(0, 1), fresh.beta.flatten()
        level = (targets.log_z * targets.weight).sum(1) / targets.weight.sum(1)
        head.follow_targets(targets.state, targets.beta, level, ranks.average)
        head.follow_inputs(state, beta, ranks.average)
        self.network.repeats |= len(targets.state) < 0.5 * len(state)
        final_reward = head.problem.final_reward(fresh.next_state.flatten(0, 1)) * fresh.done.flatten()
        largest = (beta * (fresh.reward.flatten().abs() + final_reward.abs())).max()
        self.largest_step = max(self.largest_step, float(largest) + abs(head.ensemble.mu))
        self.dead_ends.observe(fresh, self.largest_step)

    def _batches(self, n: int, updates: int) -> list[Tensor | slice]:
        """Passes over the n rows in random order."""
        size = int(self.settings.batch)
        if n <= size:
            return [slice(None)] * updates
        passes = [torch.randperm(n, generator=self.generator) for _ in range(math.ceil(updates * size / n))]
        return list(torch.cat(passes).split(size)[:updates])

    def _refuse_divergence(self, loss: Tensor, targets: Targets) -> None:
        size = float(targets.log_z.abs().max())
        weights = sum(p.detach().sum().cpu() for p in self.head.parameters())
        problem, gamma = self.head.problem, self.head.ensemble.gamma
        longest = max(1000, problem.max_steps, 1 / (1 - gamma) if gamma < 1 else 0)
        bound = RUNAWAY * longest * (self.largest_step + math.log(problem.n_actions))
        healthy = bool((loss + weights).isfinite()) and size < bound
        if ranks.average(torch.tensor(float(not healthy))):
            raise DivergenceError(
                f"training diverged at step {self.steps} (|log Z| reached {size:.3g}, the loss {float(loss):.3g}); "
                "lower optim.lr or mu, or set gamma below 1"
            )

    def state_dict(self) -> dict[str, Any]:
        """Every rank must call this."""
        own = {
            "generator": self.generator.get_state(),
            "collector": self.collector.state_dict(),
            "replay": self.replay.state_dict(),
            "largest_step": self.largest_step,
            "dead_ends": [self.dead_ends.met, self.dead_ends.lowest],
            "repeats": self.network.repeats,
        }
        return {"optimiser": self.optimiser.state_dict(), "ranks": ranks.gather(own)}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.optimiser.load_state_dict(saved["optimiser"])
        if ranks.index() < len(saved["ranks"]):  # a rank that is new to the run begins with its own fresh episodes
            own = saved["ranks"][ranks.index()]
            self.collector.load_state_dict(own["collector"])
            self.replay.load_state_dict(own["replay"])
            self.dead_ends.met, self.dead_ends.lowest = own["dead_ends"]
            self.generator.set_state(own["generator"])
            self.largest_step, self.network.repeats = own["largest_step"], own["repeats"]
