"""The typed schema of each command's config, and the way from Python arguments to a config."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf
from pydantic import Field, ValidationError, model_validator

from zdeep.core.ensemble import Backup
from zdeep.core.errors import InputError
from zdeep.core.schema import Count, Natural, NonNegative, Positive, Settings, explain
from zdeep.exact.solver import Method
from zdeep.learn.settings import ExploreSettings, LearnSettings, OptimSettings
from zdeep.nets.trunk import NetSettings

Schema = TypeVar("Schema", bound=Settings)
GROUPS = ("net", "optim")
CONF = "zdeep.conf"


class ProblemConfig(Settings):
    env: dict[str, Any]  # checked by the environment's own signature
    backup: Backup
    beta: Annotated[float, Field(ge=0, le=1e15)]
    mu: Annotated[float, Field(ge=-1e15, le=1e15)] | Literal["auto"]
    gamma: Annotated[float, Field(gt=0, le=1)]
    horizon: Count | None
    prior: list[Positive] | Literal["uniform"] | None
    seed: Natural


class BeliefSettings(Settings):
    family: Literal["product", "mixture"]
    components: Annotated[int, Field(ge=2)]
    support: Count


class GradeSettings(Settings):
    max_states: Natural
    samples: Natural
    episodes: Natural


class TrainConfig(ProblemConfig):
    head: Literal["state", "state_action", "belief"]
    beta_range: tuple[NonNegative, NonNegative] | None
    steps: Count | Literal["auto"]
    minutes: Positive | None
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
        if self.belief.family == "mixture" and self.head != "belief":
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


class EvaluateConfig(Settings):
    run: Path
    out: Path | None
    trust: bool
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


def validate(schema: type[Schema], values: Mapping[str, Any]) -> Schema:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        raise explain(error) from None


def plain(config: DictConfig) -> dict[str, Any]:
    return {str(key): value for key, value in OmegaConf.to_container(config, resolve=True).items()}  # type: ignore[union-attr]


def defaults(preset: str, groups: Mapping[str, str]) -> dict[str, Any]:
    """What `env=preset` composes to. A Hydra application that calls this keeps its own Hydra."""
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module(CONF, version_base="1.3"):
            return plain(compose("train", [f"{group}={name}" for group, name in {"env": preset, **groups}.items()]))
    except OSError:
        raise InputError(f"no such config among {dict(groups)}") from None
    finally:
        GlobalHydra.instance().hydra = theirs


def override(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Apply changes whose keys may be dotted, and whose values may be dicts of further changes."""
    result = dict(values)
    for key, value in changes.items():
        group, _, rest = key.partition(".")
        if rest or (isinstance(value, Mapping) and isinstance(result.get(group), dict)):
            inner = result.get(group) or {}
            if not isinstance(inner, dict):
                raise InputError(f"{key}: no such setting")
            result[group] = override(inner, {rest: value} if rest else value)
        else:
            result[key] = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    return result
