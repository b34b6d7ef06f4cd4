"""What the hand-written inputs and baselines of the built-in problems are worth."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

from harness import record, run_sections

import zdeep
from zdeep.envs import Ising, Maze
from zdeep.protocol.problem import Problem


def with_and_without(kind: type, preset: str, members: tuple[str, ...], **keys: Any) -> list[dict]:
    summaries = []
    for removed in ((), members):
        with contextlib.ExitStack() as patches:
            for name in removed:
                patches.enter_context(mock.patch.object(kind, name, getattr(Problem, name, None)))
            summaries.append(zdeep.fit(preset, seed=1, threads=1, verbose=False, **keys).summary)
    return summaries


def report(name: str, summaries: list[dict], columns: Callable[[dict], dict]) -> None:
    for how, summary in zip(("with", "without"), summaries, strict=True):
        record("help", f"{name}, {how}", **columns(summary))


def at_the_start(summary: dict) -> dict[str, float]:
    return {"network": summary["log_z"] - summary["oracle"]["log_z"], "ess": summary["estimate"]["ess"]}


def maze() -> None:
    summaries = with_and_without(Maze, "maze", ("features",), **{"env.size": 41})
    report("Maze 41 x 41", summaries, lambda summary: {"rmse": summary["oracle"]["rmse"]})


def ising() -> None:
    report("Ising 16 x 16", with_and_without(Ising, "ising", ("features", "action_order", "baseline")), at_the_start)


if __name__ == "__main__":
    run_sections(maze, ising)
