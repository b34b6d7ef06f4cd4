"""A sweep's job, named for the settings in which it differs from the others."""

import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

LONGEST_VALUE, LONGEST_TITLE = 30, 100


def title_of_job(folder: Path) -> str:
    """Such as `net.width=64,seed=1`, fit to name a folder. Empty if the job's folder has a name of the user's."""
    hydra: Any = HydraConfig.get()
    if folder.name != str(hydra.job.num):
        return ""
    swept, parts = _swept_keys(folder.parent / "multirun.yaml"), []
    for line in OmegaConf.to_container(hydra.overrides.task) or ():
        key, _, value = str(line).lstrip("+~").partition("=")
        if key in swept:
            parts.append(f"{key}={value[-LONGEST_VALUE:]}")
    return re.sub(r"[^A-Za-z0-9_=,.+-]+", "_", ",".join(parts))[:LONGEST_TITLE].rstrip(".")


def _swept_keys(record: Path) -> set[str]:
    """From what Hydra writes of a sweep before it starts the jobs. A worker on another machine may not see that."""
    try:
        hydra = yaml.safe_load(record.read_bytes())["hydra"]
    except (OSError, TypeError, KeyError, yaml.YAMLError):
        return set()
    lines = [f"{key}={values}" for key, values in (hydra["sweeper"].get("params") or {}).items()]
    overrides = OverridesParser.create().parse_overrides([*lines, *hydra["overrides"]["task"]])
    last = {override.key_or_group: override for override in overrides}
    return {key for key, override in last.items() if override.is_sweep_override()}
