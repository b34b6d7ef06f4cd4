"""zdeep.classic against its targets. Optional sections: car, paths, path_programming, ground, learning."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import TypeVar

import numpy as np
from harness import data_folder, record, run_sections
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from zdeep import classic, exact
from zdeep.classic.lmdp import LMDPSolution
from zdeep.core.segments import Floats, Ints
from zdeep.envs.maze import Maze
from zdeep.formats.maze import WALL, read_maze
from zdeep.papers import problems
from zdeep.papers.ground import final_states
from zdeep.papers.todorov import learning_experiment, paper_shortest_paths
from zdeep.protocol.listing import list_states

T = TypeVar("T")
TOL = 1e-6


def timed(run: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least CPU time of several runs, which other load on the machine disturbs least, and the result."""
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), run()
        times.append(time.process_time() - start)
    return min(times), result


def dynamic_programming(model: sparse.csr_array, cost: Floats, sweeps: int | None) -> tuple[Ints, int]:
    """Improve the policy, then evaluate it by `sweeps` sweeps (0: value iteration) or exactly (None).

    Shapes: model [A * S, S], cost [A, S]. Returns each state's action, and the number of improvements.
    """
    n = cost.shape[1]
    value, policy = np.zeros(n), np.full(n, len(cost) // 2)
    for step in range(1, 10_000):
        if sweeps != 0:
            chain, paid = model[policy * n + np.arange(n)], cost[policy, np.arange(n)]
            if sweeps is None:  # on this matrix the grid's own order is the quickest
                value = splu((sparse.eye_array(n) - chain).tocsc(), "NATURAL", diag_pivot_thresh=0.0).solve(paid)
            for _ in range(sweeps or 0):
                value = paid + chain @ value
        q = (model @ value).reshape(cost.shape)
        q += cost
        previous, value = value, q.min(axis=0)
        if np.abs(value - previous).max() <= TOL:
            return q.argmin(axis=0), step
        if sweeps != 0:
            policy = q.argmin(axis=0)
    raise RuntimeError("no convergence")


def car() -> None:
    problem, controls = classic.car_on_hill(), np.linspace(-15, 15, 101)
    lmdp = problem.lmdp
    model = sparse.vstack([sparse.diags_array(lmdp.live * 1.0) @ problem.transitions(u) for u in controls], "csr")
    cost = lmdp.cost + problem.dt * controls[:, None] ** 2 / 2
    starts = np.random.default_rng(0).uniform([-3, -9], [3, 9], (1000, 2))

    def drive(feedback: Floats) -> dict[str, float]:
        x = problem.simulate(feedback, starts, 600)
        moving = ~problem.goal(x.reshape(-1, 2)).reshape(x.shape[:2])
        paid = (problem.dt * (5 + feedback[problem.nearest(x), 0] ** 2 / 2) * moving).sum(axis=0).mean()
        return {"parked": 1000 - moving[-1].sum(), "cost": paid}

    def z_iteration() -> tuple[Floats, int]:
        found = classic.power_iteration(lmdp.mdp, tol=TOL)
        return found.log_z, found.steps

    z_time, (log_z, steps) = timed(z_iteration)
    driven = drive(problem.feedback(LMDPSolution(lmdp, -log_z, -log_z)))
    record("car", "Z iteration", seconds=z_time, steps=steps, **driven)
    for name, sweeps, least in [
        ("Policy iteration, by sparse LU", None, 10),
        ("Modified policy iteration, 30 sweeps", 30, None),
        ("Value iteration", 0, 100),
    ]:
        seconds, (policy, steps) = timed(partial(dynamic_programming, model, cost, sweeps))
        ratio = seconds / z_time
        target = {"target": f"ratio {least}", "met": ratio >= least} if least else {}
        record("car", name, seconds=seconds, steps=steps, ratio=ratio, **drive(controls[policy, None]), **target)


def paths() -> None:
    if (data := data_folder()) is None:
        return
    graphs = {"maze512-1-0.map": problems.grid_graph(read_maze(data / "movingai/maze512-1-0.map").terrain != WALL)}
    for name, directed in [("as20000102.txt", False), ("p2p-Gnutella08.txt", True)]:
        edges = np.unique(np.loadtxt(data / "graphs" / name, dtype=int), return_inverse=True)[1].astype(np.int32)
        graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(edges.max() + 1,) * 2)
        graphs[name] = graph if directed else graph + graph.T
    for name, graph in graphs.items():
        seconds, found = timed(partial(classic.shortest_paths, graph, [5]))
        search, hops = timed(partial(csgraph.dijkstra, graph.T, indices=5, unweighted=True))
        lost = np.isinf(paper_shortest_paths(graph, [5], 40))[np.isfinite(hops)].sum()
        columns = {"nodes": len(hops), "hops": hops[np.isfinite(hops)].max(), "wrong": (found != hops).sum()}
        columns |= {"seconds": seconds, "dijkstra": search, "underflows": lost}
        record("paths", f"`{name}`", **columns, target="none wrong", met=(found == hops).all())


def _program(foresight: float) -> dict[str, float]:
    mdp = list_states(Maze(size=449)).mdp
    seconds, found = timed(partial(classic.path_programming, mdp, foresight=foresight), repeats=1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    oracle = exact.solve(replace(mdp, log_prior=np.full(len(mdp.action), -np.log(4))), mu=0.0, gamma=foresight)
    gap = np.abs(found.choice_policy - oracle.choice_policy).max()
    return {"states": mdp.n_states, "steps": found.steps, "seconds": seconds, "mb": megabytes, "gap": gap}


def path_programming() -> None:
    for foresight in (0.99, 1.0):
        # A child of the small fork server does not inherit this process's memory peak.
        with ProcessPoolExecutor(1, mp_context=get_context("forkserver")) as pool:
            found = pool.submit(_program, foresight).result()
        met = found["states"] >= 10**5 and found["mb"] < 1000 and found["gap"] < 1e-6
        record("path_programming", f"{foresight:g}", **found, target="1 GB, 1e-6", met=met)


def ground() -> None:
    for loops in (0.0, 0.1):
        mdp = list_states(Maze(size=401, loops=loops)).mdp
        seconds, found = timed(partial(classic.ground_state_policy, mdp))
        share = mdp.terminal[final_states(found.next_state, mdp.terminal.argmax())].mean()
        columns = {"states": mdp.n_states, "solved": share, "log_density": found.log_density.min(), "seconds": seconds}
        columns["optimal"] = timed(partial(exact.optimal, mdp))[0]
        record("ground", str(loops), **columns, target="every cell", met=share == 1)


def learning() -> None:
    error = {name: curves[0, -1] for name, curves in learning_experiment(10_000, 1, 10).items()}
    for how in ("random", "greedy"):
        met = error[f"Z, {how}"] < min(error["Q, random"], error["Q, greedy"])
        record("learning", how, z=error[f"Z, {how}"], q=error[f"Q, {how}"], target="Z below either Q", met=met)


if __name__ == "__main__":
    run_sections(car, paths, path_programming, ground, learning)
