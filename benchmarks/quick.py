"""A short row for each kind of problem, with a floor: what docs/benchmarks.md reports, less room for seeds.

Usage: python benchmarks/quick.py [maze] [city] [counting] [control] [puzzle] [pomdp] [beta_range]
It records nothing, and exits with 1 if a floor is missed.
"""

import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from harness import data_folder, train
from own_problems import ferromagnet
from own_runs import ess_of, one_run, size

import zdeep


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    least: float = -math.inf
    most: float = math.inf

    @property
    def met(self) -> bool:
        return self.least <= self.value <= self.most

    def __str__(self) -> str:
        floor = f"at least {self.least:g}" if self.most == math.inf else f"at most {self.most:g}"
        return f"{self.what} {self.value:.4g} ({floor}{'' if self.met else ', MISSED'})"


def on_a_map(summary: dict, rmse: float, solved: float) -> Iterator[Figure]:
    yield Figure("RMSE", summary["oracle"]["rmse"], most=rmse)
    yield Figure("share of cells solved", summary["oracle"]["greedy_success"], least=solved)


def maze(folder: Path) -> Iterator[Figure]:
    yield from on_a_map(train(folder, "env=maze"), rmse=0.001, solved=1)


def city(folder: Path) -> Iterator[Figure]:
    if data := data_folder():
        summary = train(folder, "env=maze", f"env.file={data / 'movingai' / 'Berlin_0_256.map'}")
        yield from on_a_map(summary, rmse=0.3, solved=0.995)


def counting(folder: Path) -> Iterator[Figure]:
    """The 12 x 12 spin glass, as a user's own problem."""
    row = one_run("glass", 3, {}, beams=False)
    yield Figure("error of the estimate", size(row, "estimate"), most=0.03)
    yield Figure("of the network", size(row, "network"), most=0.2)
    yield Figure("ESS", ess_of(row), least=0.8)


def control(folder: Path) -> Iterator[Figure]:
    from control import CLASSIC, fit, maker, score  # which imports Stable-Baselines3

    for env_id, least in (("CartPole-v1", 475), ("MountainCar-v0", -120)):
        agent = fit(maker(env_id), env_steps=CLASSIC[env_id][0], seed=3)
        yield Figure(f"{env_id} return", score(agent, maker(env_id)), least=least)


def puzzle(folder: Path) -> Iterator[Figure]:
    """The 2 x 2 x 2 cube, whose random states are 10.67 moves from solved on average."""
    summary = train(folder, "env=cube", "env.size=2", "grade.max_states=0", "minutes=4")
    estimate = summary["estimate"]["log_z"]
    distance = math.inf if estimate is None else abs(summary["log_z"] - estimate)
    yield Figure("the network's distance from the estimate", distance, most=1)
    agent, cube, generator = zdeep.load(folder), zdeep.envs.Cube(2), torch.Generator().manual_seed(0)
    states = cube.start(200, generator)
    for action in torch.randint(cube.n_actions, (101, len(states)), generator=generator):
        states = cube.step(states, action, generator)[0]
    states[::2] = cube.step(states[::2], action[::2], generator)[0]  # each move changes the parity of the distance
    plans = [agent.search(state, width=64) for state in states.numpy()]
    lengths = [math.inf if plan is None else len(plan) for plan in plans]
    yield Figure("mean length of 200 plans at beam 64", np.mean(lengths), most=11)


def pomdp(folder: Path) -> Iterator[Figure]:
    if data := data_folder():
        summary = train(folder, "env=pomdp", f"env.file={data / 'pomdp' / 'hallway.POMDP'}", "seed=1")
        yield Figure("hallway return", summary["return"], least=1.0)


def beta_range(folder: Path) -> Iterator[Figure]:
    """The floors of the 32 x 32 Ising model, on a lattice and a budget that are a seventh and a sixth of its own."""
    side = 12
    train(folder, "env=ising", f"env.size={side}", "beta_range=[0.1,0.6]", "minutes=1.5")
    agent, errors, ess = zdeep.load(folder), [], []
    for beta in (0.2, 0.4407, 0.55):
        found, truth = agent.estimate(16384, beta=beta), ferromagnet(side, beta).truth()
        errors.append([found.log_z - truth, float(agent.log_z([0] * (side + 1), beta)) - truth])
        ess.append(found.ess)
    estimate, network = np.abs(errors).max(0)
    yield Figure("worst of three betas: error of the estimate", estimate, most=0.02)
    yield Figure("of the network", network, most=0.3)
    yield Figure("ESS", min(ess), least=0.65)


def outcome(section: Callable[[Path], Iterator[Figure]]) -> str:
    """Print a section's row, and give `met`, `MISSED` or `skipped`."""
    began = time.perf_counter()
    try:
        with TemporaryDirectory() as folder:
            figures = list(section(Path(folder)))
    except (Exception, SystemExit):  # the other rows are still worth having
        traceback.print_exc()
        figures = [Figure("failures", 1, most=0)]
    word = "skipped" if not figures else "met" if all(figure.met for figure in figures) else "MISSED"
    seconds = time.perf_counter() - began
    print(f"{section.__name__:<11}{word:<8}{seconds:4.0f} s  {'; '.join(map(str, figures))}", flush=True)
    return word


def main() -> None:
    sections = {section.__name__: section for section in (maze, city, counting, control, puzzle, pomdp, beta_range)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"no section {unknown.pop()}; there are: {' '.join(sections)}")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    words = [outcome(sections[name]) for name in sys.argv[1:] or sections]
    print(", ".join(f"{words.count(word)} {word}" for word in sorted(set(words))))
    sys.exit("MISSED" in words)


if __name__ == "__main__":
    main()
