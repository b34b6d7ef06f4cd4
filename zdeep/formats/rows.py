"""Lines of text as cells: the delimiter, and which lines are comments."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

COMMENTS = ("#", "%", "//", "```")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(VALUE|REF|DIV/0|NUM|NULL)!)")  # a cell, and so no comment
DELIMITERS = ("\t", ";", ",", "|", " ")
SAMPLE = 100  # lines searched for the header, and used to tell the layout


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


def top(lines: Sequence[str]) -> Sequence[str]:
    """The lines up to the last of the sample, however many comments stand above it."""
    last = next(islice(content(lines), SAMPLE - 1, None), None)
    return lines[: last[0]] if last else lines


def is_numbering(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, ..., as pandas heads the columns that have no names."""
    return len(cells) > 1 and all(cell == str(i) for i, cell in enumerate(cells))


def sniff(lines: Sequence[str], least: int) -> str:
    """The delimiter that gives most of the last lines at least `least` cells."""
    sample = [line for _, line in islice(content(lines[::-1]), SAMPLE)]
    if all(
        re.fullmatch(r" *[^\s,;|]+ +[^\s,;|]+ +[-+]?[\d.,]+ *", line) for line in sample[: max(len(sample) // 2, 1)]
    ):
        return " "  # any comma is a decimal one
    for delimiter in DELIMITERS:
        fits = [delimiter in line and len(split(line, delimiter)) >= least for line in sample]
        if 2 * sum(fits) > len(fits) or (fits[0] and delimiter != "\t"):
            return delimiter
    return " "
