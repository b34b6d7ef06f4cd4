"""Loops that NumPy cannot express are compiled on first use, and cached on disk where that can be written."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    import numba

    try:
        kernel = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no folder for the cache can be written
        return cast(Kernel, numba.njit(nogil=True, error_model="numpy")(function))
    if cache := getattr(kernel, "_cache", None):  # Numba has no setting for a disk that fills up later
        cache.load_overload = _optional(cache.load_overload)
        cache.save_overload = _optional(cache.save_overload)
    return cast(Kernel, kernel)


def _optional(action: Callable[..., Any]) -> Callable[..., Any]:
    """A cache that cannot be written, or was cut short, counts as empty."""

    def attempt(*arguments: Any) -> Any:
        try:
            return action(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    return attempt


def compiled_lazily(function: Kernel) -> Kernel:
    """Numba is slow to import, so that waits for the first call. No other kernel can call this one."""
    build = functools.cache(lambda: compiled(function))
    return cast(Kernel, functools.wraps(function)(lambda *arguments: build()(*arguments)))
