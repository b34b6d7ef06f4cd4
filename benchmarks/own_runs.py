"""One run on a user's own problem, as numbers: the required methods only, every default, and the oracle hidden."""

import contextlib
import math
import os
import resource
import signal
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from generated import Solved, make, visited_states
from harness import data_folder
from own_counting import Dominoes, Flips, Latin, Partitions
from own_problems import HiddenStrings, Knapsack, Named, Permanent, Queens, TFBind8, ferromagnet, spin_glass

import zdeep
from zdeep.api.agent import model_of
from zdeep.grade.paths import Trajectories
from zdeep.grade.starts import Panel
from zdeep.grade.visits import visits_of
from zdeep.grade.witness import testify
from zdeep.nets.table import Table
from zdeep.protocol.problem import as_problem

Row = dict[str, Any]
SIX6 = Path("sequences") / "SIX6_REF_R1_8mers.txt"
NAMED: dict[str, tuple[str, Callable[[int], Named]]] = {  # a title, and the problem of a seed
    "queens12": ("12 queens", lambda _: Queens(12)),
    "queens20": ("20 queens", lambda _: Queens(20)),
    "permanent": ("Permanent, 22 x 22", lambda seed: Permanent(seed=seed)),
    "knapsack": ("Knapsack, 100 items", lambda seed: Knapsack(seed=seed)),
    "glass": ("Spin glass 12 x 12", lambda seed: spin_glass(seed=seed)),
    "ferromagnet": ("Ferromagnet 16 x 16", lambda _: ferromagnet()),
    "tfbind8": ("TFBind8", lambda _: TFBind8(data_folder() / SIX6)),
    "dominoes": ("Domino tilings, 24 x 24", lambda _: Dominoes()),
    "partitions": ("Partitions of 3,000 into parts of 2 to 200", lambda _: Partitions()),
    "latin": ("Latin squares, 9 x 9", lambda _: Latin()),
    "flips": ("5,000 coin tosses", lambda _: Flips()),
    "motifs": ("Strings of 60 bits near 20 hidden ones", lambda seed: HiddenStrings(seed=seed)),
}
EPISODES = 32  # of the exact policy
OWN_STATES = 1024
MODE_SAMPLES = 1000
BEAM_SECONDS = 10.0
MOST_SECONDS = 900  # of CPU time, at which a run is killed
fit = partial(zdeep.fit, verbose=False, **{"grade.max_states": 0})


def problem_of(name: str, seed: int) -> Solved:
    return NAMED[name][1](seed) if name in NAMED else make(name, seed)


def truth_of(env: Solved) -> float:
    """The mean exact log Z over the starts that the grade uses."""
    if isinstance(env, Named):
        return env.truth()
    starts = as_problem(env).start_distribution()
    return float(starts.prob @ env.exact_log_z(starts.states))


def rmse_of(agent: zdeep.Agent, env: Solved, states: torch.Tensor) -> float:
    """Of the network, over those states whose Z is not 0."""
    learned = np.concatenate([agent.log_z(part.numpy()) for part in states.split(512)])
    error = learned - env.exact_log_z(states).numpy()
    return float(np.sqrt(np.mean(error[np.isfinite(error)] ** 2)))


def own_states(agent: zdeep.Agent, seed: int) -> torch.Tensor:
    """Some of those that the network's policy visits."""
    head, generator = model_of(agent).head, torch.Generator().manual_seed(seed + 100)
    states = visits_of(head, head.ensemble.beta, EPISODES, generator).states
    return states[torch.randperm(len(states), generator=generator)[:OWN_STATES]]


def is_true(verdict: Row, error: float, whole: bool) -> bool:
    """Within a factor of 2 of the tolerance either word is fair. Unless the error is `whole`, it is the start's."""
    if verdict["word"] == "close":
        return error <= 2 * verdict["tolerance"]
    return not (verdict["word"] == "off" and whole and error <= verdict["tolerance"] / 2)


def covers(verdict: Row, truth: float) -> bool:
    """Whether the interval holds the truth. An end that is missing excludes nothing."""
    low, high = verdict["low"], verdict["high"]
    return (low is None or low <= truth) and (high is None or truth <= high)


