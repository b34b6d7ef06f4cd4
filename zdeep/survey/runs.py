"""A run as a row of numbers, and the settings in which runs differ."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import yaml

from zdeep.core.schema import dotted
from zdeep.record.folder import CONFIG, SUMMARY

Row = dict[str, Any]
Item = TypeVar("Item")
SEEDS = ("seed", "env.seed")
OF_THE_PROBLEM = ("backup", "beta", "beta_range", "mu", "gamma", "horizon", "prior")
COSTS = ("cpu_seconds", "flops", "env_steps")
ERRORS = ("log_z_error", "oracle.rmse", "estimate_error")
COLUMNS = (
    *("states", "steps", *ERRORS, "estimate.ess", "seconds", "peak_memory_mb"),
    *("parameters", "env_steps", "log_z", "return"),
    *("oracle.log_z", "oracle.max_error", "oracle.policy_tv", "oracle.greedy_success"),
    *("estimate.log_z", "estimate.stderr", "estimate.lower_bound", "estimate.upper_bound"),
    *("verdict.word", "verdict.low", "verdict.high", "verdict.tolerance"),
    *("cpu_seconds", "setup_seconds", "grade_seconds", "flops", "visited.rmse", "table_states"),
)


def read_run(folder: Path, root: Path) -> Row:
    """A run that cannot be read is still a row."""
    row: Row = {"run": str(folder.relative_to(root)), "folder": folder, "status": "unreadable", "config": {}}
    try:
        if (folder / CONFIG).exists():
            row["config"] = dict(dotted(yaml.safe_load((folder / CONFIG).read_bytes())))
        row |= {key: value for key, value in dotted(json.loads((folder / SUMMARY).read_bytes())) if key != "config"}
    except FileNotFoundError:
        row["status"] = "no summary"
    except (OSError, ValueError, AttributeError, yaml.YAMLError):
        pass
    row |= {key.removeprefix("cost."): value for key, value in row.items() if key.startswith("cost.")}
    exact, estimate, reference = row.get("oracle.log_z"), row.get("estimate.log_z"), true_log_z(row)
    row["log_z_error"] = None if reference is None or row.get("log_z") is None else abs(row["log_z"] - reference)
    row["estimate_error"] = None if exact is None or estimate is None else abs(estimate - exact)
    return row


def true_log_z(row: Row) -> float | None:
    """The exact value or, where there is none, the estimate."""
    return row.get("estimate.log_z") if row.get("oracle.log_z") is None else row["oracle.log_z"]


def grouped(rows: Iterable[Item], key: Callable[[Item], Hashable]) -> dict[Any, list[Item]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def decides_z(key: str, rows: list[Row]) -> bool:
    """Whether runs that differ in this config key learn different Zs. The Z of beliefs is not that of states."""
    if key == "head":
        return any(row["config"].get(key) == "belief" for row in rows)
    return key.startswith("env.") or key in OF_THE_PROBLEM


def varying(rows: list[Row]) -> list[str]:
    """The config keys in which runs of one environment differ, but for those that only follow from the others.

    Those that decide Z come first, so that none is taken to follow from a setting of the learner.
    """
    keys: dict[str, None] = {}
    for same_env in grouped(rows, lambda row: row.get("env")).values():
        configs = [row["config"] for row in same_env if row["config"]]
        keys |= {key: None for config in configs for key in config if len({str(c.get(key)) for c in configs}) > 1}
    kept: list[str] = []
    for key in sorted(keys, key=lambda key: (not key.startswith("env."), not decides_z(key, rows), key != "algorithm")):
        alike = grouped(rows, lambda row: str([row.get("env"), *map(row["config"].get, kept)]))
        follows = all(len({str(row["config"].get(key)) for row in group}) == 1 for group in alike.values())
        if key == "algorithm" or not (follows or key in SEEDS):
            kept.append(key)
    return kept


def values_of(rows: list[Row], column: str) -> list[float]:
    found = [row.get(column, row["config"].get(column)) for row in rows]
    return [float(value) for value in found if isinstance(value, int | float)]


def label_of(row: Row, keys: list[str], with_env: bool = True) -> str:
    settings = [f"{key}={row['config'].get(key)}" for key in keys]
    return " ".join([str(row.get("env")), *settings] if with_env else settings)
