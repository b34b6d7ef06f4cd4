"""The typed config groups that training reads. docs/configuration.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from zdeep.core.schema import Count, Natural, OrAuto, Positive, Settings, Share

Decay = Annotated[float, Field(ge=0, lt=1)]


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
    loss: Literal["log", "z"]


class ExploreSettings(Settings):
    rule: Literal["proportional", "greedy"]
    epsilon: OrAuto[Share]
    final_epsilon: OrAuto[Share]
    hold: Count
    scouts: Share
    restart: Count


class OptimSettings(Settings):
    lr: OrAuto[Positive]
    betas: tuple[Decay, Decay]
    precondition_every: OrAuto[Natural]
