"""Loops that NumPy cannot express are compiled on first use, and cached on disk where that can be written."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    import numba

    try:
        return cast(Kernel, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # no folder for the cache can be written
        return cast(Kernel, numba.njit(nogil=True, error_model="numpy")(function))


def compiled_lazily(function: Kernel) -> Kernel:
    """Numba is slow to import, so that waits for the first call. No other kernel can call this one."""
    build = functools.cache(lambda: compiled(function))
    return cast(Kernel, functools.wraps(function)(lambda *arguments: build()(*arguments)))
