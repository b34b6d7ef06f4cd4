"""What the drawings share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zdeep.core.segments import Bools, Floats

Drawing = tuple[Figure, dict[str, Any]]  # a figure and its numbers
Figures = dict[str, Callable[[], Drawing]]


def panels(title: str, columns: int, rows: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * columns, 3.6 * rows + 0.3), layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def heat_map(axes: Axes, table: Floats, title: str, **style: Any) -> None:
    """An image with its colour bar. NaN shows as dark grey."""
    axes.set(title=title, facecolor="0.2")
    axes.figure.colorbar(axes.imshow(table, interpolation="nearest", **style), ax=axes, shrink=0.85)


def on_grid(values: Floats, free: Bools) -> Floats:
    """One value for each free cell as a table, with NaN in the walls."""
    table = np.full(free.shape, np.nan)
    table[free] = values
    return table
