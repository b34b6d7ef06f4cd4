"""The time that a grade has spent, without what Numba takes to compile its kernels on their first use."""

import time

from numba.core import event

_COMPILING = event.TimingListener()
event.register("numba:compiler_lock", _COMPILING)


def now() -> float:
    return time.perf_counter() - (_COMPILING.duration if _COMPILING.done else 0.0)
