"""The presets and recipes in conf/. Quick to import, since the command line reads it before anything else."""

import functools
from importlib.resources import files
from typing import Any

import yaml


@functools.cache
def presets() -> dict[str, str | None]:
    """Each name, with the Gymnasium id that it is tuned for if there is one."""
    paths = sorted((files("zdeep.conf") / "env").iterdir(), key=lambda path: path.name)
    return {path.name.removesuffix(".yaml"): yaml.safe_load(path.read_bytes())["env"].get("id") for path in paths}


def preset_for(env_id: str) -> str:
    return next((name for name, tuned_for in presets().items() if tuned_for == env_id), "gym")


@functools.cache
def recipes() -> dict[str, dict[str, Any]]:
    """For each recipe, the values of the keys that are "auto"."""
    return yaml.safe_load((files("zdeep.conf") / "recipes.yaml").read_bytes())


@functools.cache
def baselines() -> dict[str, dict[str, Any]]:
    """For each baseline, those of the values that differ from the recipe's."""
    return yaml.safe_load((files("zdeep.conf") / "baselines.yaml").read_bytes())
