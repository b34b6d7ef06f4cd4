"""A text file as named columns. No line is left out, and no column read by its place, without a word."""

import difflib
import re
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from zdeep.core.errors import InputError
from zdeep.formats.cells import NUMBER, Column
from zdeep.formats.headers import Header, Names, count_titles, find_header, key_of
from zdeep.formats.rows import COMMENTS, SAMPLE, content, is_numbering, sniff, split
from zdeep.formats.text import PathLike, counted, doubt, fault

ROW_NUMBERS = ("", "id", "index", "idx", "no", "edge", "edgeid", "unnamed0")  # headings of a column that only counts


@dataclass(frozen=True, eq=False)
class Sheet:
    columns: dict[str, Column]
    delimiter: str
    headings: dict[str, str]  # those of the columns, as the file has them; none if they were read by position
    unused: dict[str, list[str]]  # the headings of the other columns, and their first cells
    comments: int

    def describe(self, ignored: Collection[str] = ()) -> str:
        """`ignored` names the columns that were read to no purpose."""
        used = [
            name if key_of(self.headings.get(name, name)) == key_of(name) else f"{name}={self.headings[name]!r}"
            for name in self.columns
            if name not in ignored
        ]
        unused = [*self.unused, *(self.headings[name] for name in self.columns if name in ignored)]
        text = f"columns {', '.join(used)}" + ("" if self.headings else ", by position")
        text += f"; not used: {', '.join(map(repr, unused))}" if unused else ""
        return text + (f"; {counted(self.comments, 'comment line')}" if self.comments else "")


class _Layout(NamedTuple):
    header_line: int  # no row stands at or above it; 0 if there is neither a header nor a title
    delimiter: str
    positions: dict[str, int]
    width: int


def read_sheet(
    path: PathLike, lines: Sequence[str], names: Names, required: int, need_header: bool, by_name: Collection[str] = ()
) -> Sheet:
    """The columns `names`, of which the first `required` must be there.

    Without a header they come in that order, but for those that are read only `by_name`.
    """
    if next(content(lines), None) is None:
        raise InputError(f"{path} has no data, only comments")
    header, in_order = (
        find_header(path, lines, names, list(names)[:required], not need_header),
        [n for n in names if n not in by_name],
    )
    if (
        header
        and not need_header
        and _is_comment(lines, header)
        and list(header.positions) == in_order[: len(header.cells)]
    ):
        layout = _by_position(path, lines, in_order, required)  # a comment need not name every column
        layout, header = layout._replace(header_line=max(layout.header_line, header.line)), None
    else:
        layout = _by_header(path, lines, header, names) if header else _by_position(path, lines, in_order, required)
    columns = _collect(path, lines, content(lines), layout)
    comments = [(n, line) for n, line in enumerate(lines, 1) if line.lstrip().startswith(COMMENTS)]
    if hidden := _rows_among(path, comments, columns, layout):
        columns = _collect(path, lines, sorted({*content(lines), *hidden}), layout)
    headings = {name: header.cells[i] for name, i in layout.positions.items()} if header else {}
    below = ((n, line) for n, line in content(lines) if n > layout.header_line)
    first_rows = [split(line, layout.delimiter) for _, line in islice(below, SAMPLE)]
    unused = {heading: [row[i] for row in first_rows if i < len(row)] for i, heading in _unused(header)}
    return Sheet(columns, layout.delimiter, headings, unused, len(comments) - len(hidden))


def _is_comment(lines: Sequence[str], header: Header) -> bool:
    return lines[header.line - 1].lstrip().startswith(COMMENTS)


def _unused(header: Header | None) -> list[tuple[int, str]]:
    if header is None:
        return []
    return [(i, cell) for i, cell in enumerate(header.cells) if cell and i not in header.positions.values()]


def _by_header(path: PathLike, lines: Sequence[str], header: Header, names: Names) -> _Layout:
    _say_titles(path, list(content(lines[: header.line - 1])))
    missing = {key_of(other): name for name in names if name not in header.positions for other in (name, *names[name])}
    for _, heading in _unused(header):
        if near := difflib.get_close_matches(key_of(heading), missing, 1, 0.75):
            doubt(path, header.line, f"the column {heading!r} is ignored; name it {missing[near[0]]!r} if it is that")
    delimiter = sniff(lines, len(header.cells)) if _is_comment(lines, header) else header.delimiter
    return _Layout(header.line, delimiter, header.positions, len(header.cells))


