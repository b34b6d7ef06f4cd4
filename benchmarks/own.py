"""A user's own problem, untuned: the required methods only, every default, and the oracle hidden."""

import math
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import mkdtemp

import torch
from harness import cost, data_folder, record, run_sections, train
from own_problems import HiddenStrings, Knapsack, Permanent, Queens, TFBind8, ferromagnet, spin_glass

import zdeep
from zdeep.api.agent import model_of
from zdeep.grade.paths import Trajectories
from zdeep.grade.starts import Panel
from zdeep.grade.witness import testify

SEEDS = (3, 4, 5)
SIX6 = Path("sequences") / "SIX6_REF_R1_8mers.txt"
SUITE: dict[str, Callable[[int], zdeep.Env]] = {
    "12 queens": lambda _: Queens(12),
    "20 queens": lambda _: Queens(20),
    "Permanent, 22 x 22": lambda seed: Permanent(seed=seed),
    "Knapsack, 100 items": lambda seed: Knapsack(seed=seed),
    "Spin glass 12 x 12": lambda seed: spin_glass(seed=seed),
    "Ferromagnet 16 x 16": lambda _: ferromagnet(),
    "TFBind8": lambda _: TFBind8(data_folder() / SIX6),
}
fit = partial(zdeep.fit, verbose=False, **{"grade.max_states": 0})


def without_network(agent: zdeep.Agent, seconds: float) -> tuple[float, float]:
    """The estimate, and its CPU time, of beams that are as wide as two pilots say that `seconds` allow."""
    head, generator = model_of(agent).head, torch.Generator().manual_seed(0)
    paths, starts = Trajectories(head, 1.0, guided=False), head.problem.start_distribution()
    panel, room = Panel.of(starts, torch.zeros(1, dtype=torch.float64), generator), 32768
    for share_of_next in (0.1, 1.0, 0.0):
        began = time.process_time()
        found = testify(paths, panel, generator, room)
        spent = time.process_time() - began
        if found.exact:
            break
        room = round(room * share_of_next * seconds / spent)
    return found.log_z, spent


def one_run(name: str, seed: int) -> dict:
    """In a process of its own, whose CPU time and memory include importing torch."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    env = SUITE[name](seed)
    agent = fit(env, seed=seed)
    run = {"cpu": time.process_time(), "mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
    summary, truth = agent.summary, env.truth()
    verdict, error = summary["verdict"], summary["log_z"] - truth
    run |= {"network": error, "ess": summary["estimate"]["ess"], "estimate": summary["estimate"]["log_z"] - truth}
    within = abs(error) <= verdict["tolerance"]
    run |= {"word": verdict["word"], "true": verdict["word"] != ("off" if within else "close")}
    if seed == SEEDS[0]:
        log_z, run["plain_cpu"] = without_network(agent, run["cpu"])
        run["plain"] = log_z - truth
    print(name, seed, run, flush=True)
    return run


def suite() -> None:
    good, names = 0, [name for name in SUITE if name != "TFBind8" or data_folder()]
    for name in names:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            runs = list(pool.map(partial(one_run, name), SEEDS))
        network, estimate, cpu, mb = (
            max((run[key] for run in runs), key=abs) for key in ("network", "estimate", "cpu", "mb")
        )
        ess, first = min(run["ess"] for run in runs), runs[0]
        good += abs(network) <= 0.5 and ess >= 0.3
        words = ", ".join(run["word"] for run in runs)
        text = f"estimate {estimate:+.4f}, network {network:+.3f}, ESS {ess:.2f}; {words}; "
        text += f"{cpu:.0f} s, {mb:.0f} MB. "
        text += f"On the first the estimate is {first['estimate']:+.4f} after {first['cpu']:.0f} s, "
        text += f"and with no network {first['plain']:+.4f} after {first['plain_cpu']:.1f} s"
        met = abs(estimate) <= 0.05 and all(run["true"] for run in runs) and cpu <= 120 and mb <= 1024
        record(f"{name}: errors, worst of three seeds", text, "estimate 0.05, a true verdict, 120 CPU s, 1 GB", met)
    record(
        "Problems whose network is within 0.5 nats with an ESS of 0.3, on every seed",
        f"{good} of {len(names)}",
        "5",
        good >= 5,
    )


def modes() -> None:
    env = HiddenStrings()
    agent = fit(env)
    ends = torch.tensor([path.observations[-1].tolist() for path in agent.sample(20_000)])
    typical = env.length / (1 + math.exp(env.cost))  # the mean distance of a true sample from its string
    found, summary = int((env.distances(ends).amin(0) <= typical).sum()), agent.summary
    text = f"{found} of 20 within {typical:.0f} bits of one of 20,000 samples; "
    text += f"network off by {summary['log_z'] - env.truth():+.2f}, "
    text += f"estimate by {summary['estimate']['log_z'] - env.truth():+.2f}; called `{summary['verdict']['word']}`"
    record("60 bits with 20 hidden modes", text, "all", found == 20)


def maps() -> None:
    for name in ("den520d", "Berlin_0_256") if (data := data_folder()) else ():
        summary = train(Path(mkdtemp()), "env=maze", f"env.file={data / 'movingai' / name}.map")
        rmse, solved = summary["oracle"]["rmse"], summary["oracle"]["greedy_success"]
        text = f"RMSE {rmse:.2g}; {solved:.1%} of cells solved; {cost(summary)}; "
        text += f"{summary['parameters']:,} parameters for {summary['states']:,} states"
        record(f"`{name}.map`", text, "0.5, 99%, 5 min", rmse <= 0.5 and solved >= 0.99 and summary["wall"] <= 300)


if __name__ == "__main__":
    run_sections(suite, modes, maps)
