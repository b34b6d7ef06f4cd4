"""From a preset and the changes that Python callers give, to the values of a config."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from zdeep.config.presets import CONF, HYDRA_BASE
from zdeep.core.errors import InputError

GROUPS = ("net", "optim")


def plain(config: DictConfig) -> dict[str, Any]:
    return {str(key): value for key, value in OmegaConf.to_container(config, resolve=True).items()}  # type: ignore[union-attr]


def defaults(preset: str, groups: Mapping[str, str]) -> dict[str, Any]:
    """What `env=preset` composes to."""
    try:
        return copy.deepcopy(_composed(*(f"{group}={name}" for group, name in {"env": preset, **groups}.items())))
    except OSError:
        raise InputError(f"no such config among {dict(groups)}") from None


@functools.cache
def _composed(*choices: str) -> dict[str, Any]:
    """Hydra takes longer than a short run does. An application that calls this keeps its own Hydra."""
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module(CONF, **HYDRA_BASE):
            return plain(compose("train", list(choices)))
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
            result[key] = _without_numpy(value)
    return result


def _without_numpy(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_without_numpy, value))
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value
