"""The one learner. A recipe chooses its parts."""

import numpy as np
import torch

from zdeep.core.errors import DivergenceError
from zdeep.learn import ranks
from zdeep.learn.parts import Context, Part, Recipe, Round, State
from zdeep.learn.recovery import GENTLER, Recovery, runaway_bound
from zdeep.learn.schedules import Plateau
from zdeep.learn.settings import LearnSettings
from zdeep.nets.heads import Head
from zdeep.protocol.devices import CPU, moved, on


class Learner:
    """All that training changes, but for the head's weights. With those, `state_dict` carries on bit for bit."""

    def __init__(
        self, head: Head, recipe: Recipe, settings: LearnSettings, seed: int, early_stop: bool, device: torch.device
    ) -> None:
        own_seed = int(np.random.SeedSequence([seed, ranks.index()]).generate_state(1)[0])
        self.head, self.recipe = head, recipe
        self.context = Context(head, settings, own_seed, device)
        with on(device):
            self.source = self.context.source = recipe.source(self.context)
            self.backup = recipe.backup(self.context)
            self.level = recipe.level(self.context)
            self.regress = recipe.regress(self.context)
        self.parts: tuple[Part, ...] = (self.source, self.backup, self.level, self.regress)
        self.plateau = Plateau(early_stop, self.source.episode_length, settings.unroll)
        self.recovery = Recovery(head)
        self._finished_at: int | None = None

    @property
    def steps(self) -> int:
        return self.context.steps

    def round(self, progress: float, updates: int) -> dict[str, float]:
        """Draw one sample, and take `updates` steps towards its targets.

        Args:
            progress: The share of the budget that is spent.
            updates: The number of steps.

        Returns:
            Numbers to log.

        Raises:
            DivergenceError: If training goes wrong, and the steps that were taken show that Z is infinite.
        """
        with on(self.context.device):
            return self._round(progress, updates)

    def _round(self, progress: float, updates: int) -> dict[str, float]:
        recipe, network = self.recipe, self.context.network
        with torch.no_grad():
            for part in self.parts:
                part.before_round()
            sample = self.source.draw(progress)
            residuals = self.backup.residuals(sample, progress)
            error = float(ranks.average(residuals.delta.abs().mean()))
            self.recovery.consider(error, residuals, self.context, progress)
            corrections = recipe.multistep(network, sample, residuals, progress)
            targets = recipe.interpolate(network, sample, residuals, corrections, progress)
            targets = self.level.follow(sample, residuals, targets)
            formed = Round(progress, sample, residuals, targets)
            for part in self.parts:
                part.before_regression(formed)
        self.regress.fit(formed, self.backup, updates)
        self.context.steps += updates
        with torch.no_grad():
            for part in self.parts:
                part.after_regression(formed)
            reach = self.regress.reach(formed)
        metrics = {name: value for part in self.parts for name, value in part.metrics().items()}
        if ranks.any_of(not reach < runaway_bound(self.context)):
            self._refuse_infinite_z(formed)
            self._go_back()
            return metrics | self.recovery.residual_metrics
        self.plateau.observe(error, self.steps, self.source.may_settle(progress))
        return metrics | residuals.metrics()

    @torch.no_grad()
    def finish(self) -> None:
        """Let the parts do their last work. A run that is resumed, and takes no more steps, does not repeat it."""
        if self._finished_at == self.steps:
            return
        self._finished_at = self.steps
        with on(self.context.device):
            for part in self.parts:
                part.finish()

    def _refuse_infinite_z(self, formed: Round) -> None:
        if ranks.any_of(self.source.proves_infinite_z(formed.sample)):
            raise DivergenceError(
                f"Z is infinite: among the steps that training took by step {self.steps} are loops whose weight grows "
                "each time round; lower mu, or set gamma below 1 or a horizon"
            )

    def _go_back(self) -> None:
        self.recovery.go_back(self.steps)
        self.context.caution = GENTLER**self.recovery.setbacks
        self._restart()

    def _restart(self) -> None:
        for part in self.parts:
            part.restart()

    def state_dict(self) -> State:
        """Every rank must call this, and only rank 0 gets all of it. Its tensors are on the host."""
        context = self.context
        own = {
            "generator": context.generator.get_state(),
            "largest_step": context.largest_step,
            "met_dead_end": context.met_dead_end,
            "repeats": context.network.repeats,
            "counts": self.source.counts,
            "source": self.source.state_dict(),
            "backup": self.backup.state_dict(),
            "level": self.level.state_dict(),
        }
        return {
            "steps": self.steps,
            "finished_at": self._finished_at,
            "plateau": self.plateau.state_dict(),
            "recovery": moved(self.recovery.state_dict(), CPU),
            "regress": moved(self.regress.state_dict(), CPU),
            "ranks": ranks.gather_on_first(moved(own, CPU)),
        }

    def load_state_dict(self, saved: State) -> None:
        """Call it once the head has its weights.

        A state of only `steps` and `counts` starts the parts afresh from those weights. It is what is left of a run
        whose learner had other parts.
        """
        with on(self.context.device):
            self._load(saved)

    def _load(self, saved: State) -> None:
        context = self.context
        context.steps = saved["steps"]
        if "ranks" not in saved:
            self.source.counts.update({} if ranks.index() else saved["counts"])
            self._restart()
            return
        self._finished_at = saved["finished_at"]
        self.plateau.load_state_dict(saved["plateau"])
        self.recovery.load_state_dict(saved["recovery"])
        context.caution = GENTLER**self.recovery.setbacks
        self.regress.load_state_dict(saved["regress"])
        if ranks.index() >= len(saved["ranks"]):  # a rank that is new to the run begins with its own fresh episodes
            self.backup.restart()
            return
        own = moved(saved["ranks"][ranks.index()], context.device)
        self.source.counts.update(own["counts"])
        self.source.load_state_dict(own["source"])
        self.backup.load_state_dict(own["backup"])
        self.level.load_state_dict(own["level"])
        context.generator.set_state(own["generator"].cpu())
        context.largest_step = own["largest_step"]
        context.met_dead_end = own["met_dead_end"]
        context.network.repeats = own["repeats"]
