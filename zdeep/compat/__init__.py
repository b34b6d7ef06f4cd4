"""Checkpoints of earlier formats, as this release reads them. Nothing is written back."""

import re
from collections.abc import Iterator
from typing import Any

import torch

from zdeep.compat.format_1 import to_format_2
from zdeep.compat.format_2 import to_format_3

OLD_CODES = re.compile(r"^((?:parts\.\d+\.)*)(?:coder|grids|pair_tables)\.")  # what `code` was called, by its kind
OLD_GATES = {"gates": "gates.own", "knots": "gates.knots", "timetable": "gates.timetable"}


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Changes a checkpoint, in place, to the present format."""
    if saved["format"] <= 1:
        to_format_2(saved)
    if saved["format"] <= 2:
        to_format_3(saved)
    _complete_format_3(saved)
    return saved


def _complete_format_3(saved: dict[str, Any]) -> None:
    """Its first runs had no baselines, and other names for some weights."""
    saved["config"].setdefault("algorithm", "zdeep")
    for weights in _dicts_in([saved["weights"], saved.get("learner")]):  # the learner keeps copies
        for key in [key for key in weights if isinstance(key, str) and OLD_CODES.match(key)]:
            weights[OLD_CODES.sub(r"\1code.", key)] = weights.pop(key)
        for trunk in [key.removesuffix("first.bias") for key in weights if str(key).endswith("trunk.first.bias")]:
            _complete_gated(weights, trunk)
    for part in saved["parts"]:
        _complete_format_3(part)


def _complete_gated(weights: dict[str, Any], trunk: str) -> None:
    """A trunk with gates had a class of its own. `trunk` is how its keys begin."""
    if (head := trunk.removesuffix("trunk.")) + "error_scale" in weights:
        weights.setdefault(head + "stretch", torch.ones((), dtype=torch.float64))
    if trunk + "gates" not in weights:  # format 2's keeps its class
        return
    old = {key.removeprefix(trunk): weights.pop(key) for key in list(weights) if key.startswith(trunk)}
    for name, tensor in old.items():
        name = re.sub(r"^layers\.(\d+)", lambda found: f"layers.{int(found[1]) + 1}", name)
        weights[trunk + OLD_GATES.get(name, re.sub(r"^first", "layers.0", name))] = tensor
    weights |= {trunk + "shift": torch.zeros_like(old["last.bias"]), trunk + "scale": torch.ones_like(old["last.bias"])}


def _dicts_in(state: Any) -> Iterator[dict[Any, Any]]:
    if isinstance(state, dict):
        yield state
        state = list(state.values())
    for part in state if isinstance(state, list) else ():
        yield from _dicts_in(part)
