"""The exact solver: published answers, speed beside other solvers, hard cases and scale.

Usage: python benchmarks/oracle.py [published] [speed] [hard] [scale]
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
        worst = max(errors)
        record("published", f"`{path.name}`", cases=len(errors), error=worst, target="0.01", met=worst <= 0.01)

    worst = max(map(course_mdp_error, (data / "mdp").glob("[ce]*.txt")))
    record("published", "CS747's MDPs", cases=4, error=worst, target="1e-6", met=worst <= 1e-6)

    lines = (data / "puzzles" / "distance_counts.txt").read_text().splitlines()
    counts = [int(n) for line in lines if line.startswith("8puzzle_corner") for n in line.split()[2:]]
    found = np.bincount(np.rint(-optimal(list_states(Puzzle(size=3)).mdp).value).astype(int)).tolist()
    what = "8-puzzle: the states at each distance"
    record("published", what, cases=len(found), target="equal to OEIS A089473", met=found == counts)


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
    record("speed", "`solve`, best of 3", seconds=ours, target="error 1e-9", met=solution.error <= 1e-9)

    log_z, theirs = timed(lambda: soft_value_iteration(mdp, solution.ensemble.mu))
    met = theirs >= 50 * ours and np.abs(log_z - solution.log_z).max() < 1e-6
    record("speed", "NumPy soft value iteration", seconds=theirs, ratio=theirs / ours, target="ratio 50", met=met)

    value = optimal(mdp, 0.9999).value
    for name, (found, seconds) in hard_max_peers(mdp, 0.9999).items():
        met = seconds >= 5 * ours and np.abs(found - value).max() < 0.01
        record("speed", name, seconds=seconds, ratio=seconds / ours, target="ratio 5", met=met)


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
        columns = {"states": mdp.n_states, "seconds": seconds, "method": found.method, "log_z": found.log_z.min()}
        record("hard", name, **columns, error=found.error, target="1e-9", met=found.error <= 1e-9)


def resident_bytes(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(key))


def scale() -> None:
    for power, size, repeats in ((5, 437, 5), (6, 1381, 3), (7, 4367, 1)):
        mdp = maze(size=size)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak of resident memory
        seconds = timed(lambda mdp=mdp: solve(mdp), repeats)[1]
        peak = resident_bytes("VmHWM") / mdp.n_states
        memory = {"bytes": peak, "target": "500 bytes", "met": peak <= 500} if power == 7 else {}
        record("scale", f"10^{power}", seconds=seconds, **memory)


if __name__ == "__main__":
    solve(maze(size=101, slip=0.2))  # loads the compiled code
    run_sections(published, speed, hard, scale)
