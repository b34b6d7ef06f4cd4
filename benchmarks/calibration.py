"""Does the verdict tell the truth? Short runs with the oracle hidden, from untrained to converged."""

import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import mkdtemp

import gymnasium
import numpy as np
import torch
from calibration_problems import Coins, Glass, Inventory, Magnet, Queens, Subsets, random_table
from harness import record, run_sections, share, train

import zdeep
from zdeep.envs import Hanoi, Ising, Maze, Puzzle
from zdeep.protocol.listing import list_states
from zdeep.protocol.problem import as_problem

BUDGETS, SEEDS = (1, 48, 144, 432, 1296), (0, 1, 2)
LIGHT = {"learn.envs": 128, "learn.replayed": 1500, "net": "tiny", "grade.episodes": 40}


@dataclass(frozen=True)
class Case:
    make: Callable[[int], object]  # from the seed
    keys: dict = field(default_factory=dict)
    has_model: bool = True
    hidden_mode: bool = False


def lake(_: int) -> gymnasium.Env:
    return gymnasium.make("FrozenLake-v1")


def unlisted_lake(seed: int) -> gymnasium.Env:
    return gymnasium.wrappers.TransformReward(lake(seed), float)


CASES = {
    "maze": Case(lambda seed: Maze(size=11, seed=seed, loops=0.3)),
    "maze, discounted": Case(lambda seed: Maze(size=9, seed=seed, loops=0.3), {"gamma": 0.95}),
    "Hanoi, 6 discs": Case(lambda _: Hanoi(6), {"beta": 0.3}),
    "10 queens": Case(lambda _: Queens(10)),
    "spin glass 12 x 12": Case(Glass, {"beta": 0.8}),
    "subsets of 40": Case(Subsets),
    "coins, 2 starts": Case(lambda seed: Coins(seed, starts=2), {"beta": 2.0}),
    "coins, 40 starts": Case(lambda seed: Coins(seed, starts=40)),
    "magnet, two modes": Case(Magnet, hidden_mode=True),
    "slippery maze": Case(lambda seed: Maze(size=9, seed=seed, slip=0.2), {"head": "state"}),
    "slippery maze, averaged": Case(lambda seed: Maze(size=9, seed=seed, slip=0.3), {"backup": "averaged"}),
    "random table, discounted": Case(random_table, {"gamma": 0.9, "beta": 2.0}),
    "inventory, discounted": Case(Inventory, {"gamma": 0.95, "head": "state"}),
    "FrozenLake": Case(lake, {"head": "state"}),
    "FrozenLake, no model": Case(unlisted_lake, {"beta": 50.0, "gamma": 1.0, "learn.envs": 16}, has_model=False),
}


def truth_of(env: object, agent: zdeep.Agent, keys: dict) -> float:
    """A formula of the problem's own, or else the exact solver."""
    beta, mu = agent.summary["beta"], agent.summary["mu"]
    if hasattr(env, "truth"):
        return env.truth(beta)
    if isinstance(env, gymnasium.Env):
        mdp = zdeep.TabularMDP.from_gymnasium(env.unwrapped)
    else:
        mdp = env if isinstance(env, zdeep.TabularMDP) else list_states(as_problem(env)).mdp
    solved = zdeep.exact.solve(mdp, beta, mu, keys.get("backup", "variational"), keys.get("gamma", 1.0))
    return float(mdp.start[mdp.start > 0] @ solved.log_z[mdp.start > 0])


