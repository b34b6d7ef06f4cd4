"""The report's two figures, sized for the width of a page."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from zdeep.record.cards import SMALLEST_ERROR
from zdeep.survey.compute import Contest, Curve
from zdeep.survey.runs import ERRORS, grouped, values_of
from zdeep.survey.series import Series

WIDTH, PANEL_HEIGHT, LEGEND_ROW, DPI = 9.0, 2.9, 0.22, 200  # inches, and dots in one
MOST_COLUMNS, MOST_PROBLEMS, MOST_IN_LEGEND, LEGEND_CHARACTERS = 3, 11, 24, 120
MARKERS, DASHES = "osDvPXh", ("-", "--", ":", "-.")
AXIS_NAMES = {
    "log_z_error": "error at the start (nats)",
    "oracle.rmse": "RMSE of log Z (nats)",
    "estimate_error": "error of the estimate (nats)",
    "cpu_seconds": "CPU time (s)",
    "seconds": "time by the clock (s)",
    "env_steps": "environment steps",
    "steps": "gradient steps",
    "flops": "FLOPs",
    "peak_memory_mb": "peak memory (MB)",
}

Legend = dict[str, Artist]
Style = dict[str, Any]


def scaling_figure(lines: list[Series], y: str) -> Figure:
    """A panel for each measure: medians over seeds, bars from the least to the greatest, and the laws that fit."""
    x, rows = lines[0].x, [row for line in lines for runs in line.points for row in runs]
    clock = "cpu_seconds" if values_of(rows, "cpu_seconds") else "seconds"
    others = [*(ERRORS if y == "log_z_error" else ()), "steps" if x == clock else clock, "peak_memory_mb"]
    columns = [y, *(column for column in others if column != y and values_of(rows, column))]
    figure, panels = _page(len(columns))
    styles = _styles([line.name for line in lines])
    legend: Legend = {}
    for axes, column in zip(panels, columns, strict=True):
        for line in lines:
            _draw(axes, line, column, styles[line.name])
        _scale(axes, sorted({place for line in lines for place, _ in line.measured(x)}), column in (y, *ERRORS))
        _label(axes, x, column)
    for line in lines:
        name = line.name
        if (law := line.law(y)) and not law.misfit:
            places = np.array([place for place, _ in line.measured(y) if place > 0])
            panels[0].plot(places, law(places), color=styles[name]["color"], linewidth=5, alpha=0.3)
            name += f": exponent {law.exponent:.2f} ({law.low:.2f} to {law.high:.2f})"
        legend[name] = Line2D([], [], **styles[line.name])
    listed = values_of([row for row in rows if row.get("oracle.rmse") is not None], x)
    if x == "states" and listed and max(listed) < max(values_of(rows, x)):
        legend["last size that the oracle listed"] = panels[0].axvline(max(listed), color="grey", linestyle="-.")
    _add_legend(figure, legend)
    return figure


def compute_figure(contests: list[Contest], cost: str, error: str, wanted: float) -> Figure:
    """A panel of frontiers for each problem; and, if sizes differ, one of what each size needs for `wanted`."""
    problems = list(grouped(sorted(contests, key=lambda one: one.states or 0), lambda one: one.problem).values())
    shown = np.linspace(0, len(problems) - 1, min(len(problems), MOST_PROBLEMS)).round().astype(int)
    sized = [contest for contest in contests if contest.states]
    sizes_differ = len({contest.states for contest in sized}) > 1
    figure, panels = _page(len(shown) + sizes_differ)
    styles = _styles([contest.family for contest in contests])
    settings = _setting_styles(contests, by_colour=len(styles) == 1)
    if len(styles) == 1 and settings:
        styles = {name: style | {"color": "black"} for name, style in styles.items()}
    legend: Legend = {name: Line2D([], [], **style) for name, style in styles.items()}
    legend |= {name: Line2D([], [], **Style(color="grey") | style) for name, style in settings.items()}
    if any(len(contest.curves) > 1 for contest in contests):
        legend["the best of the settings"] = Line2D([], [], color="grey", linewidth=5, alpha=0.3)
    for axes, index in zip(panels, shown, strict=False):
        for contest in problems[index]:
            _draw_contest(axes, contest, styles[contest.family], settings)
        legend[f"{wanted:g} nats"] = axes.axhline(wanted, color="grey", linewidth=0.6)
        axes.set(xscale="log", yscale="log")
        _label(axes, cost, error, title=problems[index][0].problem)
    if sizes_differ:
        legend |= _draw_needs(panels[-1], sized, wanted, styles)
        _label(panels[-1], "states", cost, title=f"to an error of {wanted:g} nats")
    _add_legend(figure, legend)
    return figure


def _styles(names: Sequence[str]) -> dict[str, Style]:
    """By name, so that both figures agree. The markers tell lines apart in grey print."""
    ordered = enumerate(sorted(set(names)))
    return {name: {"color": f"C{i}", "marker": MARKERS[i % len(MARKERS)], "markersize": 5} for i, name in ordered}


def _setting_styles(contests: list[Contest], by_colour: bool) -> dict[str, Style]:
    """Empty if there is no choice of settings, or too many to tell apart."""
    names = dict.fromkeys(name for contest in contests if len(contest.curves) > 1 for name in contest.curves)
    colours = [{"color": f"C{i}", "linestyle": dashes} for dashes in DASHES[:2] for i in range(10)]
    styles = colours if by_colour else [{"linestyle": dashes} for dashes in DASHES]
    return dict(zip(names, styles, strict=False)) if len(names) <= len(styles) else {}


def _draw_contest(axes: Axes, contest: Contest, style: Style, settings: dict[str, Style]) -> None:
    if len(contest.curves) == 1:
        _draw_curve(axes, contest.frontier, style)
        return
    _draw_curve(axes, contest.frontier, {"color": style["color"], "linewidth": 5, "alpha": 0.25})
    for name, curve in contest.curves.items():
        _draw_curve(axes, curve, style | {"linewidth": 1} | settings.get(name, {}))


def _draw_curve(axes: Axes, curve: Curve, style: Style) -> None:
    """Its end is marked, since that may be its only point."""
    axes.step(curve.compute, curve.error.clip(min=SMALLEST_ERROR), where="post", markevery=[-1], **style)


def _draw_needs(axes: Axes, contests: list[Contest], wanted: float, styles: dict[str, Style]) -> Legend:
    legend: Legend = {}
    short: Style = {"marker": "^", "markerfacecolor": "none", "linestyle": ""}
    for family, own in grouped(contests, lambda contest: contest.family).items():
        states, needs, spent = np.array(
            [(one.states, one.frontier.needs(wanted), one.frontier.compute[-1]) for one in own], dtype=float
        ).T
        reached = np.isfinite(needs)
        joined = len(set(states)) == len(states)
        axes.plot(states[reached], needs[reached], linestyle="-" if joined else "", **styles[family])
        if not reached.all():
            axes.plot(states[~reached], spent[~reached], color=styles[family]["color"], **short)
            legend["not reached with this much"] = Line2D([], [], color="grey", **short)
    axes.set(xscale="log", yscale="log")
    return legend


def _draw(axes: Axes, line: Series, column: str, style: Style) -> None:
    if not (measured := line.measured(column)):
        return
    places = [place for place, _ in measured]
    spans = np.array([np.percentile(values, [0, 50, 100]) for _, values in measured])
    low, middle, high = (spans.clip(min=SMALLEST_ERROR) if column in ERRORS else spans).T
    axes.errorbar(places, middle, (middle - low, high - middle), elinewidth=0.8, capsize=2, **style)


def _scale(axes: Axes, places: list[float], for_a_law: bool) -> None:
    axes.set_xscale("log" if places[0] > 0 else "linear")
    if places[-1] < 100 * places[0] and len(places) < 6:  # a short log axis crowds its own labels
        axes.set_xticks(places, [f"{place:.0f}" if 100 <= place < 1e6 else f"{place:.3g}" for place in places])
        axes.set_xticks([], minor=True)
    least, most = axes.dataLim.y0, axes.dataLim.y1
    if 0 < least < np.inf and (for_a_law or most > 30 * least):
        axes.set_yscale("log")
    elif 0 < least < np.inf:
        axes.set_ylim(0, 1.1 * most)


def _page(panels: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if panels == 4 else min(panels, MOST_COLUMNS)
    rows = -(-panels // columns)
    size = (WIDTH, PANEL_HEIGHT * rows) if panels > 1 else (WIDTH * 2 / 3, PANEL_HEIGHT * 1.3)
    figure = Figure(figsize=size, dpi=DPI, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]


def _label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.set_xlabel(AXIS_NAMES.get(x, x), parse_math=False)
    axes.set_ylabel(AXIS_NAMES.get(y, y), parse_math=False)
    axes.grid(alpha=0.25)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if isinstance(axis.get_major_locator(), LogLocator) and high < 100 * low:  # powers of ten would be too few
            axis.set_major_locator(LogLocator(subs=(1, 3) if high > 10 * low else (1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def _add_legend(figure: Figure, legend: Legend) -> None:
    """Below the panels, where it hides no line."""
    names = list(legend)[:MOST_IN_LEGEND]
    room = LEGEND_CHARACTERS * figure.get_figwidth() / WIDTH
    columns = max(1, int(room // (max(map(len, names)) + 8)))
    figure.set_figheight(figure.get_figheight() + LEGEND_ROW * -(-len(names) // columns))
    handles = [legend[name] for name in names]
    for text in figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False).get_texts():
        text.set_parse_math(False)
