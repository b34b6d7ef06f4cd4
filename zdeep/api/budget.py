"""How far a run has come: in gradient steps, environment steps or minutes."""

import math
from dataclasses import dataclass

from zdeep.config.schema import TrainConfig
from zdeep.learn import ranks
from zdeep.learn.loop import Learner


@dataclass
class Budget:
    """`env_steps` and `minutes` each replace `steps`. With both, the first to run out ends the run."""

    config: TrainConfig
    learner: Learner
    seconds: float = 0.0  # spent, and the same on every rank

    def __post_init__(self) -> None:
        self.env_steps, self._round = self._counted(), ranks.count() * self.config.learn.envs * self.config.learn.unroll

    @property
    def steps(self) -> int:
        """It shrinks once the run has stopped improving."""
        needed = math.ceil(self.config.steps * (self.learner.source.needed_share if self.config.early_stop else 1))
        return min(needed, self.learner.plateau.end or needed)

    @property
    def updates(self) -> int:
        """In the next round."""
        by_steps = not (self.config.minutes or self.config.env_steps)
        return (
            min(self.config.learn.updates, self.steps - self.learner.steps) if by_steps else self.config.learn.updates
        )

    def progress(self, more_seconds: float = 0.0) -> float:
        """From 0 to 1. No round is begun that would go over `env_steps`."""
        config, shares = self.config, []
        if config.minutes:
            shares.append((self.seconds + more_seconds) / (60 * config.minutes))
        if config.env_steps:
            full = self.env_steps + self._round > config.env_steps
            shares.append(1.0 if full else self.env_steps / config.env_steps)
        return min(1.0, max(shares, default=self.learner.steps / self.steps))

    def count_round(self) -> None:
        """Every rank must call this."""
        before, self.env_steps = self.env_steps, self._counted()
        self._round = max(self._round, self.env_steps - before)

    def _counted(self) -> int:
        return sum(ranks.gather(self.learner.source.counts["env_steps"]))
