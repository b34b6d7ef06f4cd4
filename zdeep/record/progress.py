"""Pictures of a run's history."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zdeep.record.cards import SMALLEST_ERROR
from zdeep.record.history import Columns

ERRORS = {"error": "error", "train/residual_rms": "one-step residual"}
RETURNS = {"train/return": "training episodes", "eval/return": "greedy policy"}


class NotebookFigure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def interval_figure(history: Columns, word: str) -> Figure:
    figure = Figure(figsize=(4.2, 3.6), dpi=100, layout="constrained")
    _interval(figure.subplots(), history, word)
    return figure


def history_figure(history: Columns, word: str) -> Figure:
    panels = {"nats": ERRORS, "return": RETURNS}
    panels = {title: lines for title, lines in panels.items() if lines.keys() & history.keys()}
    figure = NotebookFigure(figsize=(4 * (1 + len(panels)), 3.2), dpi=90, layout="constrained")
    first, *others = figure.subplots(1, 1 + len(panels), squeeze=False, sharex=True)[0]
    _interval(first, history, word)
    for axes, (title, lines) in zip(others, panels.items(), strict=True):
        for name, label in lines.items():
            steps, values = _measured(history, name)
            if len(steps):
                axes.plot(steps, values.clip(min=SMALLEST_ERROR) if lines is ERRORS else values, ".-", label=label)
        axes.set(xlabel="gradient steps", title=title, yscale="log" if lines is ERRORS else "linear")
        axes.legend()
    return figure


def _interval(axes: Axes, history: Columns, word: str) -> None:
    """The learned log Z through a run, and the interval for the true one."""
    if {"verdict/low", "verdict/high"} <= history.keys():
        low, high = history["verdict/low"], history["verdict/high"]
        both = np.isfinite(low + high)
        axes.fill_between(history["step"][both], low[both], high[both], color="C2", alpha=0.2, linewidth=0)
    for end, style, label in (("verdict/high", "v--", "true: at most"), ("verdict/low", "^--", "true: at least")):
        if end in history:
            axes.plot(*_measured(history, end), style, color="C2", markersize=4, linewidth=1, label=label)
    steps, learned = _measured(history, "eval/log_z")
    if len(steps):
        axes.plot(steps, learned, ".-", color="C0", label=f"learned: {learned[-1]:.6g}")
        axes.legend()
    axes.set(xlabel="gradient steps", title=f"log Z at the start: {word}")


def _measured(history: Columns, name: str) -> tuple[np.ndarray, np.ndarray]:
    values = history.get(name, np.full(len(history["step"]), np.nan))
    known = np.isfinite(values)
    return history["step"][known], values[known]
