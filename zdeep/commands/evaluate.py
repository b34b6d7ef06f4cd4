"""What `zdeep.evaluate` does with a saved run."""

import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from tqdm import tqdm

from zdeep.api.agent import model_of
from zdeep.api.loading import load
from zdeep.api.model import Model
from zdeep.config.build import place
from zdeep.config.schema import EvaluateConfig
from zdeep.core.errors import InputError, ZDeepError, ZDeepWarning
from zdeep.envs.puzzle import Puzzle
from zdeep.formats.delimited import content
from zdeep.formats.sheet import unguard, write_csv
from zdeep.formats.starts import read_starts
from zdeep.formats.text import fault, read_lines
from zdeep.grade.earned import half_width, mean_and_stderr
from zdeep.grade.examiner import Examiner
from zdeep.infer.sample import film, play
from zdeep.infer.search import replay, search
from zdeep.record.console import grade_lines, show, verdict_line
from zdeep.record.folder import FORMAT, RunFolder, whole, write_json
from zdeep.record.solution import label, row_name

SAMPLES_AT_ONCE = 1000


class Findings(NamedTuple):
    numbers: dict[str, Any]  # for evaluation.json
    lines: list[tuple[str, str]]
    files: dict[str, Callable[[Path], None]]  # how to write each
    last_lines: tuple[tuple[str, str], ...] = ()


def evaluate_and_record(config: EvaluateConfig) -> None:
    model = model_of(load(config.run, trust=config.trust))
    place(model.head, "auto", model.config.net.precision)
    head = model.head.over(ensemble=replace(model.head.ensemble, beta=model.beta(config.beta)))
    model = replace(model, head=head)
    run = config.run if config.run.is_dir() else config.run.parent
    out = config.out or next(path for n in itertools.count(1) if not (path := run / f"evaluation-{n}").exists())
    if (out / "evaluation.json").exists():
        raise InputError(f"{out} already holds an evaluation; choose another out=")
    found, lines, files, last_lines = (_plan if config.starts else _grade)(model, config)
    with RunFolder(out, fresh=False):
        for name, write in files.items():
            with whole(out / name) as partial:
                write(partial)
        write_json(out / "evaluation.json", {"format": FORMAT, "beta": head.ensemble.beta} | found)
    show([*lines, ("written", f"{out}: {', '.join(['evaluation.json', *files])}"), *last_lines])


