"""Start states, one a line."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from zdeep.core.errors import InputError
from zdeep.formats.cells import plain
from zdeep.formats.delimited import content
from zdeep.formats.text import PathLike, fault, read_lines

__all__ = ["read_starts"]

_OTHER = np.iinfo(np.int64).min  # stands for a cell that is not a whole number


def _cells(line: str) -> list[str]:
    line = re.sub(r"\s(#|//)\s.*", "", line).replace("\u2212", "-")
    if ";" in line or "\t" in line:  # a comma between digits is then a decimal one
        line = re.sub(r"(?<![\d,])(\d+),(\d+)(?![\d,])", r"\1.\2", line)
    return [plain(cell) for cell in re.findall(r"""[^\s,;|"'()\[\]:]+""", line)]


def _whole(cell: str) -> int:
    return int(cell) if re.fullmatch(r"[+-]?\d{1,18}", cell) else _OTHER


def read_starts(
    path: PathLike, width: int, permutation: bool = False, arranging: list[int] | None = None
) -> tuple[NDArray[np.int64], list[int]]:
    """Rows of `width` whole numbers [n, width], and the line of each.

    With `permutation` each holds 0 to width - 1 once, and other columns, such as a name or a known length, may stand
    before and after. `arranging` asks the same of any other values.
    """
    values = list(range(width)) if permutation else sorted(arranging or [])
    wanted = f"each of 0 to {width - 1} once" if values == list(range(width)) else f"the goal's {width} values"
    numbers: list[int] = []
    rows: list[list[int]] = []
    columns: list[int] = []
    headings = 0
    windows: set[int] | None = None
    for number, line in content(read_lines(path)):
        cells = _cells(line)
        row = [_whole(cell) for cell in cells]
        words = sum(bool(re.match(r"[^\W\d]", cell)) for cell in cells)
        whole = len(row) - row.count(_OTHER)
        if not rows and words and (whole == 0 or (whole < width - 1 and (words > 1 or 2 * whole < width))):
            columns, headings = _numbered(cells, width), len(cells)
            continue  # a title or a header
        if columns and len(row) == headings:
            cells, row = [cells[i] for i in columns], [row[i] for i in columns]
        if values:
            fitting = _windows(row, values)
            if not fitting:
                raise fault(path, number, f"expected {wanted}; {_flaw(row, values)}")
            windows = fitting if windows is None else windows & fitting
            if not windows:
                raise fault(path, number, f"the {width} numbers of the state are not in the same columns as above")
        elif _OTHER in row:
            raise fault(path, number, f"{cells[row.index(_OTHER)]!r} is not a whole number")
        elif len(row) != width:
            raise fault(path, number, f"expected {width} numbers, but found {len(row)}")
        numbers.append(number)
        rows.append(row)
    if not rows:
        raise InputError(f"{path} has no line of {width} whole numbers")
    first, *others = sorted(windows or {0})
    if others:
        choice = f"the instance could begin in column {first + 1} or {others[0] + 1}"
        raise fault(path, numbers[0], f"{choice}; remove the other columns")
    return np.array([row[first : first + width] for row in rows], np.int64), numbers


def shows_state(line: str, goal: list[int]) -> bool:
    """Whether the goal's values stand side by side on the line, in any order."""
    return bool(_windows([_whole(cell) for cell in _cells(line)], sorted(goal)))


def _numbered(header: list[str], width: int) -> list[int]:
    """The columns of a header such as t0, t1, ..., in order of their numbers; none if it is no such header."""
    found = sorted(
        (int(match[1]), i) for i, cell in enumerate(header) if (match := re.fullmatch(r"\D+(\d{1,9})", cell))
    )
    return [i for _, i in found] if len(found) == width and found[-1][0] - found[0][0] == width - 1 else []


def _windows(row: list[int], values: list[int]) -> set[int]:
    """The columns at which the sorted `values` begin. A whole row that is a larger permutation is another puzzle's."""
    width = len(values)
    if len(row) > width + 2 and sorted(row) == list(range(len(row))):
        return set()
    return {k for k in range(len(row) - width + 1) if sorted(row[k : k + width]) == values}


def _flaw(row: list[int], values: list[int]) -> str:
    if missing := Counter(values) - Counter(row):
        return f"{min(missing)} is missing" if min(missing) not in row else f"there are too few of {min(missing)}"
    return f"the line has {len(row)} cells, with others among them"
