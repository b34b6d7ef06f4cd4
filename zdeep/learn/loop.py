"""The one training loop: collect, form targets, regress. Each recipe says how it forms them."""

import contextlib
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep.core.errors import DivergenceError, ZDeepWarning
from zdeep.learn import ranks
from zdeep.learn.algorithm import Algorithm
from zdeep.learn.collect import Collector
from zdeep.learn.network import Network
from zdeep.learn.plateau import Plateau
from zdeep.learn.replay import Rollout
from zdeep.learn.settings import ExploreSettings, LearnSettings, OptimSettings
from zdeep.learn.soap import Soap
from zdeep.learn.targets import Targets
from zdeep.nets.heads import TrainedHead

WARM_UP_STEPS = 50
CHANGED = (
    "the environment has changed since the run was saved: the same actions lead to other rewards or observations. "
    "The stored steps are dropped, and the network learns the new problem in what is left of the budget"
)
RUNAWAY = 10  # a log Z worth this many of the longest episodes is no sum over episodes that were seen


class Learner(ABC):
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
        self.collector = Collector(self.network, algorithm, learn.envs, explore, self.generator)
        self.optimiser = Soap(head.parameters(), optim, algorithm.longest_rotated)
        self.plateau = Plateau(algorithm.early_stop, algorithm.stagger, learn.unroll)
        self.largest_step = 1.0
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

    @abstractmethod
    def recipe_state(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_recipe_state(self, saved: dict[str, Any]) -> None: ...

    def after_regression(self, targets: Targets, progress: float) -> None:  # noqa: B027
        """Change what takes no gradient."""

    def own_metrics(self) -> dict[str, float]:
        return {}

    def remembers_other_steps(self) -> bool:
        """Whether the problem no longer takes the steps that are stored."""
        return False

    def forget(self) -> None:  # noqa: B027
        """Drop the stored steps."""

    @property
    def steps(self) -> int:
        return self.optimiser.steps

    @property
    def met_dead_end(self) -> bool:
        """Whether a finite stand-in for one has entered the targets."""
        return False

    def round(self, progress: float, updates: int) -> dict[str, float]:
        """Collect once, and take `updates` gradient steps on frozen targets. `progress` runs from 0 to 1."""
        self.head.eval()
        self.head.trunk.train()  # targets come in the precision of training, but with no dropout in an encoder
        with torch.no_grad():
            fresh, log_z_sa = self.collector.collect(self.settings.unroll, progress)
            self._note_largest_step(fresh)
            targets, delta = self.targets(fresh, log_z_sa, progress)
            batches = self.batches(targets, updates)
        lr = self.optimiser.settings.lr * self.algorithm.rate(progress)
        with self._training():
            loss = self._regress(targets, batches, lr)
        with torch.no_grad():
            self.after_regression(targets, progress)
        self._refuse_divergence(loss, targets)
        self.plateau.observe(float(ranks.average(delta.abs().mean())), self.steps)
        return {
            "train/loss": float(loss),
            "train/residual_rms": float(delta.square().mean().sqrt()),
            "train/residual_mean": float(delta.mean()),
            "train/entropy": float(torch.special.entr(log_z_sa.softmax(-1)).flatten(2).sum(2).mean()),
            "train/learning_rate": lr,
            **self.collector.finished(),
            **self.own_metrics(),
        }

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

    def _note_largest_step(self, fresh: Rollout) -> None:
        final_reward = self.head.problem.final_reward(fresh.next_state.flatten(0, 1)) * fresh.done.flatten()
        largest = (fresh.beta.flatten() * (fresh.reward.flatten().abs() + final_reward.abs())).max()
        self.largest_step = max(self.largest_step, float(largest) + abs(self.head.ensemble.mu))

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
        """Every rank must call this."""
        own = {
            "generator": self.generator.get_state(),
            "collector": self.collector.state_dict(),
            "largest_step": self.largest_step,
            "repeats": self.network.repeats,
        }
        shared = {"optimiser": self.optimiser.state_dict(), "plateau": self.plateau.state_dict()}
        return shared | {"ranks": ranks.gather(own | self.recipe_state())}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.optimiser.load_state_dict(saved["optimiser"])
        self.plateau.load_state_dict(saved["plateau"])
        if ranks.index() < len(saved["ranks"]):  # a rank that is new to the run begins with its own fresh episodes
            own = saved["ranks"][ranks.index()]
            self.load_recipe_state(own)
            changed = (
                self.collector.episodes.changed_since(own["collector"]["episodes"]) or self.remembers_other_steps()
            )
            self.collector.load_state_dict(own["collector"], anew=changed)
            if changed:
                self.forget()
                warnings.warn(CHANGED, ZDeepWarning, stacklevel=2)
            self.generator.set_state(own["generator"])
            self.largest_step, self.network.repeats = own["largest_step"], own["repeats"]
