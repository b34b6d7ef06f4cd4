"""The anonymous "Policy Determination in Reinforcement Learning via Quantum Mechanics Analogies"."""

import timeit
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from zdeep import exact
from zdeep.classic import ground_state, rows
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, owners
from zdeep.envs.terrain import carve
from zdeep.formats.maze import WALL
from zdeep.papers.canvas import Drawing, Figures, heat_map, on_grid, panels
from zdeep.papers.problems import corner_gridworld, grid_graph


def final_states(next_state: Ints, end: int) -> Ints:
    """Where each state's walk is after as many steps as there are states, if it stops at `end`."""
    jump = np.where(np.arange(len(next_state)) == end, end, next_state)
    for _ in range(len(jump).bit_length()):
        jump = jump[jump]
    return jump


def random_walk_value(size: int) -> Floats:
    """The value of acting uniformly on the corner gridworld, where a blocked move stays put and every move pays -1."""
    graph, potential = corner_gridworld(size)
    moves = graph + sparse.diags_array(4 - graph.sum(axis=1))
    mdp = TabularMDP.from_arrays([moves / 4], -potential, terminal=[0, size**2 - 1])
    return exact.optimal(mdp, 1.0).value


def _climb(axes: Axes, free: Bools, graph: sparse.csr_array, height: Floats, title: str) -> None:
    """`height` over the grid, with an arrow to each cell's highest neighbours."""
    heat_map(axes, on_grid(height, free), title)
    best, cells = rows.row_greedy(height[graph.indices], graph.indptr) > 0, np.argwhere(free)[:, ::-1]
    tail, head = cells[owners(graph.indptr)[best]], cells[graph.indices[best]]
    axes.quiver(
        *tail.T, *(head - tail).T, color="tomato", angles="xy", scale_units="xy", scale=2 if free.all() else 1.2
    )
    axes.set(xticks=[], yticks=[])


def oscillator() -> Drawing:
    x, spacing = np.linspace(-5, 5, 501, retstep=True)
    energy, psi = eigh_tridiagonal(
        2 / spacing**2 + x**2, np.full(500, -1 / spacing**2), select="i", select_range=(0, 2)
    )
    figure, (levels, value, density) = panels("Figs. 1 and 2: the harmonic oscillator", 3)
    levels.plot(x, x**2, "k", x, energy + 3 * psi**2 / spacing)
    levels.set(title="the first three densities, at their energies", xlabel="x", ylim=(0, 7))

    s = np.arange(17)
    moves = [np.eye(17)[np.clip(s + move, 0, 16)] for move in (-1, 0, 1)]
    optimal = exact.optimal(TabularMDP.from_arrays(moves, -((s - 8.0) ** 2), terminal=[8]), 1.0).value
    ground = ground_state(sum(moves), (s - 8) ** 2)
    value.plot(s, optimal, "o-")
    value.set(title="optimal value for R = -(s - 8)²", xlabel="s")
    density.plot(s, ground.log_density, "o-")
    density.set(title="log density of the ground state", xlabel="s")
    return figure, {"energies": energy.tolist(), "value": optimal.tolist(), "next_state": ground.next_state.tolist()}


def gridworld() -> Drawing:
    heights = {"value of a random walk": random_walk_value(4)} | {
        f"log density, U = {level}": ground_state(*corner_gridworld(4, level)).log_density for level in (1, 2)
    }
    figure, axes = panels("Figs. 4 and 5: the 4 x 4 gridworld", 3)
    for panel, (title, height) in zip(axes, heights.items(), strict=True):
        _climb(panel, np.ones((4, 4), bool), corner_gridworld(4)[0], height, title)
    return figure, {title: np.unique(height.round(3))[::-1].tolist() for title, height in heights.items()}


def maze() -> Drawing:
    figure, (small, large, naive) = panels("Fig. 6: mazes with U = -0.1 at the exit, bottom right", 3)
    for size in (21, 201):
        free = carve(size, 0.0, 0) != WALL
        graph, end = grid_graph(free), int(free.sum()) - 1
        potential = -0.1 * (np.arange(end + 1) == end)
        ground = ground_state(graph, potential)
        if size == 21:
            _climb(small, free, graph, ground.log_density, "log density, 10 x 10 rooms")
    heat_map(large, on_grid(ground.log_density, free), "100 x 100 rooms")

    hamiltonian = csgraph.laplacian(graph) + sparse.diags_array(potential)
    psi = np.abs(eigsh(hamiltonian.tocsc(), k=1, sigma=-0.1, v0=np.ones(end + 1))[1][:, 0])
    heat_map(naive, on_grid(2 * np.log(np.maximum(psi, 1e-300)), free), "the same from an eigensolver")
    walks = {"in logs": ground.next_state, "eigensolver": rows.with_entries(graph, psi[graph.indices]).argmax(axis=1)}
    return figure, {"share_reaching_exit": {name: np.mean(final_states(w, end) == end) for name, w in walks.items()}}


def excited_states() -> Drawing:
    graph, potential = corner_gridworld(3)
    energy, psi = np.linalg.eig(np.diag(graph.sum(axis=1) + potential) - graph.toarray())
    order = np.argsort(energy.real)
    figure, (ground, spectrum, densities) = panels("Fig. 7: every level of the 3 x 3 gridworld", 3)
    _climb(ground, np.ones((3, 3), bool), graph, np.exp(ground_state(graph, potential).log_density), "ground state")
    spectrum.plot(energy.real[order], "o")
    spectrum.set(title="energies", xlabel="level")
    tiles = np.pad(np.abs(psi.T[order].reshape(3, 3, 3, 3)) ** 2, [(0, 0)] * 2 + [(0, 1)] * 2, constant_values=np.nan)
    heat_map(densities, tiles.transpose(0, 2, 1, 3).reshape(12, 12)[:-1, :-1], "densities of levels 0 to 8, by row")
    densities.set(xticks=[], yticks=[])
    return figure, {"energies": energy.real[order].tolist()}


def iterated_value(size: int, least_change: float = 2e-4) -> Floats:
    """The paper's baseline: sweeps for the random walk's value, here as sparse products and not as Python loops."""
    graph, potential = corner_gridworld(size)
    moves, live = (graph + sparse.diags_array(4 - graph.sum(axis=1))) / 4, potential > 0
    value, change = np.zeros(size**2), np.inf
    while change > least_change:
        swept = live * (moves @ value - potential)
        value, change = swept, np.abs(swept - value).max()
    return value


def timing() -> Drawing:
    sizes = [4, 6, 8, 12, 18, 26]
    methods: dict[str, Callable[[int], object]] = {
        "value iteration, to a change of 0.0002": iterated_value,
        "the same value by zdeep.exact": random_walk_value,
        "ground state": lambda size: ground_state(*corner_gridworld(size)),
    }
    seconds = {name: [_best_time(method, size) for size in sizes] for name, method in methods.items()}
    figure, (axes,) = panels("Fig. 8: time on an N x N gridworld", 1)
    for name, times in seconds.items():
        axes.loglog(sizes, times, "o-", label=name)
    axes.set(xlabel="N", ylabel="seconds, best of 3")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.legend(fontsize="small")
    return figure, {"sizes": sizes, "seconds": seconds}


def _best_time(method: Callable[[int], object], size: int) -> float:
    return min(timeit.repeat(lambda: method(size), number=1, repeat=3))


FIGURES: Figures = {"fig1_2": oscillator, "fig4_5": gridworld, "fig6": maze, "fig7": excited_states, "fig8": timing}
