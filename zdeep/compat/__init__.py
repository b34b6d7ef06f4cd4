"""Checkpoints of earlier formats, as this release reads them. Nothing is written back."""

import re
from typing import Any

from zdeep.compat.format_1 import to_format_2
from zdeep.compat.format_2 import to_format_3

OLD_CODES = re.compile(r"^((?:parts\.\d+\.)*)(?:coder|grids|pair_tables)\.")  # what `code` was called, by its kind


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Changes a checkpoint, in place, to the present format."""
    if saved["format"] <= 1:
        to_format_2(saved)
    if saved["format"] <= 2:
        to_format_3(saved)
    _complete_format_3(saved)
    return saved


def _complete_format_3(saved: dict[str, Any]) -> None:
    """Its first runs had no baselines, and other names for the codes."""
    saved["config"].setdefault("algorithm", "zdeep")
    _rename_codes([saved["weights"], saved.get("learner")])
    for part in saved["parts"]:
        _complete_format_3(part)


def _rename_codes(state: Any) -> None:
    """Wherever there are weights, since the learner keeps copies of them."""
    if isinstance(state, dict):
        for key in [key for key in state if isinstance(key, str) and OLD_CODES.match(key)]:
            state[OLD_CODES.sub(r"\1code.", key)] = state.pop(key)
        state = list(state.values())
    for part in state if isinstance(state, list) else ():
        _rename_codes(part)
