"""The bonds of a rectangular Ising lattice with open edges."""

import math
import re

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.limits import MAX_STATES, check_states
from zdeep.core.segments import Bools, Floats, Ints
from zdeep.formats.cells import NUMBER, read_numbers
from zdeep.formats.delimited import ROW_NUMBERS, read_sheet
from zdeep.formats.headers import key_of
from zdeep.formats.rows import content
from zdeep.formats.text import PathLike, counted, doubt, fault, read_lines, say_read

__all__ = ["read_couplings"]

_NAMES = {
    "i": ("site1", "site_i", "source", "from"),
    "j": ("site2", "site_j", "target", "to"),
    "J": ("Jij", "coupling", "weight", "value"),
}
MAX_SIZE = math.isqrt(MAX_STATES)
OTHER_GRAPHS = "examples/spin_glass.py takes a spin glass on any graph"


def _on_lattice(low: Ints, high: Ints, width: int) -> Bools:
    return (low >= 0) & (((high - low == 1) & (high % width != 0)) | (high - low == width))


def read_couplings(path: PathLike, size: int | None = None) -> tuple[Floats, Floats]:
    """The bonds of a rectangular lattice with open edges, from lines `i j J`. A bond not listed is 0.

    Args:
        path: The file. Sites are numbered in row order: from 0, or from 1 if only that fits.
        size: The width W; by default it is inferred.

    Returns:
        The couplings to the right [H, W - 1], and down [H - 1, W].

    Raises:
        InputError: If the file cannot be read, a bond joins sites that are not neighbours, or one has two values.
    """
    lines = read_lines(path)
    n_sites = _pop_size_line(lines)
    sheet = read_sheet(path, lines, _NAMES, 3, need_header=False)
    for heading, cells in sheet.unused.items():
        if key_of(heading) not in ROW_NUMBERS and any(map(NUMBER.fullmatch, cells)):
            doubt(path, None, f"the column {heading!r} is ignored; only the sites and their coupling are read")
    i, j, numbers = sheet.columns["i"].integers(), sheet.columns["j"].integers(), sheet.columns["i"].lines
    (coupling,) = read_numbers([sheet.columns["J"]], sheet.delimiter)
    low, high = np.minimum(i, j), np.maximum(i, j)
    width = _width(path, high - low) if size is None else size
    if not 1 <= width <= MAX_SIZE:
        raise InputError(f"the lattice of {path} must be from 1 to {MAX_SIZE} sites wide, not {width}")

    fits = [_on_lattice(low - base, high - base, width) & (high - base < (n_sites or MAX_STATES)) for base in (0, 1)]
    base = int(low.min() > 0 and fits[1].sum() > fits[0].sum())
    low, high = low - base, high - base
    height = math.ceil((n_sites or max(high.max() + 1, (size or 0) ** 2)) / width)
    if not fits[base].all():
        k, strides = int(fits[base].argmin()), (high - low)[~fits[base]]
        torus = np.isin(strides, [width - 1, width * (height - 1)]).all() and len(strides) >= min(width, height)
        kind = "it is a torus or a cylinder" if torus else "it is another graph, or has a slip"
        lattice = f"a lattice {width} wide with open edges, numbered in row order from {base}"
        raise fault(
            path, numbers[k], f"sites {i[k]} and {j[k]} are not neighbours on {lattice}; {kind}. {OTHER_GRAPHS}"
        )
    if n_sites and n_sites != height * width:
        raise InputError(f"{path} says that it has {n_sites} sites, which fill no lattice {width} wide; {OTHER_GRAPHS}")
    check_states(height * width, f"the lattice of {path}")
    if n_sites and fits[0].all() and fits[1].all():
        doubt(path, None, "the sites could be numbered from 0 or from 1, and are read from 0")
    if (free := height * width - len(np.union1d(low, high))) and not n_sites:
        doubt(
            path,
            None,
            f"read as {height} x {width} from site {base}, where {counted(free, 'site')} without a bond each double Z",
        )

    bond = (high - low == width) * height * width + low
    _, first, same = np.unique(bond, return_index=True, return_inverse=True)
    if (clash := coupling != coupling[first[same]]).any():
        k = int(clash.argmax())
        raise fault(path, numbers[k], f"the bond {i[k]} {j[k]} has another value on line {numbers[first[same[k]]]}")
    say_read(path, f"{counted(len(first), 'bond')} on {height} x {width} sites, numbered from {base}", sheet.describe())
    right, down = np.bincount(bond[first], coupling[first], 2 * height * width).reshape(2, height, width)
    return right[:, :-1].astype(np.float64), down[:-1].astype(np.float64)


def _pop_size_line(lines: list[str]) -> int | None:
    """The number of sites, if a first line gives it with that of the bonds."""
    rows = list(content(lines))
    counts = re.fullmatch(r"\s*(\d{1,9})[\s,;]+(\d{1,9})[\s,;]*", rows[0][1]) if rows else None
    if not counts or int(counts[2]) != len(rows) - 1:
        return None
    lines[rows[0][0] - 1] = ""
    return int(counts[1])


def _width(path: PathLike, strides: Ints) -> int:
    found, counts = np.unique(strides[strides > 1], return_counts=True)
    if not len(found):
        raise InputError(f"{path} has no bond between rows, so it does not tell the lattice's size; give the size")
    return int(found[counts.argmax()])
