"""The presets and recipes in conf/. Quick to import, since the command line reads it before anything else."""

import functools
from importlib.resources import files
from typing import Any

import hydra
import yaml

CONF = "zdeep.conf"
# Hydra 1.3 warns without this argument, and later ones warn of it.
HYDRA_BASE: dict[str, Any] = {"version_base": "1.3"} if hydra.__version__.startswith("1.3") else {}


@functools.cache
def presets() -> dict[str, str | None]:
    """Each name, with the Gymnasium id that it is tuned for if there is one."""
    paths = sorted((files(CONF) / "env").iterdir(), key=lambda path: path.name)
    return {path.name.removesuffix(".yaml"): yaml.safe_load(path.read_bytes())["env"].get("id") for path in paths}


def is_sweep(argument: str) -> bool:
    """Whether an argument of the command line names one of the built-in experiments or clusters."""
    group, _, name = argument.partition("=")
    return group in ("experiment", "cluster") and (files(CONF) / group / f"{name}.yaml").is_file()


def preset_for(env_id: str) -> str:
    return next((name for name, tuned_for in presets().items() if tuned_for == env_id), "gym")


@functools.cache
def recipes() -> dict[str, dict[str, Any]]:
    """For each recipe, the values of the keys that are "auto"."""
    return yaml.safe_load((files(CONF) / "recipes.yaml").read_bytes())


@functools.cache
def baselines() -> dict[str, dict[str, Any]]:
    """For each baseline, those of the values that differ from the recipe's."""
    return yaml.safe_load((files(CONF) / "baselines.yaml").read_bytes())
