"""What stands above the data: a header that names the columns, or titles."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from zdeep.formats.cells import NUMBER
from zdeep.formats.rows import COMMENTS, DELIMITERS, SAMPLE, split, top
from zdeep.formats.text import PathLike, fault

Names = Mapping[str, Sequence[str]]  # each column, with the other headings it may have
_NO_VALUE = re.compile(r"n/?a|nan|null|none|nil|inf(inity)?|missing|unknown|tbd", re.IGNORECASE)
_ENDINGS = ({"1", "2"}, {"0", "1"}, {"a", "b"}, {"i", "j"})  # of two headings such as station1 and station2


class Header(NamedTuple):
    line: int
    delimiter: str
    positions: dict[str, int]  # of each known column
    cells: list[str]


def key_of(heading: str) -> str:
    """Case, spaces, punctuation and a unit in brackets do not matter."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading.lower().replace("'", "prime"))


def _positions(cells: Sequence[str], names: Names, loosely: bool) -> list[tuple[str, int]]:
    """The known headings among `cells`. `loosely`, one word of a short heading will do, as in from_station."""
    known = {key_of(other): name for name in reversed(list(names)) for other in (name, *names[name])}
    pairs = [(known[key], i) for i, cell in enumerate(cells) if (key := key_of(cell)) in known]
    for name in names:  # of two headings that differ by case alone, as in "i j J", the capital or else the later
        if name.isupper() and len(twins := [i for other, i in pairs if other == name.lower()]) == 2:
            capital = max(twins, key=lambda i: (cells[i] == name and set(names) <= set(cells), i))
            pairs = [(name if i == capital else other, i) for other, i in pairs]
    taken = dict(pairs)
    for i, cell in enumerate(cells if loosely else ()):
        meant = {known.get(word.lower()) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", cell) if len(word) > 1} - {None}
        if len(cell.split()) <= 2 and len(meant) == 1 and i not in taken.values() and not meant & set(taken):
            pairs.append((str(meant.pop()), i))
    return pairs


def _best_named(cells: Sequence[str], pairs: list[tuple[str, int]], names: Names) -> list[tuple[str, int]]:
    """Of several headings for a column, the one that `names` lists first: "weight" before "length"."""
    order = [key_of(other) for name in names for other in (name, *names[name])]
    rank = {i: order.index(key) if (key := key_of(cells[i])) in order else len(order) for _, i in pairs}
    return [(name, i) for name, i in pairs if rank[i] == min(rank[j] for other, j in pairs if other == name)]


def find_header(
    path: PathLike, lines: Sequence[str], names: Names, required: Sequence[str], optional: bool
) -> Header | None:
    sample = [(n, line) for n, line in enumerate(top(lines), 1) if line.strip()]
    del sample[SAMPLE : -2 * SAMPLE]  # the middle of a long comment
    nearest: tuple[int, int, list[str]] = (len(required) + 1, 1, [])
    found = None
    for loosely in (False, True) if optional else (False,):
        for number, line in sample:
            comment = line.lstrip().startswith(COMMENTS)
            for delimiter in DELIMITERS:
                cells = split(line.lstrip("#%/ ") if comment else line, delimiter)
                pairs = _positions(cells, names, loosely and not comment)
                missing = [name for name in required if name not in dict(pairs)]
                # A sentence may happen to hold the names of the columns, and a row labels that are such names.
                is_sentence = (comment or delimiter == " ") and len(cells) > len(pairs) * (2 - comment)
                if delimiter not in line or is_sentence:
                    continue
                if (optional or found) and not comment and pairs and _is_row(number, cells, pairs, delimiter, sample):
                    continue
                if not optional or (not (comment or loosely) and len(pairs) == len(cells) > 1):
                    nearest = min(nearest, (len(missing), number, missing))
                if not missing:
                    pairs = _best_named(cells, pairs, names) if optional else pairs
                    if len(dict(pairs)) < len(pairs):
                        twice = Counter(name for name, _ in pairs).most_common(1)[0][0]
                        raise fault(path, number, f"two columns could be {twice!r}; rename or remove one")
                    found = Header(number, delimiter, dict(pairs), cells)
                    if not comment:
                        return found
                    break
    if found or (optional and not nearest[2]):
        return found
    lacking = f"the header lacks {', '.join(nearest[2])}" if 0 < nearest[0] < len(required) else "there is no header"
    raise fault(path, nearest[1], f"{lacking}; the columns must be named {', '.join(required)}")


def through_header(lines: Sequence[str], forms: Sequence[Names]) -> Sequence[str]:
    """The lines down to the first that names the most columns of any form. A row may name one, as "9,Station" does."""

    def named(line: str) -> int:
        splits = [split(line, delimiter) for delimiter in DELIMITERS]
        return max(len(dict(_positions(cells, form, loosely=False))) for cells in splits for form in forms)

    counts = [0 if line.lstrip().startswith(COMMENTS) else named(line) for line in top(lines)]
    return lines[: counts.index(max(counts)) + 1] if any(counts) else top(lines)


def _is_row(
    number: int, cells: list[str], pairs: list[tuple[str, int]], delimiter: str, sample: list[tuple[int, str]]
) -> bool:
    """Whether a line that seems a header has a number, labels that other lines have too, or rows like it above."""
    others = [(n, split(line, delimiter)) for n, line in sample if not line.lstrip().startswith(COMMENTS)]
    others = [(n, row) for n, row in others if len(row) == len(cells) and row != cells]
    labels = {cell for _, row in others for cell in row}
    below_rows = sum(n < number for n, _ in others) > 1
    return below_rows or any(map(NUMBER.fullmatch, cells)) or any(cells[i] in labels for _, i in pairs)


def count_titles(rows: Sequence[Sequence[str]]) -> int:
    """How many of the first rows are titles or headings: words that fit nothing below. A mistyped row is not one."""
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    numeric = [i for i in range(width) if all(NUMBER.fullmatch(row[i]) for row in body if len(row) == width)]
    for count, row in enumerate(rows[:-1]):
        words = {cell for cell in row if cell and not NUMBER.fullmatch(cell)}
        if len(row) != width:
            title = 2 * len(words) >= len(row) or len(row) < width - 1
        elif numeric:
            title = all(re.match(r"[^\W\d]|$", row[i]) and not _NO_VALUE.fullmatch(row[i]) for i in numeric)
        else:
            title = _are_twins(row, rows[count + 1])
        later = {cell for other in rows[count + 1 :] if len(other) == width for cell in other}
        if not (title and re.search(r"[^\W\d]", "".join(words))) or words & later:
            return count
    return len(rows) - 1


def _are_twins(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether the first two cells are one word with two endings, and that word is not in the row below."""
    stems, endings = zip(*((key_of(cell)[:-1], key_of(cell)[-1:]) for cell in row[:2]), strict=True)
    alike = len(set(stems)) == 1 and len(stems[0]) > 1 and set(endings) in _ENDINGS
    return alike and stems[0] not in key_of("".join(below))
