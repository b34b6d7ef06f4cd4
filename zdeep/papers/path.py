"""The anonymous "Policy Path Programming", and the plot of its measures for any problem."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from zdeep.classic.path import PathMeasures, PathProgram, path_programming
from zdeep.core.errors import InputError
from zdeep.core.segments import owners
from zdeep.papers import problems
from zdeep.papers.canvas import Drawing, Figures, panels

BACKGROUND = 200  # the most unmarked states to draw


def measures_figure(result: PathProgram, marks: Mapping[int, str] | None = None, normalized: bool = True) -> Figure:
    """The measures of Eqs. 11 to 13 over planning time.

    Args:
        result: Of `path_programming(..., record=True)`.
        marks: Names the states to draw in colour; by default, the five whose visits grow most. Others are grey.
        normalized: Whether each state's curves are divided by their largest size.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the result has no measures.
    """
    if result.measures is None:
        raise InputError("the result has no measures; call path_programming with record=True")
    measures = result.measures
    if marks is None:
        marks = {int(state): f"state {state}" for state in np.argsort(-measures.counter_difference[-1])[:5]}
    figure, axes = panels("Path programming", 3, 2)
    axes[0].plot(measures.counter_difference[-1], measures.policy_divergence[-1], ".", color="0.7")
    for state in marks:
        axes[0].plot(measures.counter_difference[-1, state], measures.policy_divergence[-1, state], "o")
    axes[0].set(title="each state at the end", xlabel="counter difference", ylabel="policy divergence")
    _draw_measures(axes[1:], measures, marks, normalized)
    return figure


def _draw_measures(axes: list[Axes], measures: PathMeasures, marks: Mapping[int, str], normalized: bool) -> None:
    divergence, divergence_rate, value, difference, difference_rate = axes
    shown, peak = measures.normalized if normalized else measures, measures.peak_step
    others = slice(None, None, len(peak) // BACKGROUND + 1)
    for level, rate, curves, name in [
        (divergence, divergence_rate, shown.policy_divergence, "policy divergence"),
        (difference, difference_rate, shown.counter_difference, "counter difference"),
    ]:
        title = f"normalised {name}" if normalized else name
        for panel, lines, label in [(level, curves, title), (rate, np.diff(curves, axis=0), "its change in a step")]:
            panel.plot(lines[:, others], color="0.85", linewidth=0.6)
            panel.plot(lines[:, list(marks)])
            panel.set(title=label, xlabel="step")
    value.plot(measures.value, "k")
    for state, name in marks.items():
        at = peak[[state]][peak[[state]] >= 0]
        value.plot(at, measures.value[at], "o", label=name)
    value.set(title="value, and where divergence grows fastest", xlabel="step")
    value.legend(fontsize="small", loc="lower right")


def _experiment(title: str, make: Callable[[], problems.Task], steps: int, normalized: bool = True) -> Drawing:
    task = make()
    result = path_programming(task.mdp, tau=1.0, foresight=0.99, alpha=0.001, steps=steps, record=True)
    measures = result.measures
    assert measures is not None
    figure, axes = panels(title, 3, 2)
    source = owners(task.mdp.state_ptr)
    chosen = np.diff(task.mdp.state_ptr)[source] > 1  # the forced resets would cross the picture
    links = task.places[np.column_stack([source, task.mdp.next_state])[chosen]]
    axes[0].add_collection(
        LineCollection(list(links), colors="0.4", linewidths=3 * result.choice_policy[chosen] ** 2 + 0.1)
    )
    axes[0].plot(*task.places.T, ".", color="0.5")
    for state in task.marks:
        axes[0].plot(*task.places[state], "o", markersize=9)
    axes[0].set(title="the last policy, as line width", xticks=[], yticks=[])
    _draw_measures(axes[1:], measures, task.marks, normalized)

    peak, early = measures.peak_step, 100
    return figure, {
        name: {
            "peak_step": int(peak[state]) if peak[state] >= 0 else None,
            f"divergence_rank_at_step_{early}": _rank(measures.policy_divergence[early], state),
            f"counter_difference_rank_at_step_{early}": _rank(measures.counter_difference[early], state),
            "final_divergence": measures.policy_divergence[-1, state],
        }
        for state, name in task.marks.items()
    }


def _rank(values: np.ndarray, state: int) -> int:
    return int((values > values[state]).sum()) + 1


FIGURES: Figures = {
    "fig2": partial(_experiment, "Fig. 2: a tree with more choices", partial(problems.decision_tree, 2), 1500),
    "fig3": partial(_experiment, "Fig. 3: the Tower of Hanoi", problems.hanoi, 800),
    "fig4": partial(_experiment, "Fig. 4: four rooms and a wormhole", partial(problems.four_rooms, True), 2500),
    "figS1": partial(_experiment, "Fig. S1: a binary tree", problems.decision_tree, 1500),
    "figS2": partial(_experiment, "Fig. S2: the Tower of Hanoi, not normalised", problems.hanoi, 800, False),
    "figS3": partial(_experiment, "Fig. S3: the Tower of Hanoi with resets", partial(problems.hanoi, True), 2500),
    "figS4": partial(_experiment, "Fig. S4: four rooms", partial(problems.four_rooms, False), 2500),
}