def graded_runs(cases: dict[str, Case], seeds: tuple[int, ...], budgets: tuple[int, ...] = BUDGETS) -> Iterator[dict]:
    warnings.simplefilter("ignore")
    for name, case in cases.items():
        for seed in seeds:
            for steps in budgets:
                env, keys = case.make(seed), LIGHT | case.keys | {"steps": steps, "seed": seed, "threads": 1}
                agent = zdeep.fit(env, verbose=False, **keys, **{"grade.max_states": 0})
                assert agent.summary["oracle"] is None
                verdict, truth = agent.summary["verdict"], truth_of(env, agent, keys)
                low, high = (-math.inf if verdict["low"] is None else verdict["low"]), verdict["high"]
                run = {"case": name, "seed": seed, "steps": steps, "word": verdict["word"], "truth": truth}
                run |= {"low": low - truth, "high": math.inf if high is None else high - truth}
                run |= {"tolerances": abs(agent.summary["log_z"] - truth) / verdict["tolerance"]}
                run |= {"seconds": agent.summary["seconds"], "version": zdeep.__version__}
                print(
                    json.dumps({k: round(v, 3) if isinstance(v, float) else v for k, v in run.items()}), file=sys.stderr
                )
                yield run


def verdicts() -> None:
    runs = list(graded_runs(CASES, SEEDS))
    share("The interval holds the truth", runs, lambda run: run["low"] <= 0 <= run["high"], 0.9)
    sampled = [run for run in runs if 0.001 < run["high"] - run["low"] < math.inf]
    share(
        "The same, of the intervals with two ends that are not exact",
        sampled,
        lambda r: r["low"] <= 0 <= r["high"],
        0.9,
    )
    false = [run for run in runs if run["word"] == "close" and run["tolerances"] > 2]
    hidden = sum(CASES[run["case"]].hidden_mode for run in false)
    what, met = "Called `close`, and over two tolerances off", len(false) == hidden <= 2
    record("shares", what, count=len(false), of=len(runs), target="at most 2, each with a hidden mode", met=met)
    converged = [run for run in runs if run["tolerances"] <= 0.5 and run["steps"] == BUDGETS[-1]]
    with_model = [run for run in converged if CASES[run["case"]].has_model]
    what = "Called `close`, of the longest runs that have a model and are within half a tolerance"
    share(what, with_model, lambda run: run["word"] == "close", 0.8)
    far = [run for run in runs if run["tolerances"] > 10]
    share("Called `off`, of the runs more than ten tolerances off", far, lambda run: run["word"] == "off", 0.9)


def puzzle() -> None:
    warnings.simplefilter("ignore")
    small = zdeep.fit(Puzzle(3), steps=400, threads=1, verbose=False)
    found, exact = small.estimate(), small.summary["oracle"]["log_z"]
    columns = {"error": found.log_z - exact, "stderr": found.stderr, "network_error": small.summary["log_z"] - exact}
    met = found.lower_bound <= exact <= found.upper_bound
    record("estimates", "8-puzzle, 400 steps", **columns, target="the bounds hold", met=met)
    run = Path(mkdtemp(prefix="zdeep-puzzle-"))
    summary = train(run, "env=puzzle", "grade.samples=0")
    agent, began = zdeep.load(run), time.perf_counter()
    found, seconds = agent.estimate(), time.perf_counter() - began
    columns = {"log_z": found.log_z, "stderr": found.stderr, "seconds": seconds, "network": summary["log_z"]}
    record("estimates", "15-puzzle", **columns, target="± 0.01 in 10 s", met=found.stderr <= 0.01 and seconds <= 10)


def glass() -> None:
    signs = 2.0 * torch.from_numpy(np.random.default_rng(0).integers(2, size=(2, 240))) - 1
    env = Ising(couplings=(signs[0].view(16, 15), signs[1].view(15, 16)))
    agent = zdeep.fit(env, beta=1.0, steps=5000, verbose=False)
    exact, own = agent.summary["oracle"]["log_z"], agent.summary["estimate"]
    began = time.perf_counter()
    found, seconds = agent.estimate(65536), time.perf_counter() - began
    what, error = "Spin glass 16 x 16, J = ±1, beta 1, 5,000 steps: its grade", own["log_z"] - exact
    record("estimates", what, error=error, stderr=own["stderr"], network_error=agent.summary["log_z"] - exact)
    columns, met = {"error": found.log_z - exact, "stderr": found.stderr}, abs(found.log_z - exact) <= 0.005
    record("estimates", "The same: `estimate(65536)`", **columns, seconds=seconds, target="0.005", met=met)


if __name__ == "__main__":
    run_sections(verdicts, puzzle, glass)
