"""zdeep.fit_rewards against its targets. Optional sections: buses, city, coverage, unlisted."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context

import networkx
import numpy as np
import reward_problems as problems
from classic import timed
from harness import data_folder, record, run_sections, spread
from scipy import optimize

import zdeep

DRIVERS = {"minutes": -1.5, "major": 0.4, "links": -1.0, "u_turns": -3.0}
BUS_COEF = [10.07494, 2.29309]  # Rust's Table IX has 10.0750 and 2.2930, and 1.582 and 0.639 as their errors
BUS_STDERR = {"bhhh": [1.5815, 0.6383], "hessian": [1.3513, 0.5538], "robust": [1.1502, 0.4843]}


def values(by_name: dict[str, float]) -> np.ndarray:
    return np.array(list(by_name.values()))


def by_ruspy(paths: list) -> np.ndarray:
    """Its nested fixed point and analytic gradient, under L-BFGS-B. It computes no standard errors."""
    from ruspy.estimation import nfxp
    from ruspy.model_code.cost_functions import lin_cost, lin_cost_dev

    states, replaced = np.concatenate(paths, axis=1)
    moves = np.zeros((90, 90))
    for more, chance in enumerate(problems.MONTHLY):
        moves[np.arange(90), (np.arange(90) + more).clip(max=89)] += chance
    model = (lin_cost, lin_cost_dev, 90, moves, np.eye(90)[:, states], np.eye(2)[:, replaced], 0.9999, 0.001, {})
    return optimize.minimize(nfxp.loglike_cost_params, [1, 1], model, "L-BFGS-B", nfxp.derivative_loglike_cost_params).x


def buses() -> None:
    if (data := data_folder()) is None:
        return
    mdp, paths, features = problems.buses(data)
    fit = partial(zdeep.fit_rewards, mdp, paths, features, 0.9999)
    seconds, fitted = timed(fit)
    rc, theta = coef = values(fitted.coef)
    met = np.abs(coef - BUS_COEF).max() < 5e-4
    record("buses", "zdeep", rc=rc, theta=theta, seconds=seconds, target="three decimals", met=met)
    for errors, right in BUS_STDERR.items():
        rc, theta = stderr = values(fit(errors).stderr)
        met = np.abs(stderr - right).max() < 5e-4
        record("buses", f"Its `{errors}` standard errors", rc=rc, theta=theta, target="three decimals", met=met)
    if find_spec("ruspy") is None:
        print("ruspy is left out: it is not installed; docs/benchmarks.md says where to get it")
        return
    theirs, (rc, theta) = timed(partial(by_ruspy, paths))
    record("buses", "ruspy", rc=rc, theta=theta, seconds=theirs, target="zdeep is no slower", met=seconds <= theirs)


def _fit_alone(graph: networkx.DiGraph, trips: list) -> tuple[np.ndarray, float, float]:
    """Each coefficient's distance from the truth in standard errors, the CPU seconds, and the process's peak in MB."""
    seconds, fitted = timed(partial(zdeep.fit_rewards, graph, trips, list(DRIVERS)), repeats=1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return (values(fitted.coef) - values(DRIVERS)) / values(fitted.stderr), seconds, megabytes


def trips_of(drivers: problems.Drivers, goals: list, each: int, rng: np.random.Generator) -> list:
    """So many trips to each goal, from anywhere else."""
    origins = {goal: [node for node in drivers.leaving if node != goal] for goal in goals}
    return [drivers.trip(origin, goal, rng) for goal in goals for origin in rng.choice(origins[goal], each).tolist()]


def city() -> None:
    if (data := data_folder()) is None:
        return
    graph, rng = problems.lima(data), np.random.default_rng(0)
    trips = trips_of(problems.Drivers(graph, DRIVERS), rng.choice(list(graph), 400, replace=False).tolist(), 5, rng)
    # A child of the small fork server does not inherit this process's memory peak.
    with ProcessPoolExecutor(1, mp_context=get_context("forkserver")) as pool:
        distance, seconds, megabytes = pool.submit(_fit_alone, graph, trips).result()
    columns = dict(zip(DRIVERS, distance, strict=True)) | {"seconds": seconds, "mb": megabytes}
    met = seconds <= 20 and megabytes <= 1000
    record("city", f"Lima, Ohio, {graph.number_of_edges():,} links", **columns, target="20 s, 1 GB", met=met)


def coverage() -> None:
    truth = {"minutes": -0.8, "major": 0.3, "links": -0.6, "u_turns": -1.0}  # so that every data set has U-turns
    graph = problems.town(6, np.random.default_rng(0))
    drivers = problems.Drivers(graph, truth)
    held: dict[str, list] = {errors: [] for errors in BUS_STDERR}
    for seed in range(200):
        rng = np.random.default_rng([1, seed])
        trips = trips_of(drivers, rng.choice(36, 12, replace=False).tolist(), 40, rng)
        for errors, own in held.items():
            fitted = zdeep.fit_rewards(graph, trips, list(truth), errors=errors)
            own.append(np.abs(values(fitted.coef) - values(truth)) <= 1.96 * values(fitted.stderr))
    for errors, own in held.items():
        share = 100 * np.mean(own, axis=0)
        met = ((share >= 92) & (share <= 98)).all()
        record("coverage", f"`{errors}`", **dict(zip(truth, share, strict=True)), target="92 to 98", met=met)


def unlisted() -> None:
    cases = {
        "Words of 24 letters out of 4, 10^14 states": (partial(problems.words, 24, 4), [0.8, 0.5, -0.6]),
        "Baskets of 48 goods under a budget, 10^13 states": (partial(problems.baskets, 48, 60), [-0.3, 0.9, 0.5]),
    }
    for name, (make, truth) in cases.items():
        distances, times, ratios, words = [], [], [], []
        for seed in range(3):
            rng = np.random.default_rng(seed)
            env, features, chain = make(rng)
            actions, total = chain.draw(np.array(truth), 500, rng)
            paths, began = problems.replayed(env, actions), time.process_time()
            fitted = zdeep.fit_rewards(env, paths, features, errors="hessian", seed=seed)
            times.append(time.process_time() - began)
            best = chain.maximum(total / len(paths))
            stderr = chain.stderr(best, len(paths))
            distances.append((np.abs(values(fitted.coef) - best) / stderr).max())
            ratios.append(np.abs(values(fitted.stderr) / stderr - 1).max())
            words.append(fitted.verdict["word"])
        columns = spread(distances) | {"stderr": max(ratios), "close": words.count("close"), "seconds": max(times)}
        record("unlisted", name, **columns, target="0.5 in 120 s", met=max(distances) <= 0.5 and max(times) <= 120)


if __name__ == "__main__":
    run_sections(buses, city, coverage, unlisted)
