"""The time that a grade has spent, its limits, and its progress. Every long loop of the grade calls `tick`."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from numba.core import event


class _Compiling(event.Listener):
    """How long Numba has taken to compile or load kernels. Its lock can be taken again while it is held."""

    seconds = cpu_seconds = 0.0
    _depth, _began, _began_cpu = 0, 0.0, 0.0

    def on_start(self, _: object) -> None:
        if not self._depth:
            self._began, self._began_cpu = time.perf_counter(), time.process_time()
        self._depth += 1

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter() - self._began
            self.cpu_seconds += time.process_time() - self._began_cpu


_COMPILING = _Compiling()
event.register("numba:compiler_lock", _COMPILING)


class OutOfTimeError(Exception):
    """A part of the grade has reached its limit. Whoever set the limit catches this."""


@dataclass(frozen=True)
class _Part:
    name: str = ""
    deadline: float = math.inf
    report: Callable[[str], None] | None = None


_NO_PART = _Part()
_PART = ContextVar("part", default=_NO_PART)


def now() -> float:
    """In seconds, without what Numba takes to compile its kernels on their first use."""
    return time.perf_counter() - _COMPILING.seconds


def compiling_cpu_seconds() -> float:
    return _COMPILING.cpu_seconds


def tick(*_: object) -> None:
    """Report progress, and raise `OutOfTimeError` past the limit. It takes any arguments, to serve as a watcher."""
    current = _PART.get()
    if current.report:
        current.report(current.name)
    if now() > current.deadline:
        raise OutOfTimeError


@contextmanager
def part(name: str, seconds: float = math.inf) -> Iterator[None]:
    """Name what is being measured, and limit its time."""
    with _within(replace(_PART.get(), name=name, deadline=now() + seconds)):
        tick()
        yield


@contextmanager
def reporting(report: Callable[[str], None]) -> Iterator[None]:
    """`report` gets the name of the current part, many times a second."""
    with _within(replace(_PART.get(), report=report)):
        yield


@contextmanager
def _within(current: _Part) -> Iterator[None]:
    token = _PART.set(current)
    try:
        yield
    finally:
        _PART.reset(token)
