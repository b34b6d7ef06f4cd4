"""The tables and figures of docs/scaling.md, from measured numbers."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

import numpy as np
from matplotlib.figure import Figure
from scaling_runs import WANTED, Climb, final_error, size_key

from zdeep.record.cards import SMALLEST_ERROR
from zdeep.survey.compute import Curve
from zdeep.survey.power_law import fit_power_law

Family = dict[str, list[Climb]]  # by algorithm, in order of size
COLOURS = {"zdeep": "C0", "soft_q": "C1", "trajectory_balance": "C2", "dqn": "C3", "tabular_z": "C7"}


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))


def exponent(points: Iterable[tuple[float, float]]) -> str:
    """Of the power law through those points that logarithmic axes can show."""
    usable = [(x, y) for x, y in points if SMALLEST_ERROR < y < math.inf]
    law = fit_power_law(*np.array(usable, dtype=float).T) if usable else None
    if law is None:
        return "too few points"
    return f"{law.exponent:.2f} ({law.low:.2f} to {law.high:.2f})" + (", a poor fit" if law.misfit else "")


def length(climb: Climb) -> int:
    return climb.setting.problem.max_steps


def time_table(family: Family) -> str:
    rows = []
    for place, own in enumerate(family["zdeep"]):
        at_size = _at(family, place)
        cells = [_time(at_size[name]) if name in at_size else "" for name in family]
        size = [str(own.setting.size), f"{own.setting.problem.n_states:.2g}", str(length(own))]
        rows.append([*size, *cells, _lead(at_size)])
    laws = [exponent((length(one), s) for one in _reached(climbs) for s in one.by_seed) for climbs in family.values()]
    header = [_size_title(family), "States", "Steps", *(f"`{name}`" for name in family), "Lead"]
    return table(header, [*rows, ["Exponent", "", "", *laws, ""]])


def error_table(family: Family, budget: float) -> str:
    rows = []
    for place, own in enumerate(family["zdeep"]):
        at_size = _at(family, place)
        rows.append(
            [str(own.setting.size), *(_end(at_size[name], budget) if name in at_size else "" for name in family)]
        )
    laws = [
        exponent((length(one), final_error(run)) for one in climbs for run in one.common) for climbs in family.values()
    ]
    return table([_size_title(family), *(f"`{name}`" for name in family)], [*rows, ["Exponent", *laws]])


def rmse_table(family: Family) -> str:
    """Of the sizes that the oracle lists."""
    rows = []
    for place, own in enumerate(family["zdeep"]):
        if not math.isnan(_rmse(own)):
            at_size = _at(family, place)
            rows.append([str(own.setting.size), *(f"{_rmse(at_size[name]):.2g}" for name in family)])
    return table([_size_title(family), *(f"`{name}`" for name in family)], rows)


def baseline_wins(family: Family) -> str:
    """A sentence for each baseline that is ahead of zdeep anywhere."""
    measures = {
        f"gets to {WANTED} nats sooner": lambda climb: climb.seconds,
        "ends nearer to log Z(start)": lambda climb: median(map(final_error, climb.common)),
        "has a smaller RMSE": _rmse,
    }
    sentences = []
    for name, climbs in family.items():
        clauses = []
        for what, measure in measures.items():
            pairs = zip(climbs, family["zdeep"], strict=False)
            if sizes := [str(theirs.setting.size) for theirs, own in pairs if measure(theirs) < measure(own)]:
                clauses.append(f"{what} at {_size_title(family)} {', '.join(sizes)}")
        sentences += [f"`{name}` {'; '.join(clauses)}."] if clauses else []
    return " ".join(sentences) or "No baseline is ahead at any size."


def size_figure(families: dict[str, Family]) -> Figure:
    figure = Figure(figsize=(5 * len(families), 4), dpi=100, layout="constrained")
    for axes, (title, family) in zip(figure.subplots(1, len(families)), families.items(), strict=True):
        learners = {name: climbs for name, climbs in family.items() if name != "dqn"}
        for place, (name, climbs) in enumerate(learners.items()):
            reached, missed = _reached(climbs), [one for one in climbs if one.seconds == math.inf][:1]
            axes.plot([*map(length, reached)], [one.seconds for one in reached], "o-", color=COLOURS[name], label=name)
            nested = {"color": COLOURS[name], "mfc": "none", "markersize": 5 + 3 * place}
            axes.plot([*map(length, missed)], [one.most for one in missed], "^", **nested)
        axes.plot([], [], "^", color="black", mfc="none", label="more than this")
        axes.set(title=title, xscale="log", yscale="log")
        axes.set(xlabel="steps in an episode", ylabel=f"CPU seconds to {WANTED} nats")
        steps = [*map(length, family["zdeep"])]
        axes.set_xticks(steps, map(str, steps))
        axes.set_xticks([], minor=True)
        axes.legend(fontsize=8)
    return figure


def frontier_figure(panels: dict[str, dict[str, Curve]]) -> Figure:
    figure = Figure(figsize=(5 * len(panels), 4), dpi=100, layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for name, curve in curves.items():
            error = curve.error.clip(min=SMALLEST_ERROR)
            axes.step(curve.compute, error, where="post", color=COLOURS.get(name), label=name)
        axes.axhline(WANTED, color="grey", linestyle=":")
        axes.set(title=title, xscale="log", yscale="log", xlabel="CPU seconds", ylabel="error at the start, nats")
        axes.legend(fontsize=8)
    return figure


def _at(family: Family, place: int) -> dict[str, Climb]:
    return {name: climbs[place] for name, climbs in family.items() if place < len(climbs)}


def _reached(climbs: list[Climb]) -> list[Climb]:
    return [one for one in climbs if one.seconds < math.inf]


def _rmse(climb: Climb) -> float:
    """NaN where the oracle lists no states."""
    found = [run["rmse"] for run in climb.common]
    return math.nan if None in found else median(found)


def _size_title(family: Family) -> str:
    return f"`{size_key(family['zdeep'][0].setting.family)}`"


def _time(climb: Climb) -> str:
    return f"{climb.seconds:.2g}" if climb.seconds < math.inf else f"over {climb.most:g}"


def _lead(at_size: dict[str, Climb]) -> str:
    """The time of the best baseline that can learn Z, over zdeep's."""
    own, rivals = at_size["zdeep"], [one for name, one in at_size.items() if name not in ("zdeep", "dqn")]
    best = min(one.seconds for one in rivals)
    if own.seconds == math.inf:
        return f"under {best / own.most:.2g}" if best < math.inf else "not measured"
    if best == math.inf:
        least = min(one.most for one in rivals) / own.seconds
        return f"over {least:.2g}" if least > 1 else "not measured"
    return f"{best / own.seconds:.2g}"


def _end(climb: Climb, budget: float) -> str:
    """A round is never cut short, so a long one can overrun the budget. A return of 0 is that of a counting problem."""
    earned, spent = (median(run[key] for run in climb.common) for key in ("return", "cpu_seconds"))
    text = f"{median(map(final_error, climb.common)):.2g}" + (f" ({earned:.4g})" if earned else "")
    return text + (f" in {spent:.2g} s" if spent > 1.25 * budget else "")
