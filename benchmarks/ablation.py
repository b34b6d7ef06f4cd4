"""What the general recipe loses without each of its heuristics, on two unrelated problems.

Runs have a third of the default budget, and no table. They are kept in
results/ablation_runs.json and are not repeated. Nothing here is timed, so `--jobs 2` is fair.
"""

import argparse
import math
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from typing import Any
from unittest import mock

import numpy as np
import torch
from ablation_problems import CHOICES
from far_problems import FAR
from harness import kept, record, stored, version_of
from long_problems import LONG
from own_runs import NAMED, Row, ess_of, measure, size
from restated_problems import RESTATED
from sequence_problems import SEQUENCES
from textbook_problems import TEXTBOOK

from zdeep.config.beam_budget import BUDGET
from zdeep.protocol.view import View

NAMED.update(CHOICES | FAR | LONG | RESTATED | SEQUENCES | TEXTBOOK)
RESEEDED, OTHER_SEED = "its seed", 100  # a run that lacks nothing, to show what luck alone changes
SEED = 3  # of the named problems
KEYS = {"learn.sweeps": 0, "grade.samples": 512, "grade.episodes": 0}


@dataclass(frozen=True)
class Without:
    problems: tuple[str, str]  # named ones, or KIND:SEED
    keys: Row = field(default_factory=dict)
    patches: dict[str, Any] = field(default_factory=dict)  # by their paths below `zdeep`


PARTS = {
    "One form for the state": Without(
        ("float_words", "bit_glass"), patches={"nets.find_layout.find_view": lambda _, played: (View(), played)}
    ),
    "A counter beside other entries": Without(
        ("smirnov", "doublets:5"), patches={"protocol.counter._one_way": lambda *_: ()}
    ),
    "A cursor as the counter": Without(("segments", "partitions"), patches={"protocol.counter.LONGEST_STRIDE": 0}),
    "Amounts": Without(("inversions", "plane"), patches={"nets.find_layout._ordinal": lambda *_: None}),
    "Backplay": Without(("hires", "typesetting:2"), patches={"learn.backplay.SEARCHES": 0}),
    "Marks and their front": Without(
        ("dimers", "folding:5"),
        patches={
            "nets.find_layout.find_front": lambda _: None,
            "nets.find_layout._with_marks": lambda layout, *_: layout,
        },
    ),
    "A gate for each of many counts": Without(("switches", "caching:1"), patches={"nets.find_layout.MOST_GATES": 512}),
    "Items": Without(("committee:3", "tableaux:2"), patches={"protocol.items.FEWEST_ITEMS": math.inf}),
    "Labels": Without(("machines", "latin"), patches={"protocol.labels.FEWEST_LABELS": math.inf}),
    "The quadratic": Without(("batteries", "tableaux:3"), patches={"nets.find_layout.LONG": math.inf}),
    "The weight window": Without(("swing:0", "tableaux:2"), patches={"learn.selection.WINDOW": 0.0}),
    "Leaving states with no flow": Without(("bridge:0", "motifs"), patches={"learn.measured_level.FAR": math.inf}),
    "The measured level": Without(
        ("dominoes", "bridge:0"), patches={"learn.beam_trace._shortfall": lambda later, *_: np.zeros(len(later))}
    ),
    "Its last measure": Without(
        ("tagging:3", "clauses:3"), patches={"learn.measured_level.MeasuredLevel.finish": lambda _: None}
    ),
    "Multi-step targets": Without(("dominoes", "glass"), {"learn.trace": 0}),
    "Power 1 with dead ends": Without(("dominoes", "clauses:3"), {"learn.power": 0}),
    "The slope": Without(("drains", "fleet:2"), patches={"learn.slope.EXPLAINED": math.inf}),
    "Its tallies": Without(("portfolio", "climb"), patches={"learn.slope.EXPLAINED_BY_TALLIES": math.inf}),
    "The final reward's slope": Without(("protein", "portfolio"), patches={"learn.slope.ADDITIVE": math.inf}),
    "The final reward's preview": Without(("end_glass", "words"), patches={"protocol.preview.UNEXPLAINED": 0}),
    "Tallies as inputs": Without(("portfolio", "climb"), patches={"nets.find_layout._tallied": lambda *_: None}),
    "Tracks": Without(("signal", "trading"), patches={"nets.find_layout._tracks": lambda *_: None}),
    "Shrinking what a long trace adds": Without(("shuffles:1", "caching:0"), patches={"learn.blend.LEAST_SHARE": 1.0}),
    "Starts along random episodes": Without(("errand", "tuner"), patches={"learn.near_ends.wanders": lambda _: False}),
    "Offsets": Without(("errand", "tuner"), patches={"nets.find_layout.MOST_OFFSETS": 0}),
    "Slower gates beside knots": Without(("margins", "dominoes"), patches={"nets.find_layout.GATE_PACE": 1.0}),
    "The first guide's measured price": Without(("sliders", "fleet:3"), patches={"learn.homing.LEAST_SHARE": 1.0}),
    "The last measure with no counter": Without(
        ("sliders", "fleet:3"), patches={"learn.measured_level.clear_trend": lambda _: (0.0, 0.0)}
    ),
    "Local search": Without(("motifs", "potts"), patches={"learn.local_search.LONGEST": 0}),
    "Unguided beams": Without(("plane", "spanning:5"), {"explore.epsilon": 0, "explore.final_epsilon": 0}),
    "The counter's gates": Without(("glass", "permanent"), patches={"nets.gates.QUICKER": 0.0}),
    "Their knots": Without(("batteries", "pursuit"), patches={"nets.find_layout.KNOTS": 0}),
    "The timetable": Without(("batteries", "inventory:5"), patches={"nets.find_layout.MOST_TIMETABLED": 0}),
    "Their period": Without(("dominoes", "tanks:5"), patches={"nets.find_layout.LEAST_CORRELATION": math.inf}),
    "The latest entries, and fading": Without(
        ("glass", "clauses:3"),
        patches={"nets.find_layout._written_at": lambda _, sizes, __: torch.full_like(sizes, -1)},
    ),
    "Guessing a far goal": Without(("pancakes", "tiles"), patches={"nets.find_layout.guess_goal": lambda *_: None}),
    "Its distance as the first guide": Without(("dials:4", "fleet:5"), patches={"learn.curriculum.HOMING_ROUNDS": 0}),
    "Each entry's moves in that distance": Without(("fleet:0", "placed"), patches={"protocol.distance.MOST_PAIRS": 0}),
    "What differs from it, as inputs": Without(
        ("dials:4", "rearranging"), patches={"protocol.goal.Goal.pairs": torch.zeros(0, 2, dtype=torch.long)}
    ),
    "SOAP, in place of Adam": Without(("glass", "permanent"), {"optim.precondition_every": 0, "optim.lr": 0.003}),
}


