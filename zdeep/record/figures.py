"""Pictures of log Z. Each function takes arrays and returns a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zdeep.core.segments import segment_sum
from zdeep.protocol.listing import Listing

MAX_ARROWS, MAX_POINTS = 2500, 20_000
WALL_COLOUR, PATH_COLOUR = "#26262e", "#ff5533"
TITLES = {"log_z": "log Z", "value": "value, d log Z / dβ", "variance": "variance, d² log Z / dβ²"}


@dataclass(frozen=True, eq=False)
class Plane:
    """States that are cells of a grid."""

    shape: tuple[int, ...]
    cells: np.ndarray  # [N, 2]
    drift: np.ndarray  # [N, 2], the policy's mean move
    paths: Sequence[np.ndarray]  # each [length, 2]
    goals: np.ndarray  # [G, 2]


def lay_flat(listing: Listing, shown: np.ndarray, choice_policy: np.ndarray, paths: list[np.ndarray]) -> Plane:
    """The listed states `shown`, for an environment that has one."""
    mdp, cells, moves = listing.mdp, listing.states[:, :2].numpy(), np.asarray(listing.problem.plane)
    drift = np.stack([segment_sum(choice_policy * move[mdp.action], mdp.state_ptr)[shown] for move in moves.T], axis=1)
    goals = cells[mdp.terminal] if mdp.terminal.sum() <= 16 else cells[:0]
    return Plane(listing.problem.leaves[0].sizes[:2], cells[shown], drift, [path[:, :2] for path in paths], goals)


def _figure(panels: int, aspect: float = 0.85) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.6 * panels, 4.6 * aspect), dpi=100, layout="constrained")
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _heat(axes: Axes, plane: Plane, values: np.ndarray, title: str, colours: str, low: float, high: float) -> None:
    image = np.full(plane.shape, np.nan, dtype=np.float32)
    image[tuple(plane.cells.T)] = values
    shown = axes.imshow(image, cmap=colormaps[colours].with_extremes(bad=WALL_COLOUR), vmin=low, vmax=high)
    axes.figure.colorbar(shown, ax=axes, shrink=0.85)
    axes.plot(
        plane.goals[:, 1], plane.goals[:, 0], "*", color="white", markeredgecolor="black", markersize=13, zorder=4
    )
    axes.set(title=title, xticks=[], yticks=[])


def _routes(axes: Axes, plane: Plane) -> None:
    rng = np.random.default_rng(0)
    for path in plane.paths:
        axes.plot(*(path + rng.uniform(-0.25, 0.25, 2)).T[::-1], color=PATH_COLOUR, linewidth=1.0, alpha=0.7)
        axes.plot(*path[0, ::-1], "o", color=PATH_COLOUR, markeredgecolor="white", markersize=7)
    if len(plane.cells) <= MAX_ARROWS:
        arrows = (*plane.cells.T[::-1], *plane.drift.T[::-1])
        width = 0.09 / max(plane.shape)
        axes.quiver(
            *arrows, angles="xy", scale_units="xy", scale=1.35, pivot="mid", width=width, color="white", zorder=3
        )


def plane_figure(plane: Plane, exact: np.ndarray, learned: np.ndarray | None = None, name: str = "log Z") -> Figure:
    """The exact values over the grid or, given learned ones, both and their difference."""
    figure, axes = _figure(
        1 if learned is None else 3, float(np.clip(0.85 * plane.shape[0] / plane.shape[1], 0.4, 1.5))
    )
    scale = ("viridis", float(exact.min()), float(exact.max()))
    if learned is None:
        figure.set_size_inches(figure.get_size_inches() * 1.7)
        _heat(axes[0], plane, exact, f"{name}, with paths", *scale)
    else:
        error = learned - exact
        most = max(float(np.abs(error).max()), 1e-6)
        _heat(axes[0], plane, learned, "learned log Z, policy and sampled paths", *scale)
        _heat(axes[1], plane, exact, "exact log Z", *scale)
        _heat(
            axes[2], plane, error, f"learned - exact: RMSE {np.sqrt(np.mean(error**2)):.2g} nats", "RdBu_r", -most, most
        )
        axes[1].set_label("exact")
        axes[2].set_label("error")
    _routes(axes[0], plane)
    return figure


def scatter_figure(exact: np.ndarray, learned: np.ndarray) -> Figure:
    figure, (left, right) = _figure(2)
    error, shown = learned - exact, slice(None, None, 1 + len(exact) // MAX_POINTS)
    left.axline((exact[0], exact[0]), slope=1, color="grey", linewidth=1)
    left.plot(exact[shown], learned[shown], ".", markersize=4)
    left.set(xlabel="exact log Z", ylabel="learned log Z", title=f"{len(exact):,} states")
    right.axhline(0, color="grey", linewidth=1)
    right.set_label("error")
    right.plot(exact[shown], error[shown], ".", markersize=4)
    right.set(xlabel="exact log Z", ylabel="learned - exact", title=f"RMSE {np.sqrt(np.mean(error**2)):.2g} nats")
    return figure


def belief_figure(second: np.ndarray, exact: np.ndarray, learned: np.ndarray, state: str) -> Figure:
    """Over the beliefs of a problem with two states. `second` is the probability of `state`."""
    figure, (left, right) = _figure(2)
    left.plot(second, exact, color="black", linewidth=3, alpha=0.3, label="exact")
    left.plot(second, learned, "--", label="learned")
    left.set(ylabel="log Z", title="log Z of a belief")
    left.legend()
    right.axhline(0, color="grey", linewidth=1)
    right.plot(second, learned - exact)
    right.set(label="error", ylabel="learned - exact", title=f"at most {np.abs(learned - exact).max():.2g} nats")
    for axes in (left, right):
        axes.set_xlabel(f"probability of {state:.40}", parse_math=False)
    return figure


def returns_figure(returns: Mapping[str, float]) -> Figure:
    figure, (axes,) = _figure(1, 0.5)
    figure.set_figwidth(7)
    axes.bar_label(axes.barh(list(returns), list(returns.values()), color="#9db8d2"), fmt="%.4g", padding=3)
    axes.set(xlabel="discounted return")
    axes.margins(x=0.15)
    return figure


def histogram_figure(values: np.ndarray, label: str, counted: str, marks: Mapping[str, float | None]) -> Figure:
    figure, (axes,) = _figure(1)
    figure.set_figwidth(7)
    values = values[np.isfinite(values)]
    if len(values):
        axes.hist(values, bins=50, range=(values.min() - 1e-3, values.max() + 1e-3), color="#9db8d2")
    drawn = {name: place for name, place in marks.items() if place is not None}
    for i, (name, place) in enumerate(drawn.items()):
        axes.axvline(place, color=f"C{i + 1}", linestyle=["-", "--", ":"][i % 3], label=f"{name}: {place:.6g}")
    axes.set(xlabel=label, ylabel=counted)
    if drawn:
        axes.legend()
    return figure


def curves_figure(betas: np.ndarray, curves: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """One panel for each quantity, and in it one line for each source."""
    names = list(next(iter(curves.values())))
    figure, panels = _figure(len(names))
    for axes, name in zip(panels, names, strict=True):
        for source, values in curves.items():
            axes.plot(betas, values[name], "k.-" if source == "exact" else "o", label=source, markersize=4)
        axes.set(label=name, xlabel="β", title=TITLES.get(name, name))
    panels[0].legend()
    return figure


def plan_figure(frames: Mapping[int, np.ndarray], moves: list[str]) -> Figure:
    """`frames` has the pictures by the number of moves made."""
    columns = min(8, len(frames))
    rows, (height, width) = -(-len(frames) // columns), next(iter(frames.values())).shape[:2]
    figure = Figure(figsize=(1.7 * columns, (1.6 * min(2, height / width) + 0.4) * rows), layout="constrained")
    for place, step in enumerate(frames, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.imshow(frames[step])
        axes.set_title(f"{step}: {moves[step - 1]:.20}" if step else "start", parse_math=False)
        axes.set_axis_off()
    return figure
