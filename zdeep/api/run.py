"""One training run from beginning to end: the budget, checkpoints and the summary."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from zdeep.api.agent import Agent
from zdeep.api.budget import Budget
from zdeep.api.model import Model
from zdeep.api.signals import Interrupted, StopRequests
from zdeep.config.build import build_head, build_learner
from zdeep.config.memory import check_memory
from zdeep.config.placement import place
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import DivergenceError, InputError, ZDeepWarning
from zdeep.core.limits import out_of_memory_named
from zdeep.grade import clock
from zdeep.grade.doubts import Training
from zdeep.grade.examiner import Examiner
from zdeep.grade.grade import UNGRADED, Grade
from zdeep.learn import ranks
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import Head
from zdeep.nets.lookup import LookupHead
from zdeep.protocol.problem import Problem
from zdeep.record.console import folder_lines, grade_lines, show, table_lines, verdict_line, weights_line
from zdeep.record.cost import Meter
from zdeep.record.folder import FORMAT, RunFolder, strict
from zdeep.record.history import History
from zdeep.record.monitor import Monitor, Position

Callback = Callable[[int, dict[str, float], Agent], bool | None]
UNANCHORED_AT = 0.2  # the share of the run after which it is worth saying that no episode has ended


class Run:
    """Making one checks all that can be checked, and writes nothing.

    `config` is resolved. `saved` is a checkpoint to carry on from.
    """

    @out_of_memory_named()
    def __init__(
        self,
        config: TrainConfig,
        problem: Problem,
        encoder: nn.Module | None,
        callback: Callback | None,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.began = time.perf_counter()
        self.config = config
        check_memory(config, problem)
        head = build_head(config, problem, encoder, saved)
        place(head, config.device, config.net.precision)
        self.model = Model(head, problem, config)
        self.agent = Agent(self.model, {})
        self.examiner = Examiner(head, config.grade, config.seed)
        self.meter = Meter(head, saved and saved["summary"])
        self.history = History(saved and saved.get("history"))
        with self.meter.flops.counting():
            self.learner = build_learner(config, head, problem)
        self.earlier_seconds = 0.0
        self.metrics: dict[str, float] = {}
        self.stop, self.callback, self.called_off = StopRequests(), callback, False
        if saved:
            if "learner" not in saved:
                raise InputError("this run was written by agent.save and holds no optimiser, so it cannot be resumed")
            head.load_state_dict(saved["weights"])
            self.learner.load_state_dict(saved["learner"])
            self.earlier_seconds = saved["summary"]["seconds"]
            self.metrics = {"train/residual_rms": saved["summary"]["residual"]}
        self.budget = Budget(config, self.learner, saved["trained_seconds"] if saved else 0.0)
        if self.finished and not saved:
            raise InputError(f"env_steps={config.env_steps} is less than one round; lower learn.envs or learn.unroll")

    @property
    def finished(self) -> bool:
        return self.budget.progress() >= 1 or self.called_off or self.learner.recovery.gave_up

    def train(self, folder: RunFolder | None, verbose: bool) -> Agent:
        """`folder` is open. Only rank 0 has one, and only rank 0 should be verbose."""
        config = self.config.model_dump(mode="json")
        path = folder and folder.path
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.stop.listening())
            stack.callback(self.learner.source.close)
            self._save(folder, "running")
            try:
                if folder:
                    folder.write_config(config)
                with (
                    Monitor(self.examiner, folder, config, self._position(), self.history, verbose) as monitor,
                    out_of_memory_named(),
                ):
                    self.meter.setup_seconds += time.perf_counter() - self.began
                    self._loop(folder, monitor)
                    grade = self._conclude(folder, monitor)
            except Exception as error:
                self._fail(folder, error)
                raise
        interrupted = self.agent.summary["status"] == "interrupted"
        for doubt in grade.warnings if not ranks.index() else ():
            warnings.warn(doubt, ZDeepWarning, stacklevel=2)
        if verbose:
            lines = [*grade_lines(grade), *table_lines(self.agent.summary), weights_line(self.agent.summary)]
            lines += folder_lines(path) if path else []
            lines += [("stopped", f"carry on with resume={path}")] if path and interrupted else []
            show([*lines, verdict_line(grade)])
        if interrupted:
            raise Interrupted(self.stop.signal)
        return self.agent

    def _loop(self, folder: RunFolder | None, monitor: Monitor) -> None:
        learner, config, budget, warned = self.learner, self.config, self.budget, False
        while not self.finished and not self.stop.agreed():
            began, before, played = time.perf_counter(), learner.steps, budget.env_steps
            with self.meter.training():
                self.metrics = learner.round(budget.progress(), budget.updates)
            budget.count_round()
            seconds, counts = time.perf_counter() - began, learner.source.counts
            metrics = self.metrics | {
                "train/env_steps": budget.env_steps,
                "speed/steps_per_second": (learner.steps - before) / seconds,
                "speed/env_steps_per_second": (budget.env_steps - played) / seconds,
            }
            monitor.after_round(metrics, self._position(seconds), self._seconds())
            # The callback is shown nothing of the oracle's, which must not reach stopping. Not every rank may have one.
            self.called_off = ranks.any_of(bool(self.callback and self.callback(learner.steps, metrics, self.agent)))
            if config.minutes:  # the clock includes grading
                budget.seconds += float(ranks.average(torch.tensor(time.perf_counter() - began)))
            if budget.progress() >= UNANCHORED_AT and not (counts["ended"] or warned) and config.gamma == 1:
                warned = True
                message = f"no episode has ended in {counts['env_steps']:,} steps, so nothing anchors log Z yet"
                warnings.warn(f"{message}; explore more, or set gamma below 1 or a horizon", ZDeepWarning, stacklevel=2)
            if before // config.checkpoint_every != learner.steps // config.checkpoint_every and not self.finished:
                self._save(folder, "running")

    def _position(self, more_seconds: float = 0.0) -> Position:
        progress = self.budget.progress(more_seconds)
        return Position(self.learner.steps, self.budget.env_steps, progress, **self.meter.so_far())

    def _conclude(self, folder: RunFolder | None, monitor: Monitor) -> Grade:
        """Saves before grading, which can take a while."""
        if self.finished:
            with self.meter.training():
                self.learner.finish()
            self._save(folder, "running")
            began = time.perf_counter()
            grade = self._grade(monitor)
            self.meter.grade_seconds += time.perf_counter() - began
            if all(ranks.gather(grade is not None)) and grade:
                monitor.finish(grade, self._position())
                self._save(folder, "finished", grade, monitor.peak_memory_mb)
                return grade
            self.stop.agreed()
        self._save(folder, "interrupted")
        grade = self.examiner.glance()
        self._save(folder, "interrupted", grade, monitor.peak_memory_mb)
        return grade

    def _grade(self, monitor: Monitor) -> Grade | None:
        """None if a signal stopped it."""
        training = Training(
            episodes_ended=self.learner.source.counts["ended"],
            met_dead_end=self.learner.context.met_dead_end,
            residual_mean=self.metrics.get("train/residual_mean", 0.0),
            residual_rms=self.metrics["train/residual_rms"],
            seconds=time.perf_counter() - self.began,
            setback=self.learner.recovery.warning(),
        )

        def report(part: str) -> None:
            self.stop.check()
            monitor.grading(part)

        with self.stop.at_once(), clock.reporting(report):
            return self.examiner.grade(training)
        return None

    def _fail(self, folder: RunFolder | None, error: Exception) -> None:
        """Says so in the summary, and leaves the checkpoint as it is."""
        if folder:
            error.add_note(f"the checkpoint of step {self.agent.summary['steps']} is kept in {folder.path}")
            status = "diverged" if isinstance(error, DivergenceError) else "failed"
            folder.write_failure(self.agent.summary | {"status": status, "error": str(error)})

    def _save(
        self, folder: RunFolder | None, status: str, grade: Grade | None = None, peak_memory_mb: float | None = None
    ) -> None:
        """Every rank must call this."""
        config, head, counts = self.config, self.learner.head, ranks.gather(self.learner.source.counts)
        env_steps = sum(own["env_steps"] for own in counts)
        summary = {
            "format": FORMAT,
            "status": status,
            "env": config.env["name"],
            "states": self.model.problem.n_states,
            "steps": self.learner.steps,
            "env_steps": env_steps,
            "episodes": sum(own["episodes"] for own in counts),
            "seconds": self._seconds(),
            "cost": self.meter.summary(env_steps),
            "parameters": sum(p.numel() for p in head.parameters()),
            "table_states": _table_states(head),
            "beta": config.beta,
            "mu": config.mu,
            "residual": self.metrics.get("train/residual_rms"),
            "recovery": self.learner.recovery.summary(),
            "peak_memory_mb": peak_memory_mb,
        }
        summary = ranks.from_first(strict(summary | (grade.summary() if grade else UNGRADED)))  # a grade reads a clock
        if ranks.any_of(folder is not None):
            training = {"learner": self.learner.state_dict(), "trained_seconds": self.budget.seconds}
            if folder:
                folder.write_checkpoint(self.model.contents(summary, self.history.columns()) | training)
                folder.write_history(self.history)
                folder.write_summary(summary)
        self.agent.summary = summary
        if grade:  # until then the agent is the callback's, which is shown nothing of the oracle's
            self.agent.history = self.history.columns()

    def _seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.began


def _table_states(head: Head) -> int:
    if isinstance(head, LookupHead):
        return head.n_listed
    return len(head.table) if isinstance(head, GeneralHead) else 0
