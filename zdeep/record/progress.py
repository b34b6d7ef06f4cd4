"""Pictures of a run's history."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zdeep.record.cards import SMALLEST_ERROR
from zdeep.record.history import Columns

LEAST_SPAN = 1.0  # nats of the axis of log Z, or a gap that does not matter would fill it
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
    """The returns get a panel only if one of them has changed."""
    has_returns = any(len(set(_measured(history, name)[1])) > 1 for name in RETURNS)
    panels = [_errors, _returns] if has_returns else [_errors]
    figure = NotebookFigure(figsize=(4.4 * (1 + len(panels)), 3.4), dpi=90, layout="constrained")
    first, *others = figure.subplots(1, 1 + len(panels), sharex=True)
    _interval(first, history, word)
    for axes, draw in zip(others, panels, strict=True):
        draw(axes, history)
    return figure


def _interval(axes: Axes, history: Columns, word: str) -> None:
    """The learned log Z through a run, and the true one or its interval."""
    if (exact := _exact(history)) is not None:
        axes.axhline(exact, color="C2", linestyle="--", linewidth=1, label=f"true: {exact:.6g}")
    else:
        _bounds(axes, history)
    steps, learned = _measured(history, "eval/log_z")
    if len(steps):
        axes.plot(steps, learned, ".-", color="C0", label=f"learned: {learned[-1]:.6g}")
        axes.legend()
    low, high = axes.get_ylim()
    margin = max(0.0, LEAST_SPAN - (high - low)) / 2
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="gradient steps", title=f"log Z at the start: {word}", ylim=(low - margin, high + margin))


def _bounds(axes: Axes, history: Columns) -> None:
    if {"verdict/low", "verdict/high"} <= history.keys():
        low, high = history["verdict/low"], history["verdict/high"]
        both = np.isfinite(low + high)
        axes.fill_between(history["step"][both], low[both], high[both], color="C2", alpha=0.2, linewidth=0)
    for end, style, label in (("verdict/high", "v--", "true: at most"), ("verdict/low", "^--", "true: at least")):
        steps, values = _measured(history, end)
        if len(steps):
            axes.plot(steps, values, style, color="C2", markersize=4, linewidth=1, label=f"{label} {values[-1]:.6g}")


def _errors(axes: Axes, history: Columns) -> None:
    if (exact := _exact(history)) is None:
        lines = {"at the start, by its interval": _measured(history, "error")}
    else:
        steps, learned = _measured(history, "eval/log_z")
        lines = {"at the start": (steps, np.abs(learned - exact))}
    lines["RMSE over all states"] = _measured(history, "oracle/rmse")
    lines["one-step residual"] = _measured(history, "train/residual_rms")
    for colour, (label, (steps, values)) in zip(("C0", "C3", "C1"), lines.items(), strict=True):
        if len(steps):
            axes.plot(steps, values.clip(min=SMALLEST_ERROR), ".-", color=colour, label=label)
    axes.set(xlabel="gradient steps", title="error of log Z, in nats", yscale="log")
    axes.legend()


def _returns(axes: Axes, history: Columns) -> None:
    for name, label in RETURNS.items():
        steps, values = _measured(history, name)
        if len(steps):
            axes.plot(steps, values, ".-" if len(steps) > 1 else "*", label=label)
    axes.set(xlabel="gradient steps", title="return")
    axes.legend()


def _exact(history: Columns) -> float | None:
    values = _measured(history, "oracle/log_z")[1]
    return float(values[-1]) if len(values) else None


def _measured(history: Columns, name: str) -> tuple[np.ndarray, np.ndarray]:
    values = history.get(name, np.full(len(history["step"]), np.nan))
    known = np.isfinite(values)
    return history["step"][known], values[known]
