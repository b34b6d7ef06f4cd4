"""Checkpoints of earlier formats, as this release reads them. Nothing is written back."""

from typing import Any

from zdeep.compat.format_1 import to_format_2
from zdeep.compat.format_2 import to_format_3


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Changes a checkpoint, in place, to the present format."""
    if saved["format"] <= 1:
        to_format_2(saved)
    if saved["format"] <= 2:
        to_format_3(saved)
    _name_algorithm(saved)
    return saved


def _name_algorithm(saved: dict[str, Any]) -> None:
    """A run from before there were baselines has no such key, even in format 3."""
    saved["config"].setdefault("algorithm", "zdeep")
    for part in saved["parts"]:
        _name_algorithm(part)