@contextlib.contextmanager
def cut_off_after(seconds: float) -> Iterator[None]:
    """Leave the block once it has taken so much CPU time."""

    def interrupt(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        with contextlib.suppress(TimeoutError):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def without_network(agent: zdeep.Agent, seconds: float = BEAM_SECONDS, seed: int = 0, room: int = 1024) -> float | None:
    """The estimate of the widest unguided beams that finish, in a series that begins with `room` states."""
    head, generator = model_of(agent).head, torch.Generator().manual_seed(seed)
    paths, starts = Trajectories(head, head.ensemble.beta, guided=False), head.problem.start_distribution()
    panel = Panel.of(starts, torch.zeros_like(starts.prob), generator)
    log_z, deadline = None, time.process_time() + seconds
    with cut_off_after(seconds):
        while True:
            began = time.process_time()
            found = testify(paths, panel, generator, room)
            log_z, ended = found.log_z, time.process_time()
            growth = min(8.0, 0.7 * (deadline - ended) / (ended - began))
            if found.exact or growth < 1.5:
                break
            room = round(room * growth)
    return log_z


def findings(agent: zdeep.Agent, env: Solved, seed: int, beams: bool) -> Iterator[tuple[str, Any]]:
    """One at a time, so that a failure loses only those that follow. An error is signed, and in nats."""
    summary, truth = agent.summary, truth_of(env)
    if not math.isclose(summary["mu"], env.mu):
        raise ValueError(f"the exact answers are for mu {env.mu}, and the run has {summary['mu']}")

    def error(log_z: float | None) -> float:
        return math.inf if log_z is None else log_z - truth

    verdict, estimate = summary["verdict"], summary["estimate"] or {}
    solved = not isinstance(env, Named) or env.solved_everywhere
    at_start = abs(error(summary["log_z"]))
    yield "truth", truth
    yield "estimate", error(estimate.get("log_z"))
    yield "network", error(summary["log_z"])
    yield "ess", estimate.get("ess")
    yield "verdict", verdict["word"]
    yield "covered", covers(verdict, truth)
    yield from ((key, summary[key]) for key in ("steps", "table_states") if key in summary)
    visited = 0.0
    if solved:
        yield "rmse", rmse_of(agent, env, visited_states(env, EPISODES, seed))
        visited = rmse_of(agent, env, own_states(agent, seed))
    yield "verdict_true", is_true(verdict, max(at_start, visited), solved)
    if isinstance(env, HiddenStrings):
        ends = np.stack([path.observations[-1] for path in agent.sample(MODE_SAMPLES, seed=seed)])
        yield "modes", env.modes_among(torch.from_numpy(ends))
    if beams:
        yield "no_network", error(without_network(agent))
    if summary.get("table_states") and solved:
        head = model_of(agent).head
        head.table = Table(head.problem.n_actions)
        yield "rmse_no_table", rmse_of(agent, env, visited_states(env, EPISODES, seed))


def measure(name: str, seed: int, keys: Row, beams: bool) -> Row:
    """For a process of its own. Its CPU time and memory include importing torch, but not the exact answers."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    env, row = problem_of(name, seed), {}
    if name not in NAMED:
        row["problem"] = repr(env)
    try:
        try:
            agent = fit(env, callback=lambda *_: row.update(trained=time.process_time()), **{"seed": seed} | keys)
        finally:
            row["cpu"] = time.process_time()
            row["mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        for key, value in findings(agent, env, seed, beams):
            row[key] = None if isinstance(value, float) and not math.isfinite(value) else value
    except Exception as error:
        traceback.print_exc()
        row["exception"] = f"{type(error).__name__}: {error}"
    return row


def one_run(name: str, seed: int, keys: Row, beams: bool = True) -> Row:
    """Train and measure in a fresh process.

    Args:
        name: in NAMED, or a generated kind.
        seed: of both the problem and the run.
        keys: config keys that replace the defaults.
        beams: whether to try beams with no network too.

    Returns:
        A row of plain data. A number that is not finite is None, and one that was not measured is absent.
    """
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        try:
            row = pool.submit(measure, name, seed, keys, beams).result()
        except BrokenProcessPool:
            row = {"exception": f"the process died: it crashed, ran out of memory, or took over {MOST_SECONDS} CPU s"}
    return {"name": name, "seed": seed, "keys": keys} | row


def size(row: Row, key: str) -> float:
    """The absolute value of an error or a cost; infinite if the run gave none."""
    return math.inf if row.get(key) is None else abs(row[key])


def ess_of(row: Row) -> float:
    return row.get("ess") or 0.0


def network_error(row: Row) -> float:
    """The RMSE where the exact policy is known, else the error at the start."""
    return size(row, "rmse" if "rmse" in row or "exception" in row else "network")
