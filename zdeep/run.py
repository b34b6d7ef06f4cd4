"""One training run from beginning to end: budget, checkpoints, signals and the summary."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch

from zdeep.agent import Agent
from zdeep.build import build_head, place, resolve
from zdeep.config import TrainConfig
from zdeep.core.errors import DivergenceError, InputError, ZDeepError, ZDeepWarning
from zdeep.envs.base import Env
from zdeep.envs.beliefs import Beliefs
from zdeep.infer.grade import TabularOracle, find_oracle
from zdeep.learn import ranks
from zdeep.learn.loop import Learner
from zdeep.record.console import folder_lines, grade_lines, show
from zdeep.record.examiner import Examiner
from zdeep.record.folder import FORMAT, RunFolder, strict
from zdeep.record.monitor import Monitor

UNANCHORED_AT = 0.2  # the share of the run after which it is worth saying that no episode has ended


class Interrupted(KeyboardInterrupt):
    """The run was saved and stopped at a signal's request."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


class Run:
    """Making one checks all that can be checked, and writes nothing. `saved` is a checkpoint to carry on from."""

    def __init__(self, config: TrainConfig, env: Env, saved: dict[str, Any] | None = None) -> None:
        self.began = time.perf_counter()
        self.config = config = resolve(config, env)
        head = build_head(config, env)
        place(head, config)
        self.agent = Agent(head, env, config, {})
        self.examiner = Examiner(head, find_oracle(head, config.grade.max_states), config.seed)
        self.learner = Learner(head, config.learn, config.explore, config.optim, config.seed)
        self.resumed, self.earlier_seconds, self.trained_seconds = saved is not None, 0.0, 0.0
        self.metrics: dict[str, float] = {}
        self._signal = 0
        if saved:
            if "learner" not in saved:
                raise InputError("this run was written by agent.save and holds no optimiser, so it cannot be resumed")
            head.load_state_dict(saved["weights"])
            self.learner.load_state_dict(saved["learner"])
            self.earlier_seconds, self.trained_seconds = saved["summary"]["seconds"], saved["trained_seconds"]
            self.metrics = {"train/residual_rms": saved["summary"]["residual"]}

    @property
    def progress(self) -> float:
        if self.config.minutes:
            return min(1.0, self.trained_seconds / (60 * self.config.minutes))
        return min(1.0, self.learner.steps / int(self.config.steps))

    def train(self, folder: RunFolder | None, verbose: bool) -> Agent:
        """`folder` is open. Only rank 0 has one, and only rank 0 should be verbose."""
        config = self.config.model_dump(mode="json")
        path = folder and folder.path
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._catching_signals())
            stack.callback(self.learner.collector.episodes.close)
            self._save(folder, "running")
            if folder:
                folder.write_config(config)
            monitor = Monitor(self.examiner, folder, config, self.learner.steps, self.progress, verbose)
            try:
                with contextlib.closing(monitor):
                    self._loop(folder, monitor)
                    self._conclude(folder, monitor)
            except Exception as error:
                self._fail(folder, error)
                raise
        if verbose:
            lines = grade_lines(self.agent.summary) + (folder_lines(path) if path else [])
            show(lines + ([("stopped", f"carry on with resume={path}")] if path and self.progress < 1 else []))
        if self.progress < 1:
            raise Interrupted(self._signal)
        return self.agent

    def _loop(self, folder: RunFolder | None, monitor: Monitor) -> None:
        learner, config, warned = self.learner, self.config, False
        while self.progress < 1 and not self._agree_to_stop():
            began, before, counts = time.perf_counter(), learner.steps, learner.collector.counts
            updates = config.learn.updates if config.minutes else min(config.learn.updates, int(config.steps) - before)
            self.metrics = learner.round(self.progress, updates)
            seconds = time.perf_counter() - began
            speed = {
                "speed/steps_per_second": updates / seconds,
                "speed/env_steps_per_second": ranks.count() * int(config.learn.envs) * config.learn.unroll / seconds,
            }
            monitor.after_round(self.metrics | speed, learner.steps, self._after(seconds), self._seconds())
            if config.minutes:  # the clock includes grading, and is the same on every rank
                self.trained_seconds += float(ranks.average(torch.tensor(time.perf_counter() - began)))
            if self.progress >= UNANCHORED_AT and not (counts["ended"] or warned) and config.gamma == 1:
                warned = True
                message = f"no episode has ended in {counts['env_steps']:,} steps, so nothing anchors log Z yet"
                warnings.warn(f"{message}; explore more, or set gamma below 1 or a horizon", ZDeepWarning, stacklevel=2)
            if before // config.checkpoint_every != learner.steps // config.checkpoint_every and self.progress < 1:
                self._save(folder, "running")

    def _after(self, seconds: float) -> float:
        minutes = self.config.minutes
        return min(1.0, self.progress + seconds / (60 * minutes)) if minutes else self.progress

    def _conclude(self, folder: RunFolder | None, monitor: Monitor) -> None:
        """Saves before grading, which can take a while."""
        self._save(folder, "running" if self.progress >= 1 else "interrupted")
        grade = self.examiner.by_oracle(quick=self.progress < 1)
        if self.progress >= 1:
            grade |= self.examiner.by_playing(self.config.grade.samples, self.config.grade.episodes)
            monitor.finish(grade, self.learner.steps)
            for doubt in self._doubts() if not ranks.index() else ():
                warnings.warn(doubt, ZDeepWarning, stacklevel=2)
        grade["peak_memory_mb"] = monitor.peak_memory / 2**20
        self._save(folder, "finished" if self.progress >= 1 else "interrupted", grade)

    def _doubts(self) -> Iterator[str]:
        """Reasons not to trust a finished run."""
        learner, env, undiscounted = self.learner, self.learner.head.env, self.config.gamma == 1
        if (found := self.examiner.last_estimate) and found.doubt:
            yield found.doubt
        if not learner.collector.counts["ended"] and not undiscounted:
            yield "no training episode ended, so only the discount anchors log Z; if there is a goal, it was missed"
        if learner.dead_ends.met and not env.deterministic and self.config.backup == "variational":
            yield (
                f"a dead end counted as log Z = {float(learner.head.dead_end):.3g}, not -inf, so an action with a "
                "small risk of one may be overrated; end such episodes with a penalty, or make those actions illegal"
            )
        if isinstance(env, Beliefs) and env.dropped > 1e-4:
            yield f"beliefs lost up to {env.dropped:.2g} of their weight to belief.support={env.support}; raise it"
        drift = self.metrics.get("train/residual_mean", 0.0)
        unchecked = undiscounted and not env.acyclic and not isinstance(self.examiner.oracle, TabularOracle)
        if unchecked and drift > 0.05 and drift > 0.1 * self.metrics["train/residual_rms"]:
            yield f"log Z was still rising by {drift:.2g} nats a step: Z may be infinite; lower mu, or train for longer"

    def _fail(self, folder: RunFolder | None, error: Exception) -> None:
        """Says so in the summary, and leaves the checkpoint as it is."""
        if folder:
            error.add_note(f"the checkpoint of step {self.agent.summary['steps']} is kept in {folder.path}")
            status = "diverged" if isinstance(error, DivergenceError) else "failed"
            with contextlib.suppress(ZDeepError):
                folder.write_summary(self.agent.summary | {"status": status, "error": str(error)})

    def _save(self, folder: RunFolder | None, status: str, grade: dict[str, Any] | None = None) -> None:
        """Every rank must call this."""
        config, head, counts = self.config, self.learner.head, ranks.gather(self.learner.collector.counts)
        summary = {
            "format": FORMAT,
            "status": status,
            "env": config.env["name"],
            "states": self.agent.env.n_states,
            "steps": self.learner.steps,
            "env_steps": sum(own["env_steps"] for own in counts),
            "episodes": sum(own["episodes"] for own in counts),
            "seconds": self._seconds(),
            "parameters": sum(p.numel() for p in head.parameters()),
            "beta": config.beta,
            "mu": config.mu,
            "residual": self.metrics.get("train/residual_rms"),
        } | dict.fromkeys(["log_z", "return", "oracle", "estimate", "earned", "peak_memory_mb"])
        summary = strict(summary | (grade or {}))
        if folder or ranks.count() > 1:
            training = {"learner": self.learner.state_dict(), "trained_seconds": self.trained_seconds}
            if folder:
                folder.write_checkpoint(self.agent._contents() | training | {"summary": summary})
                folder.write_summary(summary)
        self.agent.summary = summary

    def _seconds(self) -> float:
        return self.earlier_seconds + time.perf_counter() - self.began

    def _agree_to_stop(self) -> bool:
        self._signal = max(ranks.gather(self._signal))
        return self._signal > 0

    @contextlib.contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM ends the run after its round; a second acts as it would have."""
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        earlier = {number: signal.getsignal(number) for number in numbers}

        def request_stop(number: int, _: Any) -> None:
            self._signal = number
            if ranks.count() == 1:  # torchrun repeats to its workers a signal that they got already
                signal.signal(number, earlier[signal.Signals(number)])

        for number in numbers:
            signal.signal(number, request_stop)
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
