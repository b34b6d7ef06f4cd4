"""A graph as one edge a line."""

import ast
import re
from collections.abc import Sequence
from itertools import islice

import numpy as np

from zdeep.core.graphs import WEIGHT_NAMES, Edges
from zdeep.core.segments import Bools
from zdeep.formats.cells import NUMBER, read_labels, read_numbers
from zdeep.formats.delimited import ROW_NUMBERS, Sheet, read_sheet
from zdeep.formats.direction import ONE_WAY_NAMES, TWO_WAY_NAMES, Listed, by_comments, by_kind
from zdeep.formats.headers import key_of
from zdeep.formats.rows import content
from zdeep.formats.text import PathLike, doubt, fault

_PLAIN_SOURCE = ("from", "src", "from_node", "from_node_id", "node1", "origin")
_BY_NAME = ("oneway", "twoway", "direction")
_NAMES = {
    "source": (*_PLAIN_SOURCE, "u", "tail", "start", "parent"),
    "target": ("to", "dst", "dest", "to_node", "to_node_id", "node2", "destination", "v", "head", "end", "child"),
    "weight": ("w", *WEIGHT_NAMES[1:]),
    "oneway": ONE_WAY_NAMES[1:],
    "twoway": TWO_WAY_NAMES[1:],
    "direction": ("type", "edge_type"),
}
_ATTRIBUTES = re.compile(r"[\s,;](\{(?:'.*)?\})\s*$")  # as NetworkX writes them
SURE_COUNT = 10  # edges, from which a first line that counts them and the nodes is no coincidence


def read_edge_list(path: PathLike, lines: list[str]) -> Listed:
    lines = [_with_weight(path, n, line) if "{" in line else line for n, line in enumerate(lines, 1)]
    _drop_size_line(path, lines)
    sheet = _sheet(path, lines)
    labels, (source, target) = read_labels(sheet.columns["source"], sheet.columns["target"])
    weight = np.ones(len(source))
    if "weight" in sheet.columns:
        (weight,) = read_numbers([sheet.columns["weight"]], sheet.delimiter)
    elif unused := [heading for heading in sheet.unused if key_of(heading) not in ROW_NUMBERS]:
        doubt(path, None, f"every edge costs 1, and {unused[0]!r} is ignored; name a column 'weight' to use it")
    if not sheet.headings and len(source) > 2 and "weight" not in sheet.columns:
        _say_lone_first_edge(path, sheet, labels, source, target)
    one_way, why = _by_columns(sheet) or (by_comments(lines), "its comments say so")
    return Listed(Edges(labels, source, target, weight), one_way, why, sheet.describe())


def _sheet(path: PathLike, lines: list[str]) -> Sheet:
    """Beside "u" and "v", a third column is the weight whatever its heading. Beside "source" it must be named so."""
    sheet = read_sheet(path, lines, _NAMES, 2, need_header=False, by_name=_BY_NAME)
    plainly_named = key_of(sheet.headings.get("source", "")) in map(key_of, ("source", *_PLAIN_SOURCE))
    if plainly_named or len(sheet.columns) > 2 or len(sheet.unused) != 1 or key_of(sheet.unused[0]) in ROW_NUMBERS:
        return sheet
    doubt(path, None, f"the column {sheet.unused[0]!r} is read as the weight")
    return read_sheet(path, lines, _NAMES | {"weight": tuple(sheet.unused)}, 2, need_header=False, by_name=_BY_NAME)


def _with_weight(path: PathLike, number: int, line: str) -> str:
    if not (found := _ATTRIBUTES.search(line)) or next(content([line]), None) is None:
        return line
    try:
        attributes = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", found[1]))
        attributes = {str(name).lower(): value for name, value in attributes.items()}
    except (ValueError, SyntaxError, AttributeError, TypeError, RecursionError, MemoryError):
        raise fault(path, number, "the attributes in braces cannot be read") from None
    name = next((name for name in WEIGHT_NAMES if name in attributes), None)
    if name is None and (numeric := [key for key, value in attributes.items() if isinstance(value, int | float)]):
        doubt(path, None, f"the attribute {numeric[0]!r} is ignored; name it 'weight' to use it")
    return line[: found.start()] + ("" if name is None else f"{line[found.start()]}{attributes[name]}")


def _drop_size_line(path: PathLike, lines: list[str]) -> None:
    """A first line with the numbers of nodes and edges, as many programs write it."""
    first = list(islice(content(lines), 2))
    if len(first) < 2 or not re.fullmatch(r"\s*\d{1,12}([\s,;]+\d{1,12}){0,2}[\s,;]*", first[0][1]):
        return
    (number, line), n_edges = first[0], sum(1 for _ in content(lines)) - 1
    counts = [int(cell) for cell in re.findall(r"\d+", line)]
    if len(counts) > 1 and (counts[-1] != n_edges or counts[0] != counts[-2]):
        return
    nodes = {cell for n, row in content(lines) if n > number for cell in re.split(r"[\s,;]+", row.strip())[:2]}
    as_wide = len(counts) == len(re.findall(r"[^\s,;]+", first[1][1]))
    if counts[0] < len(nodes) and counts != [n_edges]:
        return
    if as_wide and (n_edges < SURE_COUNT or counts[0] > 2 * len(nodes)):
        doubt(path, number, f"{line.strip()!r} is read as an edge; put '# ' before it if it counts the nodes and edges")
    else:
        doubt(
            path,
            number,
            f"{line.strip()!r} was skipped as a count of the nodes or edges; if it is an edge, add a header",
        )
        lines[number - 1] = ""


def _say_lone_first_edge(
    path: PathLike, sheet: Sheet, labels: Sequence[str], source: np.ndarray, target: np.ndarray
) -> None:
    ends = [source[0], target[0]]
    if not (np.isin(ends, source[1:]).any() or np.isin(ends, target[1:]).any() or NUMBER.fullmatch(labels[ends[0]])):
        names = " and ".join(repr(labels[end]) for end in ends)
        doubt(
            path,
            sheet.columns["source"].lines[0],
            f"{names} are read as nodes, though no other edge has them; a header should read source, target",
        )


def _by_columns(sheet: Sheet) -> tuple[Bools, str] | None:
    columns = sheet.columns
    found = {
        "oneway": columns["oneway"].flags() if "oneway" in columns else None,
        "twoway": ~columns["twoway"].flags() if "twoway" in columns else None,
        "direction": by_kind(columns["direction"]) if "direction" in columns else None,
    }
    return next(
        ((flags, f"its column {sheet.headings[name]!r}") for name, flags in found.items() if flags is not None), None
    )
