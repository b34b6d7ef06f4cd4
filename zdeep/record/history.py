"""The numbers that a run has logged, with a row for each step at which it logged any."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from zdeep.formats.sheet import write_csv

Columns = dict[str, np.ndarray]
COUNTS = ("step", "env_steps")


class History:
    def __init__(self, columns: Mapping[str, Any] | None = None) -> None:
        lists = {name: column.tolist() for name, column in (columns or {}).items()}
        self.rows = [_known(dict(zip(lists, row, strict=True))) for row in zip(*lists.values(), strict=True)]

    def add(self, values: Mapping[str, Any]) -> None:
        """`values` has `step` and `env_steps`."""
        if not self.rows or self.rows[-1]["step"] != values["step"]:
            self.rows.append({})
        self.rows[-1] |= _known(values)

    def columns(self) -> Columns:
        """All of one length, with NaN where a number was not measured."""
        names = dict.fromkeys(name for row in self.rows for name in row)
        return {
            name: np.array([row.get(name, math.nan) for row in self.rows], np.int64 if name in COUNTS else np.float64)
            for name in names
        }

    def write(self, path: Path) -> None:
        names = list(self.columns())
        write_csv(path, names, ([row.get(name, "") for name in names] for row in self.rows))


def _known(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None and math.isfinite(value)}
