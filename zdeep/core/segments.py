"""Reductions over the segments `ptr[i]:ptr[i + 1]` of an array. Unlike `reduceat`, they are right for empty ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def pointers(counts: Ints | Bools) -> NDArray[np.int64]:
    ptr = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=ptr[1:])
    return ptr


def owners(ptr: Ints) -> NDArray[np.int32]:
    """The segment of each entry."""
    return expand(np.arange(len(ptr) - 1, dtype=np.int32), ptr)


def expand(values: NDArray[Any], ptr: Ints) -> NDArray[Any]:
    """Each segment's value, at each of its entries."""
    return np.repeat(values, np.diff(ptr))


def gather(ptr: Ints, segments: Ints) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The pointers and the entries of `segments`, laid end to end."""
    first = ptr[segments]
    packed = pointers(ptr[1:][segments] - first)
    entries = expand((first - packed[:-1]).astype(np.int32), packed)
    entries += np.arange(packed[-1], dtype=np.int32)
    return packed, entries


def _reduce(operation: np.ufunc, values: NDArray[Any], ptr: Ints, empty: float) -> NDArray[Any]:
    filled = ptr[1:] > ptr[:-1]
    if len(values) == len(filled) and filled.all():
        return values.copy()
    result = np.full(len(filled), empty, values.dtype)
    result[filled] = operation.reduceat(values, ptr[:-1][filled], dtype=values.dtype)
    return result


def segment_sum(values: NDArray[Any], ptr: Ints) -> NDArray[Any]:
    return _reduce(np.add, values.astype(np.int32) if values.dtype == bool else values, ptr, 0)


def segment_max(values: Floats, ptr: Ints) -> Floats:
    return _reduce(np.maximum, values, ptr, -np.inf)


def segment_softmax(values: Floats, ptr: Ints) -> tuple[Floats, Floats]:
    """Each segment's log-sum-exp, and each entry's share of it. The shares of a segment of -inf are 0."""
    top = segment_max(values, ptr)
    weights = values - expand(np.where(top > -np.inf, top, 0.0), ptr)
    np.exp(weights, out=weights)
    total = np.maximum(segment_sum(weights, ptr), 1.0)
    weights /= expand(total, ptr)
    return top + np.log(total), weights


def segment_argmax(values: Floats, ptr: Ints) -> NDArray[np.int64]:
    """The index in `values` of each segment's first largest entry, and -1 for an empty segment."""
    top = values == expand(segment_max(values, ptr), ptr)
    return _reduce(np.minimum, np.where(top, np.arange(len(values)), len(values)), ptr, -1)
