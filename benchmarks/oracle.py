"""The exact solver: published answers, speed beside other solvers, hard cases and scale.

Usage: python benchmarks/oracle.py [published] [graphs] [speed] [hard] [scale]
"""

import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import data_folder, record, run_sections
from scipy import sparse

from zdeep.core.mdp import TabularMDP
from zdeep.envs.maze import Maze
from zdeep.envs.puzzle import Puzzle
from zdeep.exact import optimal, solve
from zdeep.formats.graph import read_graph
from zdeep.protocol.listing import list_states


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least CPU time of a few runs."""
    seconds = math.inf
    for _ in range(repeats):
        result, began = None, time.process_time()
        result = work()
        seconds = min(seconds, time.process_time() - began)
    return result, seconds


def maze(**settings: Any) -> TabularMDP:
    return list_states(Maze(**settings)).mdp


def scenario_errors(folder: Path, name: str) -> list[float]:
    lines = next(folder.glob(f"{name}*.scen")).read_text().splitlines()
    rows = [fields[4:] for line in lines if len(fields := line.split()) == 9]
    if name not in ("arena", "maze-32-32-2"):
        rows = [rows[i] for i in np.linspace(0, len(rows) - 1, 50).astype(int)]
    errors = []
    for *cells, length in rows:
        x, y, goal_x, goal_y = map(int, cells)
        mdp = maze(file=folder / f"{name}.map", moves=8, start=(y, x), goal=(goal_y, goal_x))
        errors.append(abs(optimal(mdp).value[mdp.start.argmax()] + float(length)))
    return errors


def course_mdp_error(path: Path) -> float:
    lines = [line.split() for line in path.read_text().splitlines()]
    facts = {key: values for key, *values in lines}
    s, a, landing, reward, prob = np.array([line[1:] for line in lines if line[0] == "transition"], float).T
    mdp = TabularMDP.from_transitions(s, a, landing, prob, reward, [int(end) for end in facts["end"] if end != "-1"])
    published = np.loadtxt(path.with_name(f"sol-{path.name}"))[:, 0]
    return np.abs(optimal(mdp, gamma=float(facts["discount"][0])).value - published).max()


def published() -> None:
    if (data := data_folder()) is None:
        return
    for path in sorted((data / "movingai").glob("*.map")):
        with warnings.catch_warnings(action="ignore"):  # about cells cut off from the goal
            errors = scenario_errors(path.parent, path.stem)
        what = f"Moving AI {path.stem}: optimal() with 8 moves against the published lengths"
        record(what, f"{len(errors)} scenarios, worst error {max(errors):.1e}", "0.01", max(errors) <= 0.01)

    worst = max(map(course_mdp_error, (data / "mdp").glob("[ce]*.txt")))
    record("Four CS747 MDPs: optimal() against the published values", f"worst error {worst:.1e}", "1e-6", worst <= 1e-6)

    lines = (data / "puzzles" / "distance_counts.txt").read_text().splitlines()
    counts = [int(n) for line in lines if line.startswith("8puzzle_corner") for n in line.split()[2:]]
    found = np.bincount(np.rint(-optimal(list_states(Puzzle(size=3)).mdp).value).astype(int)).tolist()
    what = "8-puzzle: states at each distance under optimal(), against OEIS A089473"
    record(what, f"{sum(found):,} states at {len(found)} distances", "equal counts", found == counts)


def graphs() -> None:
    if (data := data_folder()) is None:
        return
    for path in sorted((data / "graphs").glob("*.txt")):
        hub = int(np.bincount(np.loadtxt(path, dtype=int)[:, 1]).argmax())
        solution = solve(read_graph(path, goal=hub))
        dead = int(np.isinf(solution.log_z).sum())
        measured = f"{solution.mdp.n_states:,} nodes, {dead:,} cannot reach the goal, error bound {solution.error:.0e}"
        record(
            f"SNAP {path.stem}: read, and solved for the most common target", measured, "solves", solution.error <= 1e-9
        )


def dense_tables(mdp: TabularMDP) -> tuple[np.ndarray, np.ndarray]:
    """Landing states and rewards [S, A] of a deterministic maze, with the goal absorbing."""
    landing = np.where(mdp.terminal[:, None], np.arange(mdp.n_states)[:, None], mdp.dense(mdp.next_state * 1.0, 0))
    return landing.astype(np.intp), mdp.dense(mdp.reward, 0.0)


def soft_value_iteration(mdp: TabularMDP, mu: float) -> np.ndarray:
    landing, reward = dense_tables(mdp)
    landing, gain = landing.T.copy(), reward.T.copy() + mu  # actions first: NumPy reduces that axis much faster
    log_z, change = np.zeros(mdp.n_states), math.inf
    while change > 1e-9:
        x = gain + log_z[landing]
        top = x.max(axis=0)
        new = np.where(mdp.terminal, 0.0, top + np.log(np.exp(x - top).sum(axis=0)))
        log_z, change = new, np.abs(new - log_z).max()
    return log_z


def hard_max_peers(mdp: TabularMDP, gamma: float) -> dict[str, tuple[np.ndarray, float]]:
    """Values and solving time, without the time to build each library's model."""
    import mdpsolver
    from quantecon.markov import DiscreteDP

    landing, reward = dense_tables(mdp)
    n, d = landing.shape
    moves = sparse.csr_matrix((np.ones(n * d), landing.ravel(), np.arange(n * d + 1)), shape=(n * d, n))
    problem = DiscreteDP(reward.ravel(), moves, gamma, np.repeat(np.arange(n), d), np.tile(np.arange(d), n))
    problem.solve("vi", max_iter=2)  # compiles
    results = {}
    for method in ("vi", "mpi"):
        found, seconds = timed(lambda method=method: problem.solve(method, epsilon=1e-3, max_iter=10**6))
        results[f"QuantEcon {method}"] = found.v, seconds
    model = mdpsolver.model()
    probs, columns = np.ones((n, d, 1)).tolist(), landing[..., None].tolist()
    model.mdp(discount=gamma, rewards=reward.tolist(), tranMatProbs=probs, tranMatColumns=columns)
    _, seconds = timed(lambda: model.solve(algorithm="vi", parallel=False))
    results["mdpsolver vi"] = np.array(model.getValueVector()), seconds
    return results


