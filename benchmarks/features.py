"""What the hand-written inputs and baselines of the built-in problems are worth."""

import contextlib
from typing import Any
from unittest import mock

from harness import record, run_sections

import zdeep
from zdeep.envs import Ising, Lattice, Maze
from zdeep.protocol.problem import Problem


def with_and_without(kind: type, preset: str, members: tuple[str, ...], **keys: Any) -> list[dict]:
    summaries = []
    for removed in ((), members):
        with contextlib.ExitStack() as patches:
            for name in removed:
                patches.enter_context(mock.patch.object(kind, name, getattr(Problem, name, None)))
            summaries.append(zdeep.fit(preset, seed=1, threads=1, verbose=False, **keys).summary)
    return summaries


def at_the_start(summary: dict) -> str:
    error = summary["log_z"] - summary["oracle"]["log_z"]
    return f"network off by {error:+.2g}, ESS {summary['estimate']['ess']:.2g}"


def maze() -> None:
    given, plain = (one["oracle"]["rmse"] for one in with_and_without(Maze, "maze", ("features",), **{"env.size": 41}))
    record("41 x 41 maze: sines and cosines of the position", f"RMSE {given:.2g}; with one-hot inputs {plain:.2g}")


def lattice() -> None:
    given, plain = map(at_the_start, with_and_without(Lattice, "lattice", ("features",), **{"env.dims": 8}))
    record("Lattice of 8 dimensions: functions of the steps that are left", f"{given}; with one-hot inputs {plain}")


def ising() -> None:
    given, plain = map(at_the_start, with_and_without(Ising, "ising", ("features", "action_order", "baseline")))
    record(
        "Ising 16 x 16: the fields on the unset spins, and a series as the baseline", f"{given}; with neither {plain}"
    )


if __name__ == "__main__":
    run_sections(maze, lattice, ising)