def run(problem: str, part: str | None) -> Row:
    """For a process of its own, since the patches stay."""
    without = PARTS.get(part or "", Without((problem, problem), {"seed": OTHER_SEED} if part == RESEEDED else {}))
    for path, value in (without.patches | {"config.beam_budget.BUDGET": BUDGET / 3}).items():
        mock.patch(f"zdeep.{path}", value).start()
    name, _, seed = problem.partition(":")
    return measure(name, int(seed or SEED), KEYS | without.keys, beams=False)


def key_of(problem: str, part: str | None) -> str:
    return f"{problem}, without: {part}" if part else problem


def pairs() -> Iterator[tuple[str, str]]:
    return ((problem, part) for part, without in PARTS.items() for problem in without.problems)


def figures(row: Row, suffix: str) -> Row:
    columns = {"error": size(row, "rmse" if "rmse" in row else "network"), "ess": ess_of(row)}
    columns |= {"modes": row["modes"]} if "modes" in row else {}
    return {name + suffix: value for name, value in columns.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1, help="processes at once")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    wanted = {key_of(problem, one): (problem, one) for problem, part in pairs() for one in (None, RESEEDED, part)}
    with ProcessPoolExecutor(parser.parse_args().jobs, get_context("spawn"), max_tasks_per_child=1) as pool:
        begun = {key: pool.submit(run, *arguments) for key, arguments in wanted.items() if key not in stored()}
        for key, future in begun.items():
            kept(key, future.result)
    for problem, part in pairs():
        whole, again, lacking = (stored()[key_of(problem, one)] for one in (None, RESEEDED, part))
        title = NAMED[problem][0] if problem in NAMED else f"`{problem}`"
        columns = figures(whole, "") | figures(again, "_again") | figures(lacking, "_without")
        record("parts", f"{part}: {title}", **columns, version=version_of([whole, again, lacking]))


if __name__ == "__main__":
    main()
