"""A graph as one edge a line."""

import ast
import re
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from zdeep.core.graphs import WEIGHT_NAMES, Edges
from zdeep.core.segments import Floats
from zdeep.formats import direction_columns
from zdeep.formats.cells import NUMBER, read_labels, read_numbers
from zdeep.formats.delimited import ROW_NUMBERS, Sheet, read_sheet
from zdeep.formats.direction import Listed, by_comments, konect_kind
from zdeep.formats.headers import key_of
from zdeep.formats.rows import content
from zdeep.formats.text import PathLike, doubt, fault

_PLAIN_SOURCE = ("from", "src", "from_node", "from_node_id", "node1", "origin")
NAMES = {
    "source": (*_PLAIN_SOURCE, "u", "tail", "start", "parent"),
    "target": ("to", "dst", "dest", "to_node", "to_node_id", "node2", "destination", "v", "head", "end", "child"),
    "weight": ("w", *WEIGHT_NAMES[1:]),
    **direction_columns.NAMES,
}
_DIRECTIONAL = re.compile("source|from|src|origin|tail|start|parent")
_TIME = r"(?:\d{9,13}(?:\.\d*)?|\d\.\d+[eE]\+0*(?:9|12)|\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.+Z-]+)?)"  # Unix's or ISO's
_ATTRIBUTES = re.compile(r"[\s,;](\{(?:'.*)?\})\s*$")  # as NetworkX writes them
SURE_COUNT = 10  # edges, from which a first line that counts them and the nodes is no coincidence


def read_edge_list(path: PathLike, lines: list[str], directed: bool | None) -> Listed:
    """If the user has said whether it is `directed`, what the file says of that is not read."""
    lines = [_with_weight(path, n, line) if "{" in line else line for n, line in enumerate(lines, 1)]
    _drop_size_line(path, lines)
    _drop_times(path, lines)
    sheet = _sheet(path, lines)
    labels, (source, target) = read_labels(sheet.columns["source"], sheet.columns["target"])
    edges = Edges(labels, source, target, _weights(path, sheet))
    if not sheet.headings and len(source) > 2:
        _say_lone_first_edge(path, sheet, labels, source, target)
    return with_direction(path, lines, sheet, edges, directed)


def with_direction(path: PathLike, lines: list[str], sheet: Sheet, edges: Edges, directed: bool | None) -> Listed:
    """The edges of a sheet, with what its columns or the comments say of their direction."""
    found = direction_columns.by_columns(path, sheet) if directed is None else None
    if found is None:
        one_way = by_comments(path, lines) if directed is None else None
        heading = sheet.headings.get("source", "")
        hint = heading if _DIRECTIONAL.search(key_of(heading)) else None
        return Listed(edges, one_way, "its comments say so", sheet.describe(ignored=direction_columns.NAMES), hint=hint)
    ways, used = found
    backward, source, target = ways == direction_columns.BACKWARD, edges.source, edges.target
    edges = edges._replace(source=np.where(backward, target, source), target=np.where(backward, source, target))
    described = sheet.describe(ignored=direction_columns.NAMES.keys() - {used})
    return Listed(edges, ways != direction_columns.BOTH, f"its column {sheet.headings[used]!r}", described)


def _sheet(path: PathLike, lines: list[str]) -> Sheet:
    """Beside "u" and "v", a third column is the weight whatever its heading. Beside "source" it must be named so."""
    read = partial(read_sheet, path, lines, required=2, need_header=False, by_name=direction_columns.NAMES)
    names, sheet = NAMES, read(NAMES)
    has_flags = "oneway" in sheet.columns or "twoway" in sheet.columns
    if not has_flags and (renamed := direction_columns.under_another_name(path, sheet.unused)):
        names = NAMES | renamed
        sheet = read(names)
    plainly_named = key_of(sheet.headings.get("source", "")) in map(key_of, ("source", *_PLAIN_SOURCE))
    unused = tuple(sheet.unused)
    if plainly_named or len(sheet.columns) > 2 or len(unused) != 1 or key_of(unused[0]) in ROW_NUMBERS:
        return sheet
    doubt(path, None, f"the column {unused[0]!r} is read as the weight")
    return read(names | {"weight": unused})


def _weights(path: PathLike, sheet: Sheet) -> Floats:
    if "weight" in sheet.columns:
        if not sheet.headings and all(re.fullmatch(_TIME, text) for text in sheet.columns["weight"].texts):
            doubt(path, None, "the third column looks like a time, but is read as the weight; a header can name it")
        return read_numbers([sheet.columns["weight"]], sheet.delimiter)[0]
    if unused := [heading for heading in sheet.unused if key_of(heading) not in ROW_NUMBERS]:
        likeliest = max(unused, key=lambda heading: sum(bool(NUMBER.match(cell)) for cell in sheet.unused[heading]))
        doubt(path, None, f"every edge costs 1, and {likeliest!r} is ignored; name a column 'weight' to use it")
    return np.ones(len(sheet.columns["source"].codes))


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


def _drop_times(path: PathLike, lines: list[str]) -> None:
    """A fourth column without a heading is a time if the file is KONECT's, or if it looks like one."""
    konect = konect_kind(lines)
    if konect == "bip":
        doubt(path, None, "each side of this bipartite graph counts from 1, but equal numbers are read as one node")
    time = r"[-+\d.eE]+" if konect else _TIME
    timed = re.compile(rf"(\s*(?:[^\s,;]+[\s,;]+){{2}}[-+\d.eE]+)[\s,;]+{time}\s*")
    if not konect:
        if not all(timed.fullmatch(line) for _, line in content(lines)) or not any(content(lines)):
            return
        doubt(path, None, "the fourth column is taken for a time, and is not used; a header can name the columns")
    for number, line in content(lines):
        if found := timed.fullmatch(line):
            lines[number - 1] = found[1]


def _say_lone_first_edge(
    path: PathLike, sheet: Sheet, labels: Sequence[str], source: np.ndarray, target: np.ndarray
) -> None:
    ends = [source[0], target[0]]
    if not (np.isin(ends, source[1:]).any() or np.isin(ends, target[1:]).any() or NUMBER.fullmatch(labels[ends[0]])):
        names = " and ".join(repr(labels[end]) for end in ends)
        doubt(
            path,
            sheet.columns["source"].lines[0],
            f"{names} are read as nodes, though no other edge has them; "
            "a header should read source, target, and a title begin with '# '",
        )
