"""The column of an edge list that says which way each edge goes."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from zdeep.core.segments import Ints
from zdeep.formats.cells import TRUTH, plain
from zdeep.formats.delimited import Sheet
from zdeep.formats.headers import key_of
from zdeep.formats.sheet import unguard
from zdeep.formats.text import PathLike, doubt

FORWARD, BOTH, BACKWARD = 1, 0, -1
NAMES = {
    "oneway": ("directed", "is_directed", "is_oneway"),
    "twoway": ("undirected", "bidirectional", "both_ways"),
    "direction": ("type", "edge_type"),
}
_IN_A_HEADING = {
    "twoway": "twoway|undirected|bidirect|bothway",
    "oneway": "oneway|(?<!re)directed",
    "direction": "direction",
}
_WORDS = dict.fromkeys(("directed", "oneway", "one-way", "one way", "forward", "->"), FORWARD)
_WORDS |= dict.fromkeys(("undirected", "mutual", "both", "twoway", "two-way", "two way", "bidirectional"), BOTH)
_WORDS |= {"<->": BOTH, "--": BOTH} | dict.fromkeys(("backward", "reverse", "reversed", "<-"), BACKWARD)
_GIS = {"ft": FORWARD, "tf": BACKWARD, "b": BOTH, "both": BOTH, "": BOTH}  # from-to and to-from
_VALUES = {
    "oneway": _WORDS | {text: FORWARD if true else BOTH for text, true in TRUTH.items()} | {"-1": BACKWARD},
    "twoway": _WORDS | {text: BOTH if true else FORWARD for text, true in TRUTH.items()},
    "direction": _WORDS,
}


def _ways(name: str, cells: Iterable[str]) -> list[int | None]:
    texts = [plain(unguard(cell)).lower() for cell in cells]
    known = _GIS if {"ft", "tf"} & set(texts) else _VALUES[name]
    return [known.get(text) for text in texts]


def by_columns(path: PathLike, sheet: Sheet) -> tuple[Ints, str] | None:
    """Each edge's way, and the column that says so. A `Type` may hold something else, such as kinds of road."""
    for name in (name for name in NAMES if name in sheet.columns):
        column, heading = sheet.columns[name], sheet.headings[name]
        ways = _ways(name, column.texts)
        if None not in ways:
            return np.array(ways)[column.codes], name
        if name != "direction":
            raise column.refuse(ways.index(None), "but must be true or false, yes or no, 1 or 0")
        if set(ways) != {None}:
            raise column.refuse(ways.index(None), "but must be Directed or Undirected, like the others")
        if key_of(heading) == name:
            _say_ignored(path, heading)
    return None


def under_another_name(path: PathLike, unused: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, ...]]:
    """A heading to read the direction from, such as "One-way street", or any above cells such as "two-way"."""
    for heading, cells in unused.items():
        hinted = next((name for name, words in _IN_A_HEADING.items() if re.search(words, key_of(heading))), None)
        name = hinted or "direction"
        if any(cells) and None not in _ways(name, cells):
            doubt(path, None, f"the column {heading!r} is read as {name!r}; rename it if it is not that")
            return {name: (heading,)}
        if hinted or any(key_of(cell) == "oneway" for cell in cells):
            _say_ignored(path, heading)
    return {}


def _say_ignored(path: PathLike, heading: str) -> None:
    cure = "name it 'oneway', and fill it with yes or no"
    doubt(path, None, f"the column {heading!r} is not understood as each edge's direction; if it is that, {cure}")