def _grade(model: Model, config: EvaluateConfig) -> Findings:
    head, beta, generator = model.head, model.head.ensemble.beta, torch.Generator().manual_seed(config.seed)
    settings = model.config.grade.model_copy(update={"samples": config.samples, "episodes": config.episodes})
    grade = Examiner(head, settings, config.seed).grade()
    found, lines = grade.summary(), grade_lines(replace(grade, greedy_return=None))
    for doubt in grade.warnings:
        warnings.warn(doubt, ZDeepWarning, stacklevel=2)
    for name in ("greedy", "sampled"):
        totals = play(head, config.episodes, beta, generator, greedy=name == "greedy")
        mean, stderr = mean_and_stderr(totals.total_reward)
        half, ended = half_width(stderr, config.episodes), int(totals.ended.sum())
        found[name] = {
            "return": mean,
            "interval": [mean - half, mean + half],
            "episodes": config.episodes,
            "ended": ended,
        }
        lines.append((name, f"return {mean:.6g} +- {half:.2g} (95%); {ended} of {config.episodes} episodes ended"))
    files: dict[str, Any] = {}
    if config.write_samples:
        n = config.write_samples if head.problem.has_model else min(config.write_samples, config.episodes)
        header = ["start", "end", "length", "return", "log_weight", "ended", "actions"]
        files["samples.csv"] = lambda path: write_csv(path, header, _sample_rows(model, n, generator))
    if frames := [Image.fromarray(frame) for frame in film(head, beta, generator)]:
        duration = max(30, min(250, 6000 // len(frames)))
        options = {"save_all": True, "append_images": frames[1:], "duration": duration, "loop": 0}
        files["episode.gif"] = lambda path: frames[0].save(path, "GIF", **options)
    return Findings(found, lines, files, (verdict_line(grade),))


def _sample_rows(model: Model, n: int, generator: torch.Generator) -> Iterator[list[Any]]:
    for first in range(0, n, SAMPLES_AT_ONCE):
        for path in model.sample(min(SAMPLES_AT_ONCE, n - first), model.head.ensemble.beta, generator):
            ends = [_state_name(model, path.observations[i]) for i in (0, -1)]
            numbers = [len(path.actions), path.total_reward, path.log_weight, int(path.ended)]
            yield [*ends, *numbers, _action_names(model, path.actions.tolist())]


def _state_name(model: Model, row: Any) -> Any:
    mdp = model.problem.tabular()
    if mdp and mdp.state_labels is not None and model.config.belief.family == "product":
        return label(mdp.state_labels, int(row[0]))
    return row_name(row) if len(row) <= 256 else ""


def _action_names(model: Model, actions: list[int]) -> str:
    labels = (mdp := model.problem.tabular()) and mdp.action_labels
    return json.dumps([labels[a] if labels else a for a in actions], ensure_ascii=False)


def _read_starts(model: Model, path: Path) -> list[tuple[int, torch.Tensor]]:
    """Every line is checked before any search begins."""
    problem, instances = model.problem, []
    if (mdp := problem.tabular()) and mdp.state_labels is not None:
        numbered = content(read_lines(path))
        rows: Any = [(line, unguard(text.strip().strip('"').strip())) for line, text in numbered]
    else:
        values, numbers = read_starts(
            path, sum(leaf.width for leaf in problem.leaves), permutation=isinstance(problem, Puzzle)
        )
        rows = zip(numbers, values.reshape(-1, *problem.leaves[0].shape), strict=True)
    for line, obs in rows:
        try:
            instances.append((line, model.states(obs)[0][0]))
        except InputError as error:
            raise fault(path, line, str(error)) from None
    if not instances:
        raise InputError(f"{path} lists no start")
    return instances


def _plan(model: Model, config: EvaluateConfig) -> Findings:
    assert config.starts
    head, rows, lengths, nodes = model.head, [], [], []
    for line, start in tqdm(_read_starts(model, config.starts), "searching", leave=False, disable=None):
        plan = search(head, start, config.search.width, head.ensemble.beta)
        nodes.append(plan.nodes)
        row = [line, _state_name(model, start.numpy()), 0, "", "", plan.nodes, ""]
        if plan.actions is not None:
            if (total := replay(head.problem, start, plan.actions)) is None:
                raise ZDeepError(
                    f"the plan for line {line} failed its replay; is the environment really deterministic?"
                )
            actions = model.problem.own_actions(np.array(plan.actions, dtype=int)).tolist()
            row[2:] = [1, len(plan.actions), total, plan.nodes, _action_names(model, actions)]
            lengths.append(len(plan.actions))
        rows.append(row)
    mean_length, mean_nodes = sum(lengths) / len(lengths) if lengths else None, sum(nodes) / len(nodes)
    found = {"width": config.search.width, "instances": len(rows), "solved": len(lengths)}
    lines = [("solved", f"{len(lengths)} of {len(rows)} at width {config.search.width}, each checked by replay")]
    lines.append(
        ("plans", (f"mean length {mean_length:.2f}, " if lengths else "") + f"{mean_nodes:,.0f} nodes a search")
    )
    if horizon := head.ensemble.horizon:
        lines.append(("horizon", f"{lengths.count(horizon)} plans last all {horizon} steps, and need not reach a goal"))
    header = ["line", "start", "solved", "length", "return", "nodes", "actions"]
    files: dict[str, Any] = {"plans.csv": lambda path: write_csv(path, header, rows)}
    return Findings({"search": found | {"mean_length": mean_length, "mean_nodes": mean_nodes}}, lines, files)
