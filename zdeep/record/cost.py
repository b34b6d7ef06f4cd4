"""What a run has cost, with training apart from what comes before and after it."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import Any

from zdeep.grade import clock
from zdeep.learn import ranks
from zdeep.nets.flops import FlopCount
from zdeep.nets.heads import Head


class Meter:
    """Of one rank. `earlier` is the summary of a run that is resumed, whose cost rank 0 carries on."""

    def __init__(self, head: Head, earlier: Mapping[str, Any] | None) -> None:
        self.flops = FlopCount(head)
        self.cpu_seconds = self.setup_seconds = self.grade_seconds = 0.0
        self._flops_known = bool(self.flops.modules)
        if earlier and not ranks.index():
            cost = earlier.get("cost") or {"cpu_seconds": earlier["seconds"], "flops": None}
            self.cpu_seconds = cost["cpu_seconds"]
            self.setup_seconds = cost.get("setup_seconds", 0.0)
            self.grade_seconds = cost.get("grade_seconds", 0.0)
            self.flops.total = cost["flops"] or 0
            self._flops_known &= cost["flops"] is not None

    @contextlib.contextmanager
    def training(self) -> Iterator[None]:
        """Compiling a kernel on its first use counts as set-up, since only the first job of a process does it."""
        began, compiled = time.process_time(), clock.compiling_cpu_seconds()
        with self.flops.counting():
            yield
        compiling = clock.compiling_cpu_seconds() - compiled
        self.cpu_seconds += time.process_time() - began - compiling
        self.setup_seconds += compiling

    def so_far(self) -> dict[str, Any]:
        return {"cpu_seconds": self.cpu_seconds, "flops": self.flops.total if self._flops_known else None}

    def summary(self, env_steps: int) -> dict[str, Any]:
        """With the training of all ranks. Every rank must call this."""
        spent = ranks.gather(self.so_far())
        flops = [one["flops"] for one in spent]
        return {
            "cpu_seconds": sum(one["cpu_seconds"] for one in spent),
            "setup_seconds": self.setup_seconds,
            "grade_seconds": self.grade_seconds,
            "env_steps": env_steps,
            "flops": None if None in flops else sum(flops),
        }
