"""The bonds of a square Ising lattice with open edges."""

import math

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.limits import MAX_STATES
from zdeep.core.segments import Bools, Floats, Ints
from zdeep.formats.cells import read_numbers
from zdeep.formats.delimited import content, read_sheet
from zdeep.formats.text import PathLike, fault, read_lines

__all__ = ["read_couplings"]

_NAMES = {
    "i": ("site1", "site_i", "source", "from"),
    "j": ("site2", "site_j", "target", "to"),
    "J": ("Jij", "coupling", "weight", "value"),
}
MAX_SIZE = math.isqrt(MAX_STATES)


def _on_lattice(low: Ints, high: Ints, size: int) -> Bools:
    beside = (high - low == 1) & (high % size != 0)
    return (low >= 0) & (high < size * size) & (beside | (high - low == size))


def read_couplings(path: PathLike, size: int | None = None) -> tuple[Floats, Floats]:
    """The couplings to the right [L, L - 1] and down [L - 1, L], from lines `i j J`. A bond not listed is 0.

    Sites are numbered in row order: from 0, or from 1 if only that fits. `size` is L, and by default is inferred.
    """
    lines = read_lines(path)
    rows = list(content(lines))
    if rows and rows[0][1].split()[1:] == [str(len(rows) - 1)]:  # a first line "sites bonds"
        lines[rows[0][0] - 1] = ""
    sheet = read_sheet(path, lines, _NAMES, 3, need_header=False)
    i, j, numbers = sheet.columns["i"].integers(), sheet.columns["j"].integers(), sheet.columns["i"].lines
    (coupling,) = read_numbers([sheet.columns["J"]], sheet.delimiter)
    low, high = np.minimum(i, j), np.maximum(i, j)
    if size is None:
        strides, counts = np.unique((high - low)[high - low > 1], return_counts=True)
        if not len(strides):
            raise InputError(f"{path} has no bond between rows, so it does not tell the lattice's size; give the size")
        size = int(strides[counts.argmax()])
    if not 1 <= size <= MAX_SIZE:
        raise InputError(f"the lattice of {path} must be from 1 to {MAX_SIZE} sites wide, not {size}")

    fits = [_on_lattice(low - base, high - base, size) for base in (0, 1)]
    base = int(low.min() > 0 and fits[1].sum() > fits[0].sum())
    if not fits[base].all():
        k = int(fits[base].argmin())
        lattice = f"a {size} x {size} lattice with open edges, numbered in row order from {base}"
        raise fault(path, numbers[k], f"sites {i[k]} and {j[k]} are not neighbours on {lattice}")
    bond = (high - low > 1) * size * size + low - base
    _, first, same = np.unique(bond, return_index=True, return_inverse=True)
    if (clash := coupling != coupling[first[same]]).any():
        k = int(clash.argmax())
        raise fault(path, numbers[k], f"the bond {i[k]} {j[k]} has another value on line {numbers[first[same[k]]]}")
    right, down = np.bincount(bond[first], coupling[first], 2 * size * size).reshape(2, size, size)
    return right[:, :-1].astype(np.float64), down[:-1].astype(np.float64)
