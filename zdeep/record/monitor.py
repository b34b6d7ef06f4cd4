"""Follows a run: its history, the progress bar, and TensorBoard if there is a folder."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import psutil

from zdeep.grade.estimate import Estimate
from zdeep.grade.examiner import Examiner
from zdeep.grade.grade import Grade
from zdeep.record.cards import PICTURES
from zdeep.record.console import Progress, report_text, status
from zdeep.record.folder import RunFolder
from zdeep.record.history import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCALAR_EVERY, GRADE_EVERY, PICTURE_EVERY = 0.005, 0.025, 0.1  # shares of the run
LOOKING_SHARE = 0.1  # of the time, at most, for each of grading and drawing


class Position(NamedTuple):
    step: int
    env_steps: int
    progress: float
    cpu_seconds: float
    flops: int | None


class _Pace:
    """Says yes at each step of progress, unless the time that it has cost is over its share."""

    def __init__(self, every: float, progress: float) -> None:
        self.every, self.last, self.spent, self.began = every, progress, 0.0, time.perf_counter()

    def due(self, progress: float) -> bool:
        affordable = self.spent <= LOOKING_SHARE * (time.perf_counter() - self.began)
        return affordable and int(progress / self.every) > int(self.last / self.every)

    def done(self, progress: float, since: float) -> None:
        self.last, self.spent = progress, self.spent + time.perf_counter() - since


class Monitor:
    def __init__(
        self,
        examiner: Examiner,
        folder: RunFolder | None,
        config: Mapping[str, Any],
        at: Position,
        history: History,
        verbose: bool,
    ) -> None:
        self.examiner, self.folder, self.history, self.board = examiner, folder, history, None
        if folder:
            from zdeep.record.board import Board  # both are slow to import
            from zdeep.record.pictures import Pictures

            self.board, self.drawing = Board(folder.events, config, at.step, history.rows), Pictures(examiner)
        self.bar = Progress(at.progress) if verbose else None
        self.scalars, self.grades, self.pictures = (
            _Pace(n, at.progress) for n in (SCALAR_EVERY, GRADE_EVERY, PICTURE_EVERY)
        )
        self.latest: dict[str, Any] = {}
        self._unlogged: dict[str, float] = {}
        self.estimate: Estimate | None = None
        self.peak_memory_mb = 0.0
        self._finished = False
        self._process = psutil.Process()

    def after_round(self, metrics: Mapping[str, float], at: Position, seconds: float) -> None:
        progress = at.progress
        self.latest |= metrics
        self._unlogged |= metrics  # not every round has a return
        if self.scalars.due(progress) or progress >= 1:
            began = time.perf_counter()
            self._log({**self._unlogged, "speed/memory_mb": self._memory_mb()}, at)
            self._unlogged = {}
            self.scalars.done(progress, began)
        if progress < 1 and self.grades.due(progress):
            began = time.perf_counter()
            self._glance(at)
            self.grades.done(progress, began)
        if progress < 1 and self.board and self.pictures.due(progress):
            began = time.perf_counter()
            grade = self.examiner.progress_report()
            self._show(grade, at)
            self._draw(grade, at.step)
            self.pictures.done(progress, began)
        if self.bar:
            self.bar.status = status(self.latest)
            self.bar.update(progress, at.step, seconds)

    def grading(self, part: str) -> None:
        if self.bar:
            self.bar.grading(part)

    def finish(self, grade: Grade, at: Position) -> None:
        self._show(grade, at)
        if self.folder and self.board:
            self.board.text("verdict", report_text(grade), at.step)
            for name, figure in self._draw(grade, at.step).items():
                self.folder.write_figure(name, figure)
        self._memory_mb()
        self._finished = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        failed = kind is not None and issubclass(kind, Exception)
        if self.board and (failed or self._finished):
            self.board.end(succeeded=not failed)
        for part in (self.bar, self.board):
            if part:
                part.close()

    def _glance(self, at: Position) -> None:
        """A run that nobody watches notes only its log Z, for `agent.plot`, and only if that disturbs no episodes."""
        if self.board or self.bar:
            self._show(self.examiner.glance(self.estimate), at)
        elif not self.examiner.problem.truncates:
            self._log({"eval/log_z": self.examiner.start_log_z()}, at)

    def _show(self, grade: Grade, at: Position) -> None:
        self.estimate = grade.estimate or self.estimate
        self._log(tagged(grade), at)

    def _draw(self, grade: Grade, step: int) -> dict[str, "Figure"]:
        from zdeep.record.progress import interval_figure

        assert self.board
        drawn = self.drawing.of(grade)
        progress = interval_figure(self.history.columns(), grade.verdict.word)
        for name, figure in (drawn | {"progress": progress}).items():
            self.board.figure(f"{PICTURES}/{name}", figure, step)
        return drawn

    def _memory_mb(self) -> float:
        now = self._process.memory_info().rss / 2**20
        self.peak_memory_mb = max(self.peak_memory_mb, now)
        return now

    def _log(self, scalars: Mapping[str, Any], at: Position) -> None:
        self.latest |= scalars
        place = {"step": at.step, "env_steps": at.env_steps, "cpu_seconds": at.cpu_seconds, "flops": at.flops}
        self.history.add(place | dict(scalars))
        if self.board:
            self.board.scalars(scalars, at.step, at.env_steps)


def tagged(grade: Grade) -> dict[str, Any]:
    """A grade's numbers under their names in the history and in TensorBoard."""
    scalars = {"eval/log_z": grade.log_z, "eval/return": grade.greedy_return}
    for part in ("oracle", "estimate", "earned", "visited", "pomdp"):
        numbers = grade.summary()[part] or {}
        scalars |= {f"{part}/{name}": value for name, value in numbers.items() if name not in ("states", "n")}
    if grade.oracle:
        scalars["oracle/log_z_error"] = grade.log_z - grade.oracle.log_z
    verdict = grade.verdict
    return scalars | {"verdict/low": verdict.low, "verdict/high": verdict.high, "error": grade.error}