def speed() -> None:
    mdp = maze(size=501)
    solution, ours = timed(lambda: solve(mdp), repeats=3)
    where = "501 x 501 maze with loops"
    measured = f"{ours:.3f} s for {mdp.n_states:,} states, error bound {solution.error:.0e}"
    record(f"{where}: solve(), best of 3, CPU time on one thread", measured, "error 1e-9", solution.error <= 1e-9)

    log_z, theirs = timed(lambda: soft_value_iteration(mdp, solution.ensemble.mu))
    gap = np.abs(log_z - solution.log_z).max()
    measured = f"{theirs / ours:.0f} times faster ({theirs:.1f} s; the answers differ by {gap:.0e})"
    what = f"{where}: against vectorised NumPy soft value iteration, run until it changes by 1e-9"
    record(what, measured, "50 times", theirs >= 50 * ours and gap < 1e-6)

    peers, value = hard_max_peers(mdp, 0.9999), optimal(mdp, 0.9999).value
    right = all(np.abs(found - value).max() < 0.01 for found, _ in peers.values())
    quickest = min(seconds for _, seconds in peers.values())
    times = ", ".join(f"{name} {seconds:.1f} s" for name, (_, seconds) in peers.items())
    what = f"{where}: against the quickest peer on the hard-max problem at discount 0.9999, to 1e-3, one thread"
    record(what, f"{quickest / ours:.0f} times faster ({times})", "5 times", quickest >= 5 * ours and right)


def random_mdp(n: int, actions: int = 4, outcomes: int = 3) -> TabularMDP:
    """Uniformly random landing states and costs. One state in a thousand is terminal."""
    rng, choice = np.random.default_rng(0), np.repeat(np.arange(n * actions), outcomes)
    prob = rng.dirichlet(np.ones(outcomes), n * actions).ravel()
    columns = (choice // actions, choice % actions, rng.integers(n, size=len(choice)), prob, -rng.random(len(choice)))
    return TabularMDP.from_transitions(*columns, terminal=np.arange(n - n // 1000, n))


def hard() -> None:
    grid = maze(terrain=np.ones((500, 500), np.uint8))
    cases: dict[str, Callable[[], tuple[TabularMDP, dict[str, float]]]] = {
        "1001 x 1001 maze without loops": lambda: (maze(size=1001, loops=0.0), {}),
        "1001 x 1001 maze with loops": lambda: (maze(size=1001), {}),
        "Open 500 x 500 grid": lambda: (grid, {}),
        "Open 500 x 500 grid, beta 0, mu 0.01 below -log 4": lambda: (grid, {"beta": 0, "mu": -math.log(4) - 0.01}),
        "501 x 501 maze with slip 0.2": lambda: (maze(size=501, slip=0.2), {}),
        "Random sparse MDP, 4 actions of 3 outcomes": lambda: (random_mdp(10**6), {}),
    }
    for name, build in cases.items():
        mdp, settings = build()
        found, seconds = timed(lambda mdp=mdp, settings=settings: solve(mdp, **settings))
        measured = (
            f"{mdp.n_states:,} states in {seconds:.1f} s by {found.method}; "
            f"log Z down to {found.log_z.min():,.0f}, error bound {found.error:.0e}"
        )
        record(f"{name}: solve() with the default method", measured, "converges", found.error <= 1e-9)


def resident_bytes(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(key))


def scale() -> None:
    times = []
    for size, repeats in ((437, 5), (1381, 3), (4367, 1)):
        mdp = maze(size=size)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak of resident memory
        found, seconds = timed(lambda mdp=mdp: solve(mdp), repeats)
        peak = resident_bytes("VmHWM") / mdp.n_states
        times.append(seconds)
    what = f"Maze with loops, {mdp.n_states:,} states: peak resident memory of the whole process during solve()"
    record(what, f"{peak:.0f} bytes a state; error bound {found.error:.0e}", "500 bytes", peak <= 500)
    steps = [times[1] / times[0], times[2] / times[1]]
    measured = f"{', '.join(f'{t:.2f} s' for t in times)}: {steps[0]:.1f} and {steps[1]:.1f} times"
    record(
        "Mazes with loops of 10^5, 10^6 and 10^7 states: CPU time of solve()", measured, "25 times", max(steps) <= 25
    )


if __name__ == "__main__":
    solve(maze(size=101, slip=0.2))  # loads the compiled code
    run_sections(published, graphs, speed, hard, scale)
