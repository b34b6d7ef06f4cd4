"""The typed schema of each command's config."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from zdeep.core.ensemble import Backup
from zdeep.core.schema import Count, Natural, NonNegative, OrAuto, Positive, Settings, dotted, explain, keys_of
from zdeep.exact.solver import Method
from zdeep.grade.settings import GradeSettings
from zdeep.learn.settings import ExploreSettings, LearnSettings, OptimSettings
from zdeep.nets.trunk import NetSettings

Schema = TypeVar("Schema", bound=Settings)


class ProblemConfig(Settings):
    env: dict[str, Any]  # checked by the environment's own signature
    backup: Backup
    beta: OrAuto[Annotated[float, Field(ge=0, le=1e15)]]
    mu: Annotated[float, Field(ge=-1e15, le=1e15)] | Literal["auto"]
    gamma: OrAuto[Annotated[float, Field(gt=0, le=1)]]
    horizon: Count | None
    prior: list[Positive] | Literal["uniform"] | None
    seed: Natural


class BeliefSettings(Settings):
    family: Literal["auto", "product", "mixture"]
    components: OrAuto[Annotated[int, Field(ge=2)]]
    support: Count


class TrainConfig(ProblemConfig):
    algorithm: Literal["zdeep", "dqn", "soft_q", "trajectory_balance", "tabular_z"]
    head: Literal["auto", "state", "state_action", "belief"]
    beta_range: tuple[NonNegative, NonNegative] | None
    recipe: Literal["auto", "standard", "general", "chance", "map", "control", "walks", "vectors", "delta"]
    steps: OrAuto[Count]
    early_stop: OrAuto[bool]
    minutes: Positive | None
    env_steps: Count | None
    device: str
    threads: Count | Literal["auto"]
    resume: Path | None
    trust: bool
    checkpoint_every: Count
    net: NetSettings
    optim: OptimSettings
    learn: LearnSettings
    explore: ExploreSettings
    belief: BeliefSettings
    grade: GradeSettings

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.beta_range and self.beta_range[0] >= self.beta_range[1]:
            raise ValueError(f"beta_range={list(self.beta_range)} should be [low, high] with low below high")
        if self.head == "belief" and self.backup != "variational":
            raise ValueError("head=belief learns the variational solution; use head=state for backup=averaged")
        if self.belief.family == "mixture" and self.head not in ("auto", "belief"):
            raise ValueError("belief.family=mixture needs head=belief")
        if self.learn.loss == "z" and self.head == "state_action":
            raise ValueError("learn.loss=z needs a model; use head=state or head=belief")
        return self


class SolveConfig(ProblemConfig):
    method: Literal["z", "optimal", "path_programming", "ground_state"]
    solver: Method
    tol: Positive
    betas: Annotated[list[NonNegative], Field(min_length=1)] | None
    paths: Natural


class SearchSettings(Settings):
    width: Count
    plans: Count


class EvaluateConfig(Settings):
    run: Path
    out: Path | None
    trust: bool
    device: str
    beta: NonNegative | None
    seed: Natural
    episodes: Annotated[int, Field(ge=2)]
    samples: Natural
    write_samples: Natural
    starts: Path | None
    search: SearchSettings


class ReportConfig(Settings):
    runs: Path
    out: Path | None
    x: str
    y: str
    error: Positive


def validate(schema: type[Schema], values: Mapping[str, Any], beside: Collection[str] = ()) -> Schema:
    """`beside` are names outside the config that a mistyped key may have meant."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        of_env = [key for key, _ in dotted(values) if key.startswith("env.")]
        raise explain(error, [*keys_of(schema), *of_env, *beside]) from None
