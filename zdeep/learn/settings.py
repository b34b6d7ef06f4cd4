"""The typed config groups that training reads. docs/configuration.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field

from zdeep.core.schema import Count, Natural, Positive, Settings, Share

Decay = Annotated[float, Field(ge=0, lt=1)]


class LearnSettings(Settings):
    envs: Count | Literal["auto"]
    unroll: Count
    replay: Natural
    replayed: Natural
    updates: Count
    batch: Count | Literal["auto"]
    trace: Share
    sweeps: Natural
    final_alpha: Annotated[float, Field(gt=0, le=1)]
    loss: Literal["log", "z"]


class ExploreSettings(Settings):
    rule: Literal["proportional", "greedy"]
    epsilon: Share
    final_epsilon: Share
    hold: Count
    scouts: Share
    restart: Count


class OptimSettings(Settings):
    lr: Positive
    betas: tuple[Decay, Decay]
    precondition_every: Natural
