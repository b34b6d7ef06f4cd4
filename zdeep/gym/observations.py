"""How an environment's arrays are read: as measurements, a grid or a picture, and from which origin."""

from dataclasses import replace

import numpy as np
import torch
from gymnasium import spaces

from zdeep.protocol.spaces import Leaf, as_cells, leaves_of, parts_of

SMALL = 1024  # entries that need no convolution
LARGEST_GRID, SMALLEST_SIDE, MOST_SYMBOLS = 400, 5, 16  # in cells, and in the values of an entry
MOST_MARKERS = 2
UNEVEN = 100.0  # the ratio of the sizes of two rows or columns that shows them to have different units
FAR = 1000.0  # times its own range from 0, where float32 leaves an entry too few digits


def read_leaves(space: spaces.Space, seen: np.ndarray) -> list[Leaf]:
    """`seen` holds some flattened observations."""
    leaves = leaves_of(space)
    columns = np.split(seen, np.cumsum([leaf.width for leaf in leaves])[:-1], axis=1)
    return [
        _read_box(leaf, own, values) if isinstance(own, spaces.Box) else leaf
        for leaf, own, values in zip(leaves, parts_of(leaves, space), columns, strict=True)
    ]


def _read_box(leaf: Leaf, space: spaces.Box, seen: np.ndarray) -> Leaf:
    if _is_grid(space, seen):
        symbols = 2 if space.high.max() <= 1 else MOST_SYMBOLS
        marked = (as_cells(torch.from_numpy(seen), leaf.shape) > 0).sum((1, 2))
        markers = tuple((marked == 1).all(0).nonzero()[:MOST_MARKERS, 0].tolist())
        return replace(leaf, kind="grid", bytes=space.dtype in (np.uint8, np.bool_), symbols=symbols, markers=markers)
    if leaf.kind == "image" and _is_picture(space, seen):
        return leaf
    seen = seen.astype(np.float64)
    extent = np.ptp(seen, axis=0)
    far = (np.abs(seen[0]) > FAR * np.where(extent > 0, extent, 1.0)) & (not np.can_cast(space.dtype, np.float32))
    first = tuple((seen[0] * far).tolist()) if far.any() else ()
    finest = extent[extent > 0].min(initial=1.0)
    return Leaf(leaf.path, "box", leaf.shape, first=first, floor=float(np.clip((finest / 1e3) ** 2, 1e-36, Leaf.floor)))


def _is_grid(space: spaces.Box, seen: np.ndarray) -> bool:
    """A small board of flags or symbols."""
    if len(space.shape) not in (2, 3) or np.issubdtype(space.dtype, np.floating):
        return False
    *_, side, longest = sorted(space.shape)
    fits = side >= SMALLEST_SIDE and side * longest <= LARGEST_GRID
    return fits and 0 <= space.low.min() <= space.high.max() <= 255 and seen.max() < MOST_SYMBOLS


def _is_picture(space: spaces.Box, seen: np.ndarray) -> bool:
    """Its entries share one scale, which those of a table of features need not."""
    if space.dtype in (np.uint8, np.bool_):
        return True
    if seen.shape[1] <= SMALL:
        return False
    if np.ptp(space.low.clip(-1e9)) == np.ptp(space.high.clip(max=1e9)) == 0 and np.abs(space.high).max() <= 255:
        return _is_even(space, seen) or len(space.shape) == 3
    return len(space.shape) == 3 and _is_even(space, seen)


def _is_even(space: spaces.Box, seen: np.ndarray) -> bool:
    largest = np.abs(seen).max(0).reshape(space.shape)
    for axis, length in enumerate(space.shape):
        sizes = np.moveaxis(largest, axis, 0).reshape(length, -1).max(1)
        if sizes.any() and sizes.max() > UNEVEN * sizes[sizes > 0].min():
            return False
    return True
