"""Split a text file into columns: find the delimiter, the header, and the titles and comments around the data."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from zdeep.core.errors import InputError
from zdeep.formats.cells import NUMBER, Column
from zdeep.formats.text import PathLike, fault

COMMENTS = ("#", "%", "//", "```")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(VALUE|REF|DIV/0|NUM|NULL)!)")  # a cell, and so no comment
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 100  # lines searched for the header, and used to tell the layout

Names = Mapping[str, Sequence[str]]  # each column, with the other headings it may have


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, without the empty ones at its end. The delimiter " " stands for any white space."""
    if delimiter == " " or (delimiter == "\t" and "\t" not in line):
        line, delimiter = re.sub(r"\s+#\s.*", "", line).replace("\t", " ").strip(), " "
    if '"' in line:
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def content(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor comments, with their numbers."""
    for number, line in enumerate(lines, 1):
        text = line.strip(' \t,;|"')
        is_comment = line.lstrip().startswith(COMMENTS) or text.startswith("# ")
        if text and (not is_comment or _SPREADSHEET_ERROR.match(text)):
            yield number, line


def sniff(lines: Sequence[str], least: int) -> str:
    """The delimiter that gives most of the last lines at least `least` cells."""
    sample = [line for _, line in islice(content(lines[::-1]), _SAMPLE)]
    if all(
        re.fullmatch(r" *[^\s,;|]+ +[^\s,;|]+ +[-+]?[\d.,]+ *", line) for line in sample[: max(len(sample) // 2, 1)]
    ):
        return " "  # any comma is a decimal one
    for delimiter in _DELIMITERS:
        fits = [delimiter in line and len(split(line, delimiter)) >= least for line in sample]
        if 2 * sum(fits) > len(fits) or (fits[0] and delimiter != "\t"):
            return delimiter
    return " "


def _positions(cells: Sequence[str], names: Names) -> list[tuple[str, int]]:
    """The known headings among `cells`. Case, spaces, punctuation and a unit in brackets do not matter."""
    known = {_key(other): name for name in reversed(list(names)) for other in (name, *names[name])}
    pairs = [(known[key], i) for i, cell in enumerate(cells) if (key := _key(cell)) in known]
    for name in names:  # of two headings that differ by case alone, as in "i j J", the capital or else the later
        if name.isupper() and len(twins := [i for other, i in pairs if other == name.lower()]) == 2:
            capital = max(twins, key=lambda i: (cells[i] == name and set(names) <= set(cells), i))
            pairs = [(name if i == capital else other, i) for other, i in pairs]
    return pairs


def _key(heading: str) -> str:
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading.lower().replace("'", "prime"))


def _find_header(
    path: PathLike, lines: Sequence[str], names: Names, required: Sequence[str], optional: bool
) -> tuple[int, str, dict[str, int], int] | None:
    """The header's line number and delimiter, the position of each known column, and the number of columns."""
    nearest: tuple[int, int, list[str]] = (len(required) + 1, 1, [])
    found = None
    for number, line in islice(((n, line) for n, line in enumerate(lines, 1) if line.strip()), _SAMPLE):
        comment = line.lstrip().startswith(COMMENTS)
        for delimiter in _DELIMITERS:
            cells = split(line.lstrip("#%/ ") if comment else line, delimiter)
            pairs = _positions(cells, names)
            missing = [name for name in required if name not in dict(pairs)]
            # A sentence may happen to hold the names of the columns.
            if delimiter not in line or ((comment or delimiter == " ") and len(cells) > len(pairs) * (2 - comment)):
                continue
            if not optional or (not comment and len(pairs) == len(cells) > 1):
                nearest = min(nearest, (len(missing), number, missing))
            if not missing:
                if len(dict(pairs)) < len(pairs):
                    twice = Counter(name for name, _ in pairs).most_common(1)[0][0]
                    raise fault(path, number, f"two columns could be {twice!r}; rename or remove one")
                found = number, delimiter, dict(pairs), len(cells)
                if not comment:
                    return found
                break
    if found or (optional and not nearest[2]):
        return found
    lacking = f"the header lacks {', '.join(nearest[2])}" if 0 < nearest[0] < len(required) else "there is no header"
    raise fault(path, nearest[1], f"{lacking}; the columns must be named {', '.join(required)}")


def count_titles(rows: Sequence[Sequence[str]]) -> int:
    """How many of the first rows are titles or headings: words that fit nothing below. A mistyped row is not one."""
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    numeric = [i for i in range(width) if all(NUMBER.fullmatch(row[i]) for row in body if len(row) == width)]
    for count, row in enumerate(rows[:-1]):
        words = {cell for cell in row if cell and not NUMBER.fullmatch(cell)}
        if len(row) == width:
            title = bool(numeric) and all(re.match(r"[^\W\d]|$", row[i]) for i in numeric)
        else:
            title = 2 * len(words) >= len(row) or len(row) < width - 1
        later = {cell for other in rows[count + 1 :] if len(other) == width for cell in other}
        if not (title and re.search(r"[^\W\d]", "".join(words))) or words & later:
            return count
    return len(rows) - 1


@dataclass(frozen=True, eq=False)
class Sheet:
    columns: dict[str, Column]
    delimiter: str
    unused: list[str]  # the headings of the other columns


def read_sheet(path: PathLike, lines: Sequence[str], names: Names, required: int, need_header: bool) -> Sheet:
    """The columns `names`, of which the first `required` must be there. Without a header they come in that order."""
    if next(content(lines), None) is None:
        raise InputError(f"{path} has no data, only comments")
    header = _find_header(path, lines, names, list(names)[:required], not need_header)
    if header and not need_header and lines[header[0] - 1].lstrip().startswith(COMMENTS):
        in_order = list(header[2]) == list(names)[: header[3]]
        header = None if in_order else header  # a comment need not name every column
    unused = []
    if header:
        after, delimiter, positions, width = header
        if lines[after - 1].lstrip().startswith(COMMENTS):
            delimiter = sniff(lines, width)
        else:
            unused = [cell for i, cell in enumerate(split(lines[after - 1], delimiter)) if i not in positions.values()]
    else:
        delimiter = sniff(lines, required)
        sample = list(islice(content(lines), _SAMPLE))
        rows = [split(line, delimiter) for _, line in sample]
        titles = count_titles(rows)
        after, width = sample[titles][0] - 1, Counter(map(len, rows[titles:][::-1])).most_common(1)[0][0]
        if not required <= width <= len(names):
            line = next(number for (number, _), row in zip(sample, rows, strict=True) if len(row) == width)
            raise fault(path, line, f"expected {', '.join(names)}, but found {width} cells; a header can name columns")
        positions = {name: i for i, name in enumerate(list(names)[:width])}
    return Sheet(_collect(path, lines, after, delimiter, positions, width), delimiter, unused)


def _collect(
    path: PathLike, lines: Sequence[str], after: int, delimiter: str, positions: dict[str, int], width: int
) -> dict[str, Column]:
    numbers = array("i")
    stores: list[tuple[int, dict[str, int], array[int]]] = [(i, {}, array("i")) for i in positions.values()]
    for number, line in content(lines):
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
    _check_hashes(path, lines, delimiter, {text for _, seen, _ in stores for text in seen})
    return {
        name: Column(name, list(seen), np.asarray(codes), path, np.asarray(numbers))
        for name, (_, seen, codes) in zip(positions, stores, strict=True)
    }


def _check_hashes(path: PathLike, lines: Sequence[str], delimiter: str, texts: set[str]) -> None:
    """A label such as #1 would turn its own rows into comments."""
    if marked := {text for text in texts if text.startswith(COMMENTS)}:
        for number, line in enumerate(lines, 1):
            if line.lstrip().startswith(COMMENTS) and (first := split(line, delimiter)[:1]) and first[0] in marked:
                raise fault(path, number, f"this is a comment, yet {first[0]!r} is a label; put the label in quotes")
