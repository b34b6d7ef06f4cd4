"""Start states, one a line."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from zdeep.core.errors import InputError
from zdeep.formats.cells import plain
from zdeep.formats.delimited import say_numbering
from zdeep.formats.rows import content, is_numbering, split
from zdeep.formats.text import PathLike, counted, doubt, fault, read_lines, say_read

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
    path: PathLike, width: int, permutation: bool = False, arranging: list[int] | None = None, on_map: bool = False
) -> tuple[NDArray[np.int64], list[int]]:
    """Start states, one a line, as whole numbers.

    Args:
        path: The file.
        width: The entries of a state.
        permutation: Whether each holds 0 to width - 1 once. Other columns, such as a name or a known length, may then
            stand before and after.
        arranging: Asks the same of any other values.
        on_map: Whether a header's x is the column and y the row.

    Returns:
        The states [n, width], and the line of each.

    Raises:
        InputError: If the file cannot be read, has no state, or has a line that is none.
    """
    values = list(range(width)) if permutation else sorted(arranging or [])
    wanted = f"each of 0 to {width - 1} once" if values == list(range(width)) else f"the goal's {width} values"
    numbers: list[int] = []
    rows: list[list[int]] = []
    columns: list[int] = []
    header: list[str] = []
    skipped: list[tuple[int, str]] = []
    windows: set[int] | None = None
    for number, line in content(read_lines(path)):
        cells = _cells(line)
        row = [_whole(cell) for cell in cells]
        words = sum(bool(re.match(r"[^\W\d]", cell)) for cell in cells)
        whole = len(row) - row.count(_OTHER)
        if not rows and not columns and len(cells) >= width and is_numbering(cells):
            if line.startswith((",", ";", '""')) and len(cells) == width:  # pandas' header, above its index
                header, columns = _delimited(line), list(range(1, width + 1))
                skipped.append((number, line))
                continue
            if not skipped and (width > 2 or " " not in line):
                say_numbering(path, number)
        if not rows and words and (whole == 0 or (whole < width - 1 and (words > 1 or 2 * whole < width))):
            header = _delimited(line)
            columns = _numbered(header, width) or _row_and_column(header, width, on_map)
            skipped.append((number, line))
            continue
        if columns and len(fields := _delimited(line)) == len(header):
            cells = [plain(fields[i].replace("\u2212", "-")) for i in columns]
            row = [_whole(cell) for cell in cells]
        elif columns and len(row) == len(header):
            cells, row = [cells[i] for i in columns], [row[i] for i in columns]
        elif columns != sorted(columns):
            raise fault(path, number, f"this line does not have the {len(header)} cells of the header")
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
    for number, line in skipped[: -1 if columns else None]:
        doubt(
            path, number, f"{line.strip()[:40]!r} was skipped as a title or a header, so columns are read by position"
        )
    used = ", ".join(header[i] for i in columns) if columns else f"{first + 1} to {first + width}"
    say_read(path, counted(len(rows), "start"), f"columns {used}")
    return np.array([row[first : first + width] for row in rows], np.int64), numbers


def shows_state(line: str, goal: list[int]) -> bool:
    """Whether the goal's values stand side by side on the line, in any order."""
    return bool(_windows([_whole(cell) for cell in _cells(line)], sorted(goal)))


def _delimited(line: str) -> list[str]:
    """The cells of a line whose cells may hold spaces."""
    return split(line, next((mark for mark in "\t;|," if mark in line), " "))


def _row_and_column(header: list[str], width: int, on_map: bool) -> list[int]:
    """The columns of a header such as "col, row", with the row first; none if it is no such header."""
    keys = [re.sub(r"^start|[\W_]", "", cell.lower()) for cell in header]
    names = ({"row", "r", *["y"] * on_map}, {"col", "column", "c", *["x"] * on_map})
    found = [[i for i, key in enumerate(keys) if key in known] for known in names]
    return [places[0] for places in found] if width == 2 and all(len(places) == 1 for places in found) else []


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
