"""`zdeep.evaluate starts=FILE`: a beam search from each start in the file."""

import statistics
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from zdeep.api.model import Model
from zdeep.commands.findings import Findings, action_names, as_cell, state_name
from zdeep.config.schema import EvaluateConfig
from zdeep.core.errors import InputError, ZDeepError
from zdeep.envs.permutation import Permutation
from zdeep.envs.puzzle import Puzzle
from zdeep.formats.rows import content
from zdeep.formats.scrambles import read_puzzle_starts
from zdeep.formats.sheet import unguard, write_csv
from zdeep.formats.starts import read_starts
from zdeep.formats.text import counted, fault, read_lines, say_read
from zdeep.infer.search import Found, replay
from zdeep.protocol.problem import Problem
from zdeep.record.figures import plan_figure

MOST_FRAMES = 64
HEADER = ["line", "start", "solved", "length", "return", "nodes", "actions"]
HEADER += ["moves", "rank", "equally_good", "evaluated", "seconds"]


class Searched(NamedTuple):
    line: int
    start: Tensor
    found: Found
    seconds: float


def plan(model: Model, config: EvaluateConfig) -> Findings:
    assert config.starts
    head, width, searches = model.head, config.search.width, list[Searched]()
    for line, start in tqdm(_starts(model, config.starts), "searching", leave=False, disable=None):
        began = time.perf_counter()
        found = model.search(start, width, head.ensemble.beta, config.search.plans)
        searches.append(Searched(line, start, found, time.perf_counter() - began))
    rows = [row for one in searches for row in _rows(model, one)]
    solved = [one for one in searches if one.found.plans]
    lengths = [len(one.found.plans[0]) for one in solved]
    length = statistics.fmean(lengths) if lengths else None
    nodes = statistics.fmean(one.found.nodes for one in searches)
    seconds = statistics.fmean(one.seconds for one in searches)

    numbers: dict[str, Any] = {"width": width, "instances": len(searches), "solved": len(solved)}
    numbers |= {"mean_length": length, "mean_nodes": nodes, "mean_seconds": seconds}
    cost = f"{nodes:,.0f} nodes and {seconds:.2g} s a search"
    lines = [("solved", f"{len(solved)} of {len(searches)} at width {width}, each checked by replay")]
    lines.append(("plans", f"mean length {length:.2f}, {cost}" if solved else cost))
    if horizon := head.ensemble.horizon:
        lines.append(("horizon", f"{lengths.count(horizon)} plans last all {horizon} steps, and need not reach a goal"))
    files: dict[str, Any] = {"plans.csv": lambda path: write_csv(path, HEADER, rows)}
    if shown := next((one for one in solved if one.found.actions), None):
        moves = _words(model, shown.found.plans[0])
        others = f"the beam saw {shown.found.equally_good:,.0f} this good"
        lines.append((f"line {shown.line}", f"{_shortened(moves)} ({others})"))
        if frames := _frames(model, shown.start, shown.found.plans[0]):
            files["plan.png"] = lambda path: plan_figure(frames, moves).savefig(path, format="png")
    return Findings({"search": numbers}, lines, files)


def _starts(model: Model, path: Path) -> list[tuple[int, Tensor]]:
    """Every line is checked before any search begins."""
    instances, problem = [], model.problem
    for line, given in _lines(problem, path):
        try:
            observation = problem.after(given) if isinstance(problem, Permutation) and isinstance(given, str) else given
            instances.append((line, model.states(observation)[0][0]))
        except InputError as error:
            raise fault(path, line, str(error)) from None
    if not instances:
        raise InputError(f"{path} lists no start")
    return instances


def _lines(problem: Problem, path: Path) -> Iterable[tuple[int, Any]]:
    if (mdp := problem.tabular()) and mdp.state_labels is not None:
        labels = [(line, unguard(text.strip().strip('"').strip())) for line, text in content(read_lines(path))]
        say_read(path, f"{counted(len(labels), 'start')}, by label")
        return labels
    if isinstance(problem, Permutation):
        return read_puzzle_starts(path, problem.goal, problem.is_word)
    width = sum(leaf.width for leaf in problem.leaves)
    values, numbers = read_starts(path, width, isinstance(problem, Puzzle), on_map=problem.plane is not None)
    return zip(numbers, values.reshape(-1, *problem.leaves[0].shape), strict=True)


def _rows(model: Model, one: Searched) -> list[list[Any]]:
    found, start, seconds = one.found, state_name(model, one.start.numpy()), round(one.seconds, 3)
    if not found.plans:
        return [[one.line, start, 0, "", "", found.nodes, "", "", "", 0, found.evaluated, seconds]]
    rows = []
    for rank, actions in enumerate(found.plans, 1):
        if (total := replay(model.head.problem, one.start, actions)) is None:
            cause = "is the environment really deterministic?"
            raise ZDeepError(f"the plan for line {one.line} failed its replay; {cause}")
        row = [one.line, start, 1, len(actions), total, found.nodes, as_cell(_names(model, actions))]
        rows.append([*row, " ".join(_words(model, actions)), rank, round(found.equally_good), found.evaluated, seconds])
    return rows


def _names(model: Model, actions: list[int]) -> list[Any]:
    return action_names(model, model.problem.own_actions(np.array(actions, dtype=int)).tolist())


def _words(model: Model, actions: list[int]) -> list[str]:
    named = zip(actions, _names(model, actions), strict=True)
    return [model.problem.action_name(action) or str(name) for action, name in named]


def _shortened(moves: list[str], most: int = 60) -> str:
    return " ".join(moves[:most]) + (" ..." if len(moves) > most else "")


def _frames(model: Model, start: Tensor, actions: list[int]) -> dict[int, np.ndarray]:
    """Pictures of the states after so many moves, evenly spread; none if the environment draws nothing."""
    problem, states = model.head.problem, [start[None]]
    for action in actions:
        states.append(problem.step(states[-1], torch.tensor([action]), torch.default_generator)[0])
    shown = np.linspace(0, len(actions), min(len(states), MOST_FRAMES)).round().astype(int).tolist()
    return {step: frame for step in shown if (frame := problem.render(states[step][0])) is not None}