def _by_position(path: PathLike, lines: Sequence[str], names: list[str], required: int) -> _Layout:
    delimiter, sample = sniff(lines, required), list(islice(content(lines), SAMPLE))
    rows = [split(line, delimiter) for _, line in sample]
    numbered = _has_numbered_header(path, sample[0][0], rows, delimiter)
    titles = 1 if numbered else count_titles(rows)
    width = Counter(map(len, rows[titles:][::-1])).most_common(1)[0][0]
    headed = titles > 0 and len(rows[titles - 1]) == width
    first = int(headed and width > required and key_of(rows[titles - 1][0]) in ROW_NUMBERS)
    while first < width - required and not any(cell for row in rows[titles:] for cell in row[first : first + 1]):
        first += 1  # a margin of empty cells
    if not required <= width - first <= len(names):
        line = next(number for (number, _), row in zip(sample, rows, strict=True) if len(row) == width)
        raise fault(path, line, f"expected {', '.join(names)}, but found {width} cells; a header can name columns")
    positions = {name: i for i, name in enumerate(names[: width - first], first)}
    _say_titles(path, sample[: titles - headed])
    if headed:
        read_as = ", ".join(f"{rows[titles - 1][i][:30]!r} as {name}" for name, i in positions.items())
        doubt(
            path, sample[titles - 1][0], f"this was taken for a header, and its columns are read by position: {read_as}"
        )
    return _Layout(sample[titles - 1][0] if titles else 0, delimiter, positions, width)


def _has_numbered_header(path: PathLike, line: int, rows: list[list[str]], delimiter: str) -> bool:
    """Whether the first row is pandas' 0, 1, ... It surely is above an index or names; else it stays a row."""
    head, *body = rows
    if not body or not is_numbering(head[1:] if head[:1] == [""] else head):
        return False
    if head[0] == "":
        return any(row[0] for row in body if row)
    if not any(NUMBER.fullmatch(cell) for row in body for cell in row[:2]):
        return True
    if len(head) > 2 or (line == 1 and delimiter != " "):  # a great many graphs begin with the edge "0 1"
        say_numbering(path, line)
    return False


def say_numbering(path: PathLike, line: int) -> None:
    cure = "remove it if it numbers the columns, as pandas does, and else put a header above it"
    doubt(path, line, f"this line is read as data; {cure}")


def _say_titles(path: PathLike, titles: Sequence[tuple[int, str]]) -> None:
    cure = "put '# ' before it if it is one, and else put a header above it"
    titles = [(number, line) for number, line in titles if not re.fullmatch(r"sep=.\s*", line)]  # Excel's own line
    for number, line in titles[:3]:
        more = (
            f", as were {counted(len(titles) - 3, 'more line')}" if len(titles) > 3 and number == titles[2][0] else ""
        )
        doubt(path, number, f"{line.strip()[:40]!r} was skipped as a title{more}; {cure}")


def _collect(
    path: PathLike, lines: Sequence[str], rows: Iterable[tuple[int, str]], layout: _Layout
) -> dict[str, Column]:
    after, delimiter, positions, width = layout
    numbers = array("i")
    stores: list[tuple[int, dict[str, int], array[int]]] = [(i, {}, array("i")) for i in positions.values()]
    for number, line in rows:
        if number <= after or (after and line == lines[after - 1]):  # joined files repeat their header
            continue
        cells = split(line, delimiter)
        if line.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})\s*"', line):
            raise fault(path, number, "a quote is not closed; a cell cannot span lines")
        if len(cells) > width:
            hint = "; put quotes around a cell with a comma in it" if delimiter == "," else ""
            raise fault(path, number, f"{len(cells)} cells where the other lines have {width}{hint}")
        cells += [""] * (width - len(cells))
        numbers.append(number)
        for i, seen, codes in stores:
            codes.append(seen.setdefault(cells[i], len(seen)))
    if not numbers:
        raise fault(path, after, "no rows follow the header")
    return {
        name: Column(name, list(seen), np.asarray(codes), path, np.asarray(numbers))
        for name, (_, seen, codes) in zip(positions, stores, strict=True)
    }


def _rows_among(
    path: PathLike, comments: list[tuple[int, str]], columns: dict[str, Column], layout: _Layout
) -> list[tuple[int, str]]:
    """The comments that are rows whose first label is such as #1. Others that look like rows are pointed out."""
    numeric = {
        layout.positions[name] for name, column in columns.items() if all(map(NUMBER.fullmatch, column.texts[:SAMPLE]))
    }
    alike = [
        (number, line, cells[0])
        for number, line in comments
        if number > layout.header_line
        and re.match(r"\s*[#%][^\s#%]", line)
        and len(cells := split(line, layout.delimiter)) == layout.width
        and all(NUMBER.fullmatch(cells[i].lstrip("#%")) for i in numeric)
    ]
    worded = [column for name, column in columns.items() if alike and layout.positions[name] not in numeric]
    labels = {text for column in worded for text in column.texts}
    may_be_new = bool(numeric) and 0 not in numeric and layout.delimiter != " "
    rows = {n: line for n, line, first in alike if first in labels or (may_be_new and first[1:] not in labels)}
    if rows:
        doubt(
            path, min(rows), f"{counted(len(rows), 'line')} like this one read as data; a comment needs a space after #"
        )
    if skipped := [number for number, _, _ in alike if number not in rows]:
        doubt(
            path,
            skipped[0],
            f"{counted(len(skipped), 'line')} like this one skipped as a comment; if it is a row, quote its first cell",
        )
    return list(rows.items())
