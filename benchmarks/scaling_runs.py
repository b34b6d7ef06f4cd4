"""The runs behind docs/scaling.md: which are made, in what order, and how they are stored.

The problems, sizes, algorithms and seeds are those of conf/experiment. A run's budget is one of a ladder of times.
"""

import json
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from own_runs import without_network

import zdeep
from zdeep.config.overrides import defaults
from zdeep.core.schema import dotted
from zdeep.envs.catalogue import BUILT_IN
from zdeep.nets.lookup import MOST_ENTRIES
from zdeep.protocol.problem import Problem
from zdeep.record.folder import write_whole
from zdeep.survey.compute import Curve, combined, staircase

FAMILIES = ("lattice", "ising", "fleet")
WANTED = 0.5  # nats
BEAMS, FIRST_ROOM = "beams", 64  # in place of an algorithm: the grade's beams with no network
TUNING_SEEDS = (100, 101)
WARM_UP = 1.0  # seconds
GRADE = {"grade.samples": 0, "grade.episodes": 64, "grade.max_states": 100_000}  # the closed forms give the truth


def swept(experiment: str) -> dict[str, list[Any]]:
    """The values of each key that an experiment varies."""
    sweeper = yaml.safe_load((files("zdeep.conf") / "experiment" / f"{experiment}.yaml").read_bytes())["hydra"]
    return {key: yaml.safe_load(f"[{values}]") for key, values in sweeper["sweeper"]["params"].items()}


