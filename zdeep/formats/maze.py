"""Text mazes and Moving AI maps."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from zdeep.core.errors import InputError
from zdeep.core.limits import check_states
from zdeep.formats.drawing import Lines, from_matrix, is_drawn, without_margin
from zdeep.formats.text import PathLike, counted, doubt, fault, read_lines, say_read

__all__ = ["FLOOR", "WALL", "WATER", "Grid", "read_maze"]

WALL, FLOOR, WATER = 0, 1, 2
_UNKNOWN = 255
_TEXT = {"#": WALL, ".": FLOOR, " ": FLOOR, "S": FLOOR, "G": FLOOR}
_MOVING_AI = {"@": WALL, "O": WALL, "T": WALL, ".": FLOOR, "G": FLOOR, "S": FLOOR, "W": WATER}
_HEADER = re.compile(r"\s*(type|height|width)[\s:=]+(\w+)\s*$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Grid:
    """A maze, as a file draws it.

    Attributes:
        terrain: [H, W], holding WALL, FLOOR and WATER. Water cannot be entered from land.
        start: (row, col), if the file marks it.
        goal: Likewise.
    """

    terrain: NDArray[np.uint8]
    start: tuple[int, int] | None = None
    goal: tuple[int, int] | None = None


def read_maze(path: PathLike) -> Grid:
    """Read a text maze, or a Moving AI map, which is told by its header.

    Args:
        path: The file. A text maze has `#` for a wall, `.` or a space for floor, and at most one `S` and one `G`.

    Returns:
        The cells, with any start and goal.

    Raises:
        InputError: If the file cannot be read as either.
    """
    grid = _grid(path, list(enumerate(read_lines(path), 1)))
    marks = [f"{name} at {list(cell)}" for name, cell in (("S", grid.start), ("G", grid.goal)) if cell]
    size = f"{len(grid.terrain)} rows of {grid.terrain.shape[1]} cells"
    say_read(path, f"{size}, {counted(int(np.count_nonzero(grid.terrain)), 'free cell')}", ", ".join(marks))
    return grid


def _grid(path: PathLike, lines: Lines) -> Grid:
    header: dict[str, tuple[int, str]] = {}
    for number, line in lines:
        if match := _HEADER.match(line):
            header[match[1].lower()] = number, match[2]
        elif header and line.strip().lower() == "map":
            return _moving_ai(path, header, lines[number:])
    if "type" in header:
        raise fault(path, header["type"][0], "a Moving AI header must end with the line 'map'")
    return _text_maze(path, without_margin(path, from_matrix(path, lines)))


def _terrain(path: PathLike, rows: Lines, width: int, letters: dict[str, int]) -> NDArray[np.uint8]:
    check_states(sum(len(row) - row.count("#") - row.count("@") - row.count("T") for _, row in rows), str(path))
    for number, row in rows:
        if len(row) != width:
            raise fault(path, number, f"this row has {len(row)} cells, but the maze is {width} wide")
    table = bytes(letters.get(chr(code).upper(), _UNKNOWN) for code in range(256))
    cells = bytearray("".join(row for _, row in rows), "ascii", "replace").translate(table)
    if (at := cells.find(_UNKNOWN)) >= 0:
        (number, row), col = rows[at // width], at % width
        known = ", ".join(map(repr, letters))
        raise fault(path, number, f"unknown letter {row[col]!r} in column {col + 1}; the letters are {known}")
    return np.frombuffer(cells, np.uint8).reshape(len(rows), width)


def _moving_ai(path: PathLike, header: dict[str, tuple[int, str]], lines: Lines) -> Grid:
    for key in ("height", "width"):
        number, size = header.get(key, (1, ""))
        if not size.isdecimal() or len(size) > 9 or int(size) < 1:
            raise fault(path, number, f"a Moving AI header needs a line such as '{key} 32'")
    height, width = int(header["height"][1]), int(header["width"][1])
    rows = [(number, row) for number, line in lines if (row := line.strip()) and not row.startswith(("#", "//"))]
    if len(rows) != height:
        raise fault(path, header["height"][0], f"the header says {height} rows, but the map has {len(rows)}")
    return Grid(_terrain(path, rows, width, _MOVING_AI))


def _is_prose(line: str, width: int) -> bool:
    """A title or a comment. A row with a slip of the finger is neither, and must be reported."""
    if line.lstrip().startswith(("//", ";", "%")):
        return True
    foreign = sum(letter not in _TEXT for letter in line.upper())
    worded = any(len(set(word)) > 2 for word in re.findall(r"[^\W\d]+", line))
    return foreign > line.count("#") + line.count(".") and (len(line) != width or worded)


def _text_maze(path: PathLike, lines: Lines) -> Grid:
    drawn = [line for _, line in lines if is_drawn(line)]
    if not drawn:
        number, line = next((number, line) for number, line in lines if line.strip())
        letter = next(letter for letter in line if letter.upper() not in _TEXT)
        raise fault(path, number, f"unknown letter {letter!r}; draw a maze with '#', '.' or spaces, 'S' and 'G'")
    if len(drawn) > 1 and "#" in "".join(drawn) and all(len(line) > 2 and not line[1::2].strip() for line in drawn):
        doubt(path, None, "every other column is blank, so the spaces are taken to stand between the cells")
        rows = set(drawn)
        return _unspaced_maze(path, [(number, line[::2] if line in rows else line) for number, line in lines])
    return _unspaced_maze(path, lines)


def _unspaced_maze(path: PathLike, lines: Lines) -> Grid:
    drawn = [line for _, line in lines if is_drawn(line)]
    # A space is floor. Those at the end of a line are too, unless the maze is whole without them.
    trimmed = [line.rstrip() for line in drawn]
    dotted = any("." in line for line in drawn)
    whole = len(set(map(len, trimmed))) == 1 and (dotted or all(line.endswith("#") for line in trimmed))
    width = Counter(map(len, trimmed if whole else drawn)).most_common(1)[0][0]
    rows = [
        (number, line[:width] + line[width:].rstrip())
        for number, line in lines
        if (line.strip() or (len(line) == width and not whole)) and not _is_prose(line, width)
    ]
    for number, line in lines:
        if _is_prose(line, width) and (
            len(line.rstrip()) == width or not line.lstrip().startswith(("# ", "//", ";", "%"))
        ):
            doubt(path, number, f"{line.strip()[:40]!r} was skipped as a title or a comment")
    terrain = _terrain(path, rows, width, _TEXT)
    if not terrain.any():
        raise InputError(f"{path} has walls only")
    return Grid(terrain, _mark(path, rows, "S"), _mark(path, rows, "G"))


def _mark(path: PathLike, rows: Lines, letter: str) -> tuple[int, int] | None:
    found = [(i, match.start()) for i, (_, row) in enumerate(rows) for match in re.finditer(letter, row.upper())]
    if len(found) > 1:
        raise fault(path, rows[found[1][0]][0], f"a second {letter}; a maze has at most one")
    return found[0] if found else None
