"""Solve x = b + W x for a substochastic W, by the cheapest method that works."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from zdeep.core.errors import ZDeepError
from zdeep.core.segments import Floats, Ints
from zdeep.exact import kernels

EPS = float(np.finfo(np.float64).eps)
WINDOW = 12  # levels
SMALL = 1000  # states; up to here LU is quick whatever the graph
LARGEST_LU = 3_000_000  # states; SuperLU counts in 32 bits
LEAK = 1e-14  # keeps the approximate inverses regular when a policy never ends; refinement removes its bias


def largest(values: Floats) -> float:
    return float(max(values.max(initial=0.0), -values.min(initial=0.0)))


def _is_deep(level_ptr: Ints) -> bool:
    """Whether a moving window does better than plain sweeps."""
    return len(level_ptr) > 3 * WINDOW


def courses(method: str, level_ptr: Ints) -> list[str]:
    """The methods to try, in order. "newton" stands for LU."""
    n = int(level_ptr[-1])
    if method != "auto":
        return [method]
    if n <= SMALL:
        return ["newton"]
    # Levels separate the graph. Narrow ones, as in a grid, mean little fill-in; wide ones mean quick mixing.
    narrow = int(np.diff(level_ptr).max()) ** 2 <= 16 * n
    wanted = {
        "sweeps": narrow or _is_deep(level_ptr),
        "krylov": not narrow or n > LARGEST_LU,
        "newton": n <= LARGEST_LU,
    }
    return [name for name in wanted if wanted[name]]


class Chain:
    """A policy's matrix W, with its states by level. A method that stalls is struck from `methods`, a shared list."""

    def __init__(self, matrix: sparse.csr_array, level_ptr: Ints, methods: list[str]) -> None:
        self.matrix, self.level_ptr, self.methods = matrix, level_ptr, methods
        self.window = WINDOW if _is_deep(level_ptr) else 1

    @cached_property
    def _scale(self) -> Floats:
        return 1 / (1 + LEAK - self.matrix.diagonal())

    @cached_property
    def _lu(self) -> Any:
        regular = sparse.eye_array(self.matrix.shape[0], format="csc") * (1 + LEAK) - self.matrix.tocsc()
        try:  # an M-matrix needs no pivoting
            return linalg.splu(regular, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except (MemoryError, RuntimeError) as error:
            raise ZDeepError(f"the sparse LU failed ({error!r}); try method='krylov' or method='sweeps'") from None

    def _sweep(self, b: Floats, window: int) -> Floats:
        x, w = np.zeros(len(b)), self.matrix
        row_ptr, column = kernels.unsigned(w.indptr), kernels.unsigned(w.indices)
        kernels.linear_sweep(self.level_ptr, window, row_ptr, column, w.data, self._scale, b, x)
        return x

    def _krylov(self, b: Floats, reduction: float) -> Floats:
        shape, size = self.matrix.shape, largest(b)
        operator = linalg.LinearOperator(shape, lambda x: x - self.matrix @ x, dtype=float)
        sweeps = linalg.LinearOperator(shape, lambda x: self._sweep(x, self.window), dtype=float)
        # BiCGSTAB breaks down on a right-hand side with few entries, unless it starts from a generic point.
        guess = np.random.default_rng(0).random(len(b)) * 1e-3
        with np.errstate(all="ignore"):
            return size * linalg.bicgstab(operator, b / size, guess, rtol=reduction, maxiter=200, M=sweeps)[0]

    def approach(self, b: Floats, goal: float, guess: Floats | None = None) -> tuple[Floats, float]:
        """Refine x until its largest residual is `goal` or round-off, or all methods stall. Returns both."""
        x = np.zeros(len(b)) if guess is None else guess
        rest = b - x + self.matrix @ x
        sizes = [largest(rest)]
        while sizes[-1] > max(goal, 8 * EPS * largest(x)):
            method, last = self.methods[0], len(self.methods) == 1
            if method == "sweeps":
                trial = x + self._sweep(rest, WINDOW)
            elif method == "krylov":
                trial = x + self._krylov(rest, max(0.1 * goal / sizes[-1], 1e-10))
            else:
                trial = x + self._lu.solve(rest)
            trial_rest = b - trial + self.matrix @ trial
            if method != "krylov" or largest(trial_rest) < 10 * sizes[-1]:
                x, rest = trial, trial_rest
            sizes.append(largest(rest))
            span, factor = ((200, 0.9) if last else (3, 0.1)) if method == "sweeps" else (2, 0.5)
            if not np.isfinite(sizes[-1]) or (len(sizes) > span and sizes[-1] > factor * sizes[-1 - span]):
                if last or sizes[-1] < 1000 * EPS * largest(x):
                    break
                del self.methods[0], sizes[:-1]
        return x, sizes[-1]

    def solve(self, b: Floats) -> Floats:
        """x to round-off."""
        x, residual = self.approach(b, EPS * largest(b))
        if not residual <= min(1e-11 * largest(x), 1e-4 * largest(b)):
            raise ZDeepError(
                f"a linear solve stalled at residual {residual:.3g}: episodes are too long for method "
                f"{self.methods[0]!r} or for float64; try another method, a lower mu, or gamma below 1"
            )
        return x

    def visits(self, start: Floats) -> Floats:
        """Solve x = start + W' x. Probability flows inward, so the sweeps take the levels in reverse."""
        t, n = self.matrix.T.tocsr(), len(start)
        turned = sparse.csr_array((t.data[::-1].copy(), n - 1 - t.indices[::-1], t.nnz - t.indptr[::-1]), shape=t.shape)
        return np.maximum(Chain(turned, n - self.level_ptr[::-1], self.methods).solve(start[::-1].copy())[::-1], 0.0)