@dataclass(frozen=True)
class Plan:
    ladder: tuple[float, ...] = (0.5, 2, 8, 32)  # budgets in seconds
    rates: tuple[float, ...] = (0.001, 0.003, 0.01, 0.03)
    widths: tuple[int, ...] = (16, 64, 256)
    n_sizes: int | None = None  # the smallest so many of an experiment's
    n_seeds: int | None = None

    @property
    def common(self) -> float:
        """The budget that every algorithm gets at every size."""
        return self.ladder[-2]

    @property
    def seeds(self) -> list[int]:
        return swept(FAMILIES[0])["seed"][: self.n_seeds]

    def sizes(self, family: str) -> list[int]:
        return swept(family)[size_key(family)][: self.n_sizes]

    def middle(self, family: str) -> int:
        """The size at which rates are tuned, and widths and budgets are compared."""
        return self.sizes(family)[len(self.sizes(family)) // 2]


def size_key(family: str) -> str:
    return next(key for key in swept(family) if key.startswith("env."))


def algorithms(family: str) -> list[str]:
    return [*swept(family)["algorithm"], "tabular_z"]


@dataclass(frozen=True)
class Setting:
    """All of a run but its budget and its seed."""

    family: str
    size: int
    algorithm: str = "zdeep"
    keys: tuple[tuple[str, Any], ...] = ()

    def having(self, keys: dict[str, Any]) -> "Setting":
        return replace(self, keys=tuple((dict(self.keys) | keys).items()))

    @property
    def problem(self) -> Problem:
        return BUILT_IN[self.family](**{size_key(self.family).removeprefix("env."): self.size})

    @property
    def applies(self) -> bool:
        return self.algorithm != "tabular_z" or (self.problem.n_states or 0) * self.problem.n_actions <= MOST_ENTRIES

    def name(self, seconds: float, seed: int) -> str:
        keys = {size_key(self.family): self.size, "algorithm": self.algorithm, **dict(self.keys), "seed": seed}
        return " ".join([self.family, *(f"{key}={value}" for key, value in keys.items()), f"{seconds:g} s"])


def measure(setting: Setting, seconds: float, seed: int) -> dict[str, Any]:
    keys = {size_key(setting.family): setting.size, "algorithm": setting.algorithm, "learn.sweeps": 0}
    if setting.algorithm != "zdeep":
        keys |= _without_tuning_for_zdeep(setting.family)
    keys |= GRADE | dict(setting.keys) | {"minutes": seconds / 60, "seed": seed, "threads": 1}
    agent = _fit(setting.family, **keys)
    summary, history = agent.summary, agent.history
    errors = np.abs(history["eval/log_z"] - summary["oracle"]["log_z"])
    curve = [[_rounded(at), _rounded(error)] for at, error in zip(history["cpu_seconds"], errors, strict=True)]
    numbers = {"rmse": summary["oracle"]["rmse"], "return": summary["return"], "steps": summary["steps"]}
    numbers |= summary["cost"]
    stored = {name: None if value is None else _rounded(value) for name, value in numbers.items()}
    return stored | {"curve": [point for point in curve if math.isfinite(point[1])]}


def measure_beams(setting: Setting, seconds: float, seed: int) -> dict[str, Any]:
    """Its error is None if not even the narrowest finish. The agent only holds the problem."""
    keys = {size_key(setting.family): setting.size, "grade.samples": 0, "grade.episodes": 0, "grade.max_states": 0}
    agent = _fit(setting.family, algorithm="soft_q", steps=1, threads=1, **keys)
    log_z = without_network(agent, seconds, seed, FIRST_ROOM)
    return {"error": None if log_z is None else _rounded(abs(log_z - agent.summary["oracle"]["log_z"]))}


def _fit(family: str, **keys: Any) -> zdeep.Agent:
    with warnings.catch_warnings(action="ignore", category=zdeep.ZDeepWarning):
        return zdeep.fit(family, verbose=False, **keys)


def _without_tuning_for_zdeep(family: str) -> dict[str, Any]:
    """A preset's rounds and exploration suit zdeep's own learner, so a baseline gets its own defaults."""
    plain = dict(dotted(defaults("custom", {})))
    return {key: value for key, value in plain.items() if key.startswith(("learn.", "explore."))}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def final_error(run: dict[str, Any]) -> float:
    if "curve" in run:
        return run["curve"][-1][1]
    return math.inf if run["error"] is None else run["error"]


class Runs:
    """Makes a run only if `path` lacks it. All are made in this process, which starts torch once."""

    def __init__(self, plan: Plan, path: Path) -> None:
        self.plan, self.path = plan, path
        self.stored: dict[str, dict[str, Any]] = json.loads(path.read_text()) if path.exists() else {}
        self._warm: set[tuple[str, str]] = set()

    def one(self, setting: Setting, seconds: float, seed: int) -> dict[str, Any]:
        name = setting.name(seconds, seed)
        if name not in self.stored:
            run = self.stored[name] = self._measured(setting, seconds, seed)
            print(f"{name}: off by {final_error(run):.3g}", flush=True)
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in self.stored.items())
            write_whole(self.path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
        return self.stored[name]

    def seeds(self, setting: Setting, seconds: float) -> list[dict[str, Any]]:
        return [self.one(setting, seconds, seed) for seed in self.plan.seeds]

    def frontier(self, setting: Setting, budgets: Iterable[float]) -> Curve:
        """The best over the budgets of the median over the seeds."""
        of_budgets = [[staircase(run["curve"]) for run in self.seeds(setting, seconds)] for seconds in budgets]
        return combined([combined(curves, np.median) for curves in of_budgets], np.min)

    def tuned(self, family: str, algorithm: str) -> dict[str, Any]:
        """The best of the plan's learning rates, by the worse of two seeds of its own. DQN is judged by its return."""
        if algorithm == "tabular_z":
            return {}
        setting = Setting(family, self.plan.middle(family), algorithm)

        def badness(rate: float) -> float:
            runs = [self.one(setting.having({"optim.lr": rate}), self.plan.common, seed) for seed in TUNING_SEEDS]
            return max(-run["return"] if algorithm == "dqn" else final_error(run) for run in runs)

        return {"optim.lr": min(self.plan.rates, key=badness)}

    def _measured(self, setting: Setting, seconds: float, seed: int) -> dict[str, Any]:
        """After a run to warm up, since compiling a kernel on its first use would take all of a short budget."""
        call = measure_beams if setting.algorithm == BEAMS else measure
        if (setting.family, setting.algorithm) not in self._warm:
            self._warm.add((setting.family, setting.algorithm))
            call(replace(setting, size=self.plan.sizes(setting.family)[0]), WARM_UP, TUNING_SEEDS[0])
        return call(setting, seconds, seed)


@dataclass(frozen=True)
class Climb:
    """One algorithm at one size, over the budgets that were needed to place its time to `WANTED`."""

    setting: Setting
    common: list[dict[str, Any]]  # each seed's run at the common budget
    seconds: float  # of CPU, for the median seed; infinite if no budget sufficed
    by_seed: list[float]
    most: float  # the largest budget that was tried


def climbs(runs: Runs, family: str, algorithm: str) -> list[Climb]:
    """The learning rate falls with the budget, so only a smaller budget shows how soon a run could have arrived.

    The largest budget is not tried for DQN, which does not learn Z, nor above a size at which it has failed.
    """
    plan, found, hopeful = runs.plan, [], algorithm != "dqn"
    for size in plan.sizes(family):
        setting = Setting(family, size, algorithm).having(runs.tuned(family, algorithm))
        if not setting.applies:
            break
        budgets = [plan.common]
        for smaller in reversed(plan.ladder[:-2]):
            if runs.frontier(setting, budgets[-1:]).needs(WANTED) == math.inf:
                break
            budgets.append(smaller)
        if hopeful and runs.frontier(setting, budgets).needs(WANTED) == math.inf:
            budgets.append(plan.ladder[-1])
        seconds = runs.frontier(setting, budgets).needs(WANTED)
        hopeful = hopeful and seconds < math.inf
        by_seed = [
            min(staircase(runs.one(setting, budget, seed)["curve"]).needs(WANTED) for budget in budgets)
            for seed in plan.seeds
        ]
        found.append(Climb(setting, runs.seeds(setting, plan.common), seconds, by_seed, max(budgets)))
    return found
