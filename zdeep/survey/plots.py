"""The report's two figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zdeep.record.cards import SMALLEST_ERROR
from zdeep.survey.compute import Contest
from zdeep.survey.runs import ERRORS, grouped, values_of
from zdeep.survey.series import Series

MOST_IN_LEGEND = 12


def scaling_figure(lines: list[Series], y: str) -> Figure:
    """Lines through the medians over seeds, with bands from the least to the greatest, and the laws that fit."""
    figure = Figure(figsize=(15, 5), dpi=100, layout="constrained")
    x, rows = lines[0].x, [row for line in lines for runs in line.points for row in runs]
    clock = "cpu_seconds" if values_of(rows, "cpu_seconds") else "seconds"
    panels = [
        ("error, nats", ERRORS) if y == "log_z_error" else (y, {y: ""}),
        (clock, {clock: ""}) if x != clock else ("steps", {"steps": ""}),
        ("peak memory, MB", {"peak_memory_mb": ""}),
    ]
    for axes, (title, measures) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for colour, line in enumerate(lines):
            for (column, meaning), style in zip(measures.items(), ("o-", "s--", "^:"), strict=False):
                _draw(axes, line, column, style, f"C{colour}", f"{line.name}: {meaning}".strip(": "))
            if y in measures and (law := line.law(y)) and not law.misfit:
                places = np.array([place for place, _ in line.measured(y) if place > 0])
                label = f"exponent {law.exponent:.2f} ({law.low:.2f} to {law.high:.2f})"
                axes.plot(places, law(places), color=f"C{colour}", linewidth=5, alpha=0.3, label=label)
        listed = values_of([row for row in rows if row.get("oracle.rmse") is not None], x)
        if x == "states" and listed and max(listed) < max(values_of(rows, x)):
            axes.axvline(max(listed), color="grey", linestyle="-.", label="last size that the oracle listed")
        _scale(axes, sorted({place for line in lines for place, _ in line.measured(x)}), y in measures)
        _label(axes, title, x)
    return figure


def compute_figure(contests: list[Contest], cost: str, error: str, wanted: float) -> Figure:
    """Each problem's frontier over its settings' curves; and, if sizes differ, what each needs for `wanted`."""
    sized = [contest for contest in contests if contest.states]
    panels = 2 if len({contest.states for contest in sized}) > 1 else 1
    figure = Figure(figsize=(7.5 * panels, 5), dpi=100, layout="constrained")
    left, *right = figure.subplots(1, panels, squeeze=False)[0]
    alone = len(contests) == 1
    for colour, contest in enumerate(contests):
        for setting, curve in contest.curves.items():
            style = {"label": setting} if alone else {"color": f"C{colour}", "alpha": 0.4}
            left.step(curve.compute, curve.error.clip(min=SMALLEST_ERROR), where="post", linewidth=1, **style)
        best = contest.frontier
        style = {"color": "black", "alpha": 0.25, "linewidth": 5} if alone else {"color": f"C{colour}", "linewidth": 2}
        label = f"{contest.problem}: the best" if len(contest.curves) > 1 else contest.problem
        left.step(best.compute, best.error.clip(min=SMALLEST_ERROR), where="post", label=label, **style)
    left.axhline(wanted, color="grey", linestyle=":")
    left.set(xscale="log", yscale="log")
    _label(left, f"{error} in nats, for an amount of compute", cost)
    for axes in right:
        _draw_needs(axes, sized, wanted)
        _label(axes, f"{cost} to an error of {wanted:g}", "states")
    return figure


def _draw_needs(axes: Axes, contests: list[Contest], wanted: float) -> None:
    for colour, (env, own) in enumerate(grouped(contests, lambda contest: contest.env).items()):
        states, needs, spent = np.array(
            [(one.states, one.frontier.needs(wanted), one.frontier.compute[-1]) for one in own], dtype=float
        ).T
        reached = np.isfinite(needs)
        style = "o-" if len(set(states)) == len(states) else "o"
        axes.plot(states[reached], needs[reached], style, color=f"C{colour}", label=env)
        if not reached.all():
            axes.plot(states[~reached], spent[~reached], "^", color=f"C{colour}", mfc="none", label="more than this")
    axes.set(xscale="log", yscale="log")


def _draw(axes: Axes, line: Series, column: str, style: str, colour: str, label: str) -> None:
    if not (measured := line.measured(column)):
        return
    places = [place for place, _ in measured]
    spans = np.array([np.percentile(values, [0, 50, 100]) for _, values in measured])
    low, middle, high = (spans.clip(min=SMALLEST_ERROR) if column in ERRORS else spans).T
    axes.plot(places, middle, style, color=colour, label=label)
    axes.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)


def _scale(axes: Axes, places: list[float], for_a_law: bool) -> None:
    axes.set_xscale("log" if places[0] > 0 else "linear")
    if places[-1] < 100 * places[0] and len(places) < 10:  # a short log axis crowds its own labels
        axes.set_xticks(places, [f"{place:.4g}" for place in places])
        axes.set_xticks([], minor=True)
    least, most = axes.dataLim.y0, axes.dataLim.y1
    if 0 < least < np.inf and (for_a_law or most > 30 * least):
        axes.set_yscale("log")
    elif 0 < least < np.inf:
        axes.set_ylim(0, 1.1 * most)


def _label(axes: Axes, title: str, x: str) -> None:
    axes.set_title(title, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    if names := axes.get_legend_handles_labels()[1]:
        for text in axes.legend(fontsize=8 if len(names) <= MOST_IN_LEGEND else 5).get_texts():
            text.set_parse_math(False)
