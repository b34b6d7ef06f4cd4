"""The typed config groups that training reads. docs/configuration.md explains each key."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from zdeep.core.schema import Count, Natural, OrAuto, Positive, Settings, Share

Decay = Annotated[float, Field(ge=0, lt=1)]


def _names_a_function(name: str) -> str:
    if not re.fullmatch(r"[\w.]+:[\w.]+", name):
        raise ValueError("name a function as module:function")
    return name


class LearnSettings(Settings):
    envs: OrAuto[Count]
    unroll: OrAuto[Count]
    replay: Natural
    replayed: Natural
    updates: OrAuto[Count]
    batch: OrAuto[Count]
    trace: OrAuto[Share]
    sweeps: OrAuto[Natural]
    final_alpha: Annotated[float, Field(gt=0, le=1)]
    power: OrAuto[Share]
    loss: Literal["log", "z"] | Annotated[str, AfterValidator(_names_a_function)]

    @property
    def own_loss(self) -> bool:
        """Whether the loss is a user's function."""
        return self.loss not in ("log", "z")


class ExploreSettings(Settings):
    rule: Literal["proportional", "greedy"]
    epsilon: OrAuto[Share]
    final_epsilon: OrAuto[Share]
    hold: Count
    scouts: Share
    restart: Count

    def epsilon_at(self, progress: float) -> float:
        """It reaches its final value half way through the run."""
        return self.epsilon + min(1.0, 2 * progress) * (self.final_epsilon - self.epsilon)


class OptimSettings(Settings):
    lr: OrAuto[Positive]
    betas: tuple[Decay, Decay]
    precondition_every: OrAuto[Natural]
