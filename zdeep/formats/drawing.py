"""Mazes that are indented, or written as a matrix, turned into plain rows of letters."""

import re

from zdeep.formats.cells import NUMBER, plain
from zdeep.formats.rows import content, is_numbering
from zdeep.formats.text import PathLike, doubt, fault

Lines = list[tuple[int, str]]  # each with its number
_LETTERS = {"0": ".", "1": "#", "S": "S", "G": "G"}


def is_drawn(line: str) -> bool:
    return bool(re.fullmatch(r"\s*[#.SGsg][#.SGsg ]*\s*", line))


def without_margin(path: PathLike, lines: Lines) -> Lines:
    """An indent that all rows share is no floor, unless spaces draw the floor and no wall closes the maze."""
    drawn = [line for _, line in lines if is_drawn(line)]
    margin = min((line[: -len(line.lstrip())] for line in drawn), key=len, default="")
    if not margin:
        return lines
    dotted = any("." in line for line in drawn)
    edges = [line.removeprefix(margin).rstrip() for line in (drawn[0], drawn[-1])]
    walled = all(edge[0] == edge[-1] == "#" for edge in edges)
    if not (dotted or walled or "\t" in margin):
        doubt(path, None, "the spaces that begin every row are read as floor; remove them if they are a margin")
        return lines
    doubt(path, None, "the indent that every row has is taken for a margin; draw it with '.' if it is floor")
    return [(number, line.removeprefix(margin)) for number, line in lines]


def from_matrix(path: PathLike, lines: Lines) -> Lines:
    """The drawing of a matrix in which 1 is a wall and 0 is floor. Other lines are returned as they are."""
    cells = {number: _cells(line) for number, line in content([line for _, line in lines])}
    rows = {number: row for number, row in cells.items() if _is_numeric(row)}
    if len(rows) <= sum(is_drawn(line) and len(line.strip()) > 1 for _, line in lines):
        return lines
    first = min(rows)
    if len(rows[first]) > 2 and is_numbering(rows[first]):  # pandas' header, and below it perhaps its index
        indexed = lines[first - 1][1].startswith((",", ";", "\t"))
        cells = {number: row[indexed:] for number, row in cells.items() if number != first}
    drawing = []
    for number, row in cells.items():
        if number < first:
            doubt(path, number, f"{lines[number - 1][1].strip()[:40]!r} was skipped as a title")
        elif unknown := [cell for cell in row if cell not in _LETTERS]:
            raise fault(path, number, f"unknown cell {unknown[0][:40]!r}; a matrix holds 1 for a wall, 0, S and G")
        elif row:
            drawing.append((number, "".join(_LETTERS[cell] for cell in row)))
    doubt(path, None, "1 is read as a wall and 0 as floor; draw the maze with '#' and '.' if that is wrong")
    return drawing


def _cells(line: str) -> list[str]:
    """With any delimiter or none, and without the brackets of a printed array."""
    cells = re.findall(r"""[^\s,;|"'\[\]]+""", re.sub(r"\s#\s.*", "", line).upper())
    if len(cells) == 1 and re.fullmatch(r"[\dSG]+", cells[0]):
        return list(cells[0])
    return [plain(cell.removesuffix(".")) or cell for cell in cells]


def _is_numeric(row: list[str]) -> bool:
    return 2 * sum(cell in _LETTERS or bool(NUMBER.fullmatch(cell)) for cell in row) > len(row) and bool(
        {"0", "1"} & set(row)
    )
