"""The one training loop: collect some steps, and learn from them. Each recipe says how."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep.core.errors import ZDeepWarning
from zdeep.learn import ranks
from zdeep.learn.algorithm import Algorithm
from zdeep.learn.collect import Collector
from zdeep.learn.network import Network
from zdeep.learn.plateau import Plateau
from zdeep.learn.replay import Rollout
from zdeep.learn.settings import ExploreSettings, LearnSettings
from zdeep.nets.heads import Head

CHANGED = (
    "the environment has changed since the run was saved: the same actions lead to other rewards or observations. "
    "The stored steps are dropped, and the network learns the new problem in what is left of the budget"
)


class Learner(ABC):
    """All that training changes. `state_dict` is enough to carry on bit for bit."""

    def __init__(
        self, head: Head, algorithm: Algorithm, learn: LearnSettings, explore: ExploreSettings, seed: int
    ) -> None:
        self.head, self.network, self.algorithm, self.settings = head, Network(head), algorithm, learn
        self._seed = int(np.random.SeedSequence([seed, ranks.index()]).generate_state(1)[0])
        self.generator = torch.Generator().manual_seed(self._seed)
        self.collector = Collector(self.network, algorithm, learn.envs, explore, self.generator)
        self.plateau = Plateau(algorithm.early_stop, algorithm.stagger, learn.unroll)
        self.largest_step = 1.0

    @property
    @abstractmethod
    def steps(self) -> int: ...

    @abstractmethod
    def learn(self, fresh: Rollout, log_z_sa: Tensor, progress: float, updates: int) -> tuple[Tensor, dict[str, float]]:
        """Take `updates` steps. Gives the one-step residuals before them, and numbers to log."""

    @abstractmethod
    def recipe_state(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_recipe_state(self, saved: dict[str, Any]) -> None: ...

    def own_metrics(self) -> dict[str, float]:
        return {}

    def remembers_other_steps(self) -> bool:
        """Whether the problem no longer takes the steps that are stored."""
        return False

    def forget(self) -> None:  # noqa: B027
        """Drop the stored steps."""

    @property
    def met_dead_end(self) -> bool:
        """Whether a finite stand-in for one has entered the targets."""
        return False

    def round(self, progress: float, updates: int) -> dict[str, float]:
        """Collect once, and take `updates` steps. `progress` runs from 0 to 1."""
        with torch.no_grad():
            fresh, log_z_sa = self.collector.collect(self.settings.unroll, progress)
            self._note_largest_step(fresh)
        delta, metrics = self.learn(fresh, log_z_sa, progress, updates)
        self.plateau.observe(float(ranks.average(delta.abs().mean())), self.steps)
        return {
            **metrics,
            "train/residual_rms": float(delta.square().mean().sqrt()),
            "train/residual_mean": float(delta.mean()),
            "train/entropy": float(torch.special.entr(log_z_sa.softmax(-1)).flatten(2).sum(2).mean()),
            **self.collector.finished(),
            **self.own_metrics(),
        }

    def _note_largest_step(self, fresh: Rollout) -> None:
        final_reward = self.head.problem.final_reward(fresh.next_state.flatten(0, 1)) * fresh.done.flatten()
        largest = (fresh.beta.flatten() * (fresh.reward.flatten().abs() + final_reward.abs())).max()
        self.largest_step = max(self.largest_step, float(largest) + abs(self.head.ensemble.mu))

    def state_dict(self) -> dict[str, Any]:
        """Every rank must call this."""
        own = {
            "generator": self.generator.get_state(),
            "collector": self.collector.state_dict(),
            "largest_step": self.largest_step,
            "repeats": self.network.repeats,
        }
        return {"plateau": self.plateau.state_dict(), "ranks": ranks.gather(own | self.recipe_state())}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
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
