"""What `zdeep.evaluate` does with a saved run."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from PIL import Image

from zdeep.api.agent import model_of
from zdeep.api.loading import load
from zdeep.api.model import Model
from zdeep.commands.findings import Findings, action_names, as_cell, state_name
from zdeep.commands.plan import plan
from zdeep.config.schema import EvaluateConfig
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.formats.sheet import write_csv
from zdeep.grade.earned import half_width, mean_and_stderr
from zdeep.grade.examiner import Examiner
from zdeep.infer.guide import Merging
from zdeep.infer.sample import film, play
from zdeep.infer.simulate import simulate
from zdeep.nets.heads import Head
from zdeep.pomdp.listed_beliefs import plans_with_beliefs
from zdeep.record.console import grade_lines, show, verdict_line
from zdeep.record.folder import FORMAT, RunFolder, whole, write_json

SAMPLES_AT_ONCE = 1000


def evaluate_and_record(config: EvaluateConfig) -> None:
    model = model_of(load(config.run, trust=config.trust, device=config.device))
    head = model.head.over(ensemble=replace(model.head.ensemble, beta=model.beta(config.beta)))
    model = replace(model, head=head)
    run = config.run if config.run.is_dir() else config.run.parent
    out = config.out or next(path for n in itertools.count(1) if not (path := run / f"evaluation-{n}").exists())
    if (out / "evaluation.json").exists():
        raise InputError(f"{out} already holds an evaluation; choose another out=")
    found, lines, files, last_lines = (plan if config.starts else _grade)(model, config)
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
    hidden = plans_with_beliefs(head.problem)
    for name in ("greedy", "sampled"):
        returns, ended = (_simulated if hidden else _played)(head, config.episodes, generator, name == "greedy")
        mean, stderr = mean_and_stderr(returns)
        half = half_width(stderr, config.episodes)
        found[name] = {
            "return": mean,
            "interval": [mean - half, mean + half],
            "episodes": config.episodes,
            "ended": ended,
        }
        count = (
            f"discounted, over {config.episodes} episodes" if hidden else f"{ended} of {config.episodes} episodes ended"
        )
        lines.append((name, f"return {mean:.6g} +- {half:.2g} (95%); {count}"))
    files: dict[str, Any] = {}
    if config.write_samples:
        n = config.write_samples if head.problem.has_model else min(config.write_samples, config.episodes)
        header = ["start", "end", "length", "return", "log_weight", "ended", "actions", *["observations"] * hidden]
        files["samples.csv"] = lambda path: write_csv(path, header, _sample_rows(model, n, generator))
    if not hidden and (frames := [Image.fromarray(frame) for frame in film(head, beta, generator)]):
        duration = max(30, min(250, 6000 // len(frames)))
        options = {"save_all": True, "append_images": frames[1:], "duration": duration, "loop": 0}
        files["episode.gif"] = lambda path: frames[0].save(path, "GIF", **options)
    return Findings(found, lines, files, (verdict_line(grade),))


def _played(head: Head, n: int, generator: torch.Generator, greedy: bool) -> tuple[torch.Tensor, int]:
    """Each episode's return, and how many ended."""
    totals = play(head, n, head.ensemble.beta, generator, greedy)
    return totals.total_reward, int(totals.ended.sum())


def _simulated(head: Head, n: int, generator: torch.Generator, greedy: bool) -> tuple[torch.Tensor, int]:
    paths = simulate(Merging(head), n, head.ensemble.beta, generator, greedy)
    return torch.tensor([path.total_reward for path in paths], dtype=torch.float64), sum(path.ended for path in paths)


def _sample_rows(model: Model, n: int, generator: torch.Generator) -> Iterator[list[Any]]:
    for first in range(0, n, SAMPLES_AT_ONCE):
        for path in model.sample(min(SAMPLES_AT_ONCE, n - first), model.head.ensemble.beta, generator):
            ends = [state_name(model, path.observations[i]) for i in (0, -1)]
            numbers = [len(path.actions), path.total_reward, path.log_weight, int(path.ended)]
            names = [action_names(model, path.actions.tolist())]
            if path.seen is not None:
                labels = model.problem.observation_labels
                names.append([labels[seen] if labels else seen for seen in path.seen.tolist()])
            yield [*ends, *numbers, *map(as_cell, names)]
