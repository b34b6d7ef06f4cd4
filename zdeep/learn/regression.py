"""Learning by gradient steps on frozen targets. Each recipe says how it forms them."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from zdeep.core.errors import DivergenceError
from zdeep.learn import ranks
from zdeep.learn.algorithm import Algorithm
from zdeep.learn.loop import Learner
from zdeep.learn.replay import Rollout
from zdeep.learn.settings import ExploreSettings, LearnSettings, OptimSettings
from zdeep.learn.soap import Soap
from zdeep.learn.targets import Targets
from zdeep.nets.heads import TrainedHead

WARM_UP_STEPS = 50
RUNAWAY = 10  # a log Z worth this many of the longest episodes is no sum over episodes that were seen


class RegressionLearner(Learner):
    head: TrainedHead

    def __init__(
        self,
        head: TrainedHead,
        algorithm: Algorithm,
        learn: LearnSettings,
        explore: ExploreSettings,
        optim: OptimSettings,
        seed: int,
    ) -> None:
        super().__init__(head, algorithm, learn, explore, seed)
        self.optimiser = Soap(head.parameters(), optim, algorithm.longest_rotated)
        self._forward = ranks.synchronised(head, may_skip_weights=head.encoder is not None)
        self.prepare()

    @abstractmethod
    def prepare(self) -> None:
        """Set up what the recipe keeps."""

    @abstractmethod
    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        """The regression problem of this round, and the one-step residuals behind it."""

    @abstractmethod
    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        """Before they are weighted."""

    def after_regression(self, targets: Targets, progress: float) -> None:
        """Change what takes no gradient."""

    @property
    def steps(self) -> int:
        return self.optimiser.steps

    def round(self, progress: float, updates: int) -> dict[str, float]:
        self.head.eval()
        self.head.trunk.train()  # targets come in the precision of training, but with no dropout in an encoder
        return super().round(progress, updates)

    def learn(self, fresh: Rollout, log_z_sa: Tensor, progress: float, updates: int) -> tuple[Tensor, dict[str, float]]:
        with torch.no_grad():
            targets, delta = self.targets(fresh, log_z_sa, progress)
            batches = self.batches(targets, updates)
        lr = self.optimiser.settings.lr * self.algorithm.rate(progress)
        with self._training():
            loss = self._regress(targets, batches, lr)
        with torch.no_grad():
            self.after_regression(targets, progress)
        self._refuse_divergence(loss, targets)
        return delta, {"train/loss": float(loss), "train/learning_rate": lr}

    def batches(self, targets: Targets, updates: int) -> list[Tensor | slice]:
        """Passes over the rows in random order."""
        n, size = len(targets.state), self.settings.batch
        if n <= size:
            return [slice(None)] * updates
        passes = [torch.randperm(n, generator=self.generator) for _ in range(math.ceil(updates * size / n))]
        return list(torch.cat(passes).split(size)[:updates])

    def _regress(self, targets: Targets, batches: list[Tensor | slice], lr: float) -> Tensor:
        loss = torch.zeros(())
        if not lr:  # the steps count, but would change nothing
            self.optimiser.steps += len(batches)
            return loss
        for rows in batches:
            batch = Targets(*(field[rows] for field in targets))
            losses = self.losses(self._forward(batch.state, batch.beta), batch)
            batch_loss = (batch.weight * losses).sum() / len(batch.state)
            batch_loss.backward()
            self.optimiser.step(lr * min(1.0, (self.steps + 1) / WARM_UP_STEPS))
            loss += batch_loss.detach() / len(batches)
        return loss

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

    def _refuse_divergence(self, loss: Tensor, targets: Targets) -> None:
        size = float(targets.log_z.abs().max())
        weights = sum(p.detach().sum().cpu() for p in self.head.parameters())
        problem, gamma = self.head.problem, self.head.ensemble.gamma
        longest = max(1000, problem.max_steps, 1 / (1 - gamma) if gamma < 1 else 0)
        bound = RUNAWAY * longest * (self.largest_step + math.log(problem.n_choices))
        healthy = bool((loss + weights).isfinite()) and size < bound
        if ranks.average(torch.tensor(float(not healthy))):
            raise DivergenceError(
                f"training diverged at step {self.steps} (|log Z| reached {size:.3g}, the loss {float(loss):.3g}); "
                "lower optim.lr or mu, or set gamma below 1"
            )

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"optimiser": self.optimiser.state_dict()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.optimiser.load_state_dict(saved["optimiser"])
        super().load_state_dict(saved)
