"""From format 2 to format 3, which names its network's architecture and keeps the learner's state part by part."""

from typing import Any

import torch
from torch import Tensor

ARCHITECTURES = {"vectors": "vectors", "general": "gated", "walks": "walks", "map": "grids"}  # by recipe
REBUILT = {"general"}  # recipes whose parts cannot take their old state: such a run keeps only its network


def to_format_3(saved: dict[str, Any]) -> None:
    config = saved["config"]
    config["learn"]["power"] = "auto"
    otherwise = "mixture" if config["belief"]["family"] == "mixture" else "standard"
    saved["architecture"] = ARCHITECTURES.get(config["recipe"], otherwise)
    if saved["architecture"] == "gated":
        _add_to_gated(saved["weights"])
    if "learner" in saved:
        convert = _steps_and_counts if config["recipe"] in REBUILT else _by_part
        saved["learner"] = convert(saved["learner"])
    for part in saved["parts"]:
        to_format_3(part)


def _add_to_gated(weights: dict[str, Tensor]) -> None:
    """What the present head has beyond the old one, at values that change no answer."""
    weights["corrections"] = weights.pop("table")
    if "coder.fade" in weights:
        weights["old_coder.fade"] = weights.pop("coder.fade")
    weights |= {"slope": torch.zeros(0), "unit": torch.ones(()), "error_scale": torch.ones(())}
    weights |= {f"table.{name}": torch.zeros(0) for name in ("keys", "log_z", "choices", "log_policy")}


def _steps_and_counts(learner: dict[str, Any]) -> dict[str, Any]:
    """The state from which a learner starts afresh."""
    counts = [rank["collector"]["counts"] for rank in learner["ranks"]]
    return {"steps": _steps(learner), "counts": {name: sum(own[name] for own in counts) for name in counts[0]}}


def _steps(learner: dict[str, Any]) -> int:
    return (learner.get("optimiser") or learner["ranks"][0])["steps"]


def _by_part(learner: dict[str, Any]) -> dict[str, Any]:
    return {
        "steps": _steps(learner),
        "finished_at": None,
        "plateau": learner["plateau"],
        "recovery": {"setbacks": 0, "failed_at": 0, "returned_to": 0, "best": None},
        "regress": _picked(learner, "optimiser") | _picked(learner["ranks"][0], "recent", "made_at"),
        "ranks": [_rank(rank) for rank in learner["ranks"]],
    }


def _rank(rank: dict[str, Any]) -> dict[str, Any]:
    explorer = rank["collector"]["explorer"]
    for old, new in (("scouts", "visits"), ("holders", "repeat")):
        explorer[new] = explorer.pop(old, None)
    source = _picked(rank, "collector", "replay", "known")
    backup = {"best_step": 0.0} | _picked(rank, "best_step", "best_end")
    if "walkers" in rank:
        source |= {"length": rank["walkers"]["length"], "chains": rank["walkers"]["wanderers"]}
        backup["target"] = rank["lagging"]
    met_dead_end, lowest = rank.get("dead_ends", (False, 0.0))
    return _picked(rank, "generator", "largest_step", "repeats") | {
        "met_dead_end": met_dead_end,
        "counts": rank["collector"].pop("counts"),
        "source": source,
        "backup": backup,
        "level": {"lowest": lowest},
    }


def _picked(state: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: state[name] for name in names if name in state}
