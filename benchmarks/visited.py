"""Does the verdict speak for the visited states? Small generated problems, the oracle hidden, and the default grade.

Each problem is graded as short runs, and as its exact function, which is spoiled only far from the start.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from generated import Solved, make, visited_states
from harness import kept, record, run_sections, share, version_of
from own_runs import EPISODES, Row, covers, fit, own_states, rmse_of, truth_of
from torch import Tensor

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.grade.visits import visits_of
from zdeep.nets.function import FunctionHead
from zdeep.protocol.problem import as_problem

# The kinds whose episodes can be short, each at the seeds from 6 to 17 that give the fewest entries to a step.
# `fleet` has only one, since its exact function takes minutes to assess.
PROBLEMS = {"maze": (6, 7), "jugs": (6, 7), "swing": (6, 12), "tagging": (9, 16), "alignment": (11, 13)}
PROBLEMS |= {"inventory": (8, 13), "spanning": (7, 16), "seating": (7, 9, 17), "bridge": (11, 12), "fleet": (6,)}
TRAININGS = [{"steps": steps, "learn.sweeps": 0} for steps in (1, 20, 60, 180)] + [{"steps": 4}]
SPOILS = [(0.0, False), (0.2, True), (2.0, False), (2.0, True), (6.0, True)]  # nats, and whether the sign is random
STARTS_KEPT = 64


def spoiled(env: Solved, nats: float, signed: bool) -> Callable[[Tensor], Tensor]:
    """Exact, but for states that are further from the first starts than the exact policy's median state."""
    problem = as_problem(env)
    starts = problem.start_distribution().states
    start_keys, some_starts = problem.keys(starts), starts[:STARTS_KEPT].float()

    def distance(state: Tensor) -> Tensor:
        return torch.cdist(state.float(), some_starts).amin(1)

    far = distance(visited_states(env, 8, 0)).median()

    def log_z(state: Tensor) -> Tensor:
        keys = problem.keys(state)
        sign = 1 - 2 * (keys % 1_000_003 * 7919 % 10_007 % 2) if signed else 1
        return env.exact_log_z(state) + nats * sign * ((distance(state) > far) & ~torch.isin(keys, start_keys))

    return log_z


def assessed(env: Solved, seed: int, nats: float, signed: bool) -> tuple[Row, float]:
    """The grade, and the true error over the states that the function's policy visits."""
    log_z = spoiled(env, nats, signed)
    grade = zdeep.assess(env, log_z, seed=seed, **{"grade.max_states": 0})
    head = FunctionHead(as_problem(env), Ensemble(1.0, env.mu, 1.0, None, "variational"), log_z)
    states = visits_of(head, 1.0, EPISODES, torch.Generator().manual_seed(seed + 100)).states
    error = log_z(states) - env.exact_log_z(states)
    return grade, float(error[error.isfinite()].square().mean().sqrt())


def trained(env: Solved, seed: int, keys: Row) -> tuple[Row, float]:
    agent = fit(env, seed=seed, **keys)
    return agent.summary, rmse_of(agent, env, own_states(agent, seed))


def graded(env: Solved, way: Callable[[], tuple[Row, float]]) -> Row:
    began, truth = time.process_time(), truth_of(env)
    grade, rmse = way()
    verdict = grade["verdict"]
    return {
        "word": verdict["word"],
        "covered": covers(verdict, truth),
        "two_ends": None not in (verdict["low"], verdict["high"]),
        "tolerances": max(rmse, abs(grade["log_z"] - truth)) / verdict["tolerance"],
        "seconds": time.process_time() - began,
    }


def graded_runs() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    for kind, seeds in PROBLEMS.items():
        for seed in seeds:
            env = make(kind, seed)
            ways = [partial(assessed, env, seed, *spoil) for spoil in SPOILS]
            for way in ways + [partial(trained, env, seed, keys) for keys in TRAININGS]:
                yield kept(f"{kind} {seed}, {way.args[2:]}", partial(graded, env, way))


def report(runs: list[Row]) -> None:
    share("The interval holds the truth", runs, lambda run: run["covered"], 0.93)
    bounded = [run for run in runs if run["two_ends"]]
    share("The same, of the intervals with two ends", bounded, lambda run: run["covered"], 0.93)
    bad = [run for run in runs if run["tolerances"] > 2]
    false = sum(run["word"] == "close" for run in bad)
    what = "Called `close`, of those over two tolerances off at the start or over the visited states"
    record("shares", what, count=false, of=len(bad), target="none", met=not false, version=version_of(bad))
    share("Called `off`, of the same", bad, lambda run: run["word"] == "off")
    good = [run for run in runs if run["tolerances"] <= 0.5]
    share("Called `close`, of those within half a tolerance", good, lambda run: run["word"] == "close", 0.9)


def verdicts() -> None:
    report(list(graded_runs()))


if __name__ == "__main__":
    run_sections(verdicts)
