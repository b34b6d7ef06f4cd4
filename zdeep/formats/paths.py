"""Observed paths in a CSV file: episodes of states and actions, or trips on a graph."""

import re
import warnings
from collections.abc import Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.segments import Ints
from zdeep.formats.cells import Column, plain, read_labels, read_numbers
from zdeep.formats.delimited import ROW_NUMBERS, Sheet, read_sheet
from zdeep.formats.headers import Names, find_header, key_of, through_header
from zdeep.formats.rows import top
from zdeep.formats.sheet import unguard
from zdeep.formats.text import PathLike, counted, doubt, fault, read_lines, say_read

_IDS = [
    f"{word}{end}" for word in ("trip", "episode", "trajectory", "journey") for end in ("", "_id", "_no", "_number")
]
_STEP = ("seq", "sequence", "order", "position", "period", "t", "timestep", "step_no", "step_number", "stop_sequence")
_EPISODES = {
    "state": ("s", "obs", "observation"),
    "action": ("a", "choice", "decision"),
    "path": (*_IDS, "path_id"),
    "step": _STEP,
    "next_state": ("s'", "next_obs", "next_observation"),
}
_TRIP = {"trip": (*_IDS, "path_id", "route_id"), "step": _STEP, "destination": ("dest", "goal")}
_TRIP_FORMS: list[Names] = [  # the columns that say where a trip went
    {"link": ("link_id", "edge", "edge_id")},
    {"node": ("node_id", "vertex", "junction", "intersection", "stop", "station", "state")},
    {"nodes": ("node_sequence",)},  # beside it, from and to are the ends of the whole trip
    {"from": ("source", "u", "from_node", "from_node_id"), "to": ("target", "v", "to_node", "to_node_id")},
    {"nodes": ("route", "path")},
    {"links": ("edges", "link_ids", "link_sequence")},
]
_WHOLE = {"nodes", "links"}  # the columns that have a trip in each cell
_MOST_WORDS = 8  # of a label
_NO_ID = re.compile(r"#?n/?a|nan|null|none|[+-]?inf|#[a-z/0]+[!?]", re.IGNORECASE)
_CLOCK = re.compile(r"time|date|month|year|day|week")
_WEIGHTS = ("count", "weight", "frequency", "freq", "trips", "n")


class Path(NamedTuple):
    name: str
    states: Any  # as many as the actions, or one more; on a graph, the nodes
    actions: Any  # on a graph, the keys of a multigraph's edges, or none
    destination: Any = None  # on a graph
    lines: Sequence[int] = ()  # of each step, in a file

    def place(self, time: int) -> str:
        """Where a step is, for a message."""
        return f"{self.name}, step {time}" + (f" (line {self.lines[time]})" if len(self.lines) else "")


def as_numbers(text: str) -> list[float]:
    """A state that is written in one cell, as in "0 2 1" or "[0, 2, 1]"."""
    return [float(word) for word in re.findall(r"[^\s,;|()\[\]]+", text)]


def read_episodes(path: PathLike) -> list[Path]:
    """One row for each step, with the columns path, state and action. A last row may leave its action empty."""
    sheet = _sheet(path, read_lines(path), _EPISODES, 1, ("path", "action"))
    states, actions = _labels(sheet.columns["state"]), _texts(sheet.columns["action"])
    lines, after = sheet.columns["state"].lines, sheet.columns.get("next_state")
    landed, paths = None if after is None else _texts(after), []
    for name, rows in _groups(path, sheet, "path"):
        acted = rows if actions[rows[-1]] or len(rows) == 1 else rows[:-1]
        if idle := [row for row in acted if not actions[row]]:
            raise fault(path, lines[idle[0]], "the action is empty; only the last state of a path may have none")
        visited = list(states[rows])
        if landed is not None:
            _check_joined(path, lines[rows], states[rows], landed[rows])
            visited += [landed[rows[-1]]] if len(acted) == len(rows) and landed[rows[-1]] else []
        paths.append(Path(name, visited, list(actions[acted]), lines=lines[acted].tolist()))
    say_read(
        path, f"{counted(len(paths), 'path')}, {counted(sum(len(p.actions) for p in paths), 'step')}", sheet.describe()
    )
    return paths


def read_trips(path: PathLike, graph: Any) -> list[Path]:
    """One row for each node or link of a trip, or one for each trip with all its nodes or links in a cell."""
    sheet = _trip_sheet(path, read_lines(path))
    columns, lines = sheet.columns, next(iter(sheet.columns.values())).lines
    cells = {name: _labels(column) for name, column in columns.items() if name not in _TRIP}
    goals = _texts(columns["destination"]) if "destination" in columns else np.full(len(lines), "", object)
    links, known, trips = _links_by_id(graph), set(map(str, graph)), []
    for name, rows in _groups(path, sheet, "trip", each_row=bool(_WHOLE & set(cells))):
        keys: list[Any] = []
        if "link" in cells:
            nodes, keys = _along(path, links, cells["link"][rows], lines[rows])
        elif "links" in cells:
            ids = _split_route(cells["links"][rows[0]], links)
            nodes, keys = _along(path, links, ids, lines[rows].repeat(len(ids)))
        elif "from" in cells:
            _check_joined(path, lines[rows], cells["from"][rows], cells["to"][rows])
            nodes = [cells["from"][rows[0]], *cells["to"][rows]]
        else:
            nodes = list(cells["node"][rows]) if "node" in cells else _split_route(cells["nodes"][rows[0]], known)
        if len(named := set(goals[rows]) - {""}) > 1:
            raise InputError(f"{name} has more than one destination: {', '.join(map(repr, sorted(named)))}")
        at = np.resize(lines[rows], len(nodes)).tolist()
        trips.append(Path(name, nodes, keys, named.pop() if named else nodes[-1], at))
    steps = sum(len(trip.states) - 1 for trip in trips)
    say_read(path, f"{counted(len(trips), 'trip')}, {counted(steps, 'step')}", sheet.describe())
    return trips


def _trip_sheet(path: PathLike, lines: list[str]) -> Sheet:
    lines = _with_two_columns(lines)
    head = through_header(lines, [{**form, **_TRIP} for form in _TRIP_FORMS])
    for form in _TRIP_FORMS:
        try:
            find_header(path, head, form, list(form), optional=False)
        except InputError as error:
            if re.search("there is no header|the header lacks", str(error)):
                continue
            raise
        if _WHOLE & set(form):
            return _sheet(path, lines, {**form, **_TRIP}, len(form), ())
        return _sheet(path, lines, {**form, **_TRIP, "trip": (*_TRIP["trip"], "path", "route")}, len(form), ("trip",))
    raise InputError(
        f"{path} needs a header that names its columns: trip and node; trip and link; trip, from and to; "
        "or nodes or links, with a whole trip in each cell"
    )


def _with_two_columns(lines: list[str]) -> list[str]:
    """A header is known by its delimiter, so a file with the one column "nodes" gets an empty second."""
    alone = any(line.strip(' "').lower() in ("nodes", "links", "route", "path") for line in top(lines))
    return [f"{line}\t" for line in lines] if alone else lines


def _sheet(path: PathLike, lines: list[str], names: Names, required: int, needed: Sequence[str]) -> Sheet:
    """Columns that are `needed` may have any heading, if there are just as many others, in that order."""
    sheet = read_sheet(path, lines, names, required, need_header=True)
    if missing := [name for name in needed if name not in sheet.columns]:
        others = list(sheet.unused)
        if len(others) > len(missing):
            others = [heading for heading in others if key_of(heading) == "id" or key_of(heading) not in ROW_NUMBERS]
        if len(others) != len(missing):
            raise InputError(f"{path} needs a column named {missing[0]!r}")
        for name, heading in zip(missing, others, strict=True):
            doubt(path, None, f"the column {heading!r} is read as {name!r}; name the right one so if it is not that")
        with warnings.catch_warnings(action="ignore"):  # the first reading gave them
            renamed = {name: (heading,) for name, heading in zip(missing, others, strict=True)}
            sheet = read_sheet(path, lines, {**names, **renamed}, required, need_header=True)
    for heading in sheet.unused:
        if key_of(heading) in _WEIGHTS:
            doubt(
                path,
                None,
                f"the column {heading!r} is ignored, and each path counts once; repeat those seen more often",
            )
    return sheet


def _texts(column: Column) -> np.ndarray:
    return np.array([unguard(text) for text in column.texts], object)[column.codes]


def _labels(column: Column) -> np.ndarray:
    """None may be empty."""
    labels, (codes,) = read_labels(column)
    return np.array(labels, object)[codes]


def _groups(path: PathLike, sheet: Sheet, what: str, each_row: bool = False) -> list[tuple[str, Ints]]:
    """Each path's name and rows, in order of its first row. Rows are in order of step, or else of the file."""
    lines = next(iter(sheet.columns.values())).lines
    labels = _labels(sheet.columns[what]) if what in sheet.columns else np.arange(len(lines))
    if each_row:
        return [(f"{path}, {what} {label!r}", np.array([row])) for row, label in enumerate(labels.tolist())]
    _check_ids(sheet.columns[what])
    if "step" not in sheet.columns:
        _say_backwards(path, sheet, labels)
    step = read_numbers([sheet.columns["step"]], sheet.delimiter)[0] if "step" in sheet.columns else lines
    members: dict[Any, list[int]] = {}
    for row, label in enumerate(labels.tolist()):
        members.setdefault(label, []).append(row)
    groups = []
    for label, own in members.items():
        rows = np.array(own)[np.argsort(step[own], kind="stable")]
        if len(twice := rows[1:][np.diff(step[rows]) == 0]):
            raise fault(
                path, lines[twice[0]], f"{what} {label!r} has {sheet.headings['step']} {step[twice[0]]:g} twice"
            )
        groups.append((f"{path}, {what} {label!r}", rows))
    return groups


def _check_ids(column: Column) -> None:
    """A damaged id would part a row from its path, or join the rows of several."""
    for code, text in enumerate(column.texts):
        if _NO_ID.fullmatch(text):
            raise column.refuse(code, "but needs a name or a number")
    worded = np.array([not re.fullmatch(r"-?[0-9]+", plain(unguard(text))) for text in column.texts])
    if 0 < worded[column.codes].mean() < 0.5:
        row = worded[column.codes].argmax()
        odd = column.texts[column.codes[row]]
        doubt(column.path, column.lines[row], f"{odd!r} is read as a {column.name} of its own; most others are numbers")


def _say_backwards(path: PathLike, sheet: Sheet, labels: np.ndarray) -> None:
    """On two-way roads, trips that are listed newest row first would pass for trips the other way."""
    for heading, cells in sheet.unused.items():
        times = [[float(part) for part in re.findall(r"\d+(?:\.\d+)?", cell)] for cell in cells[: len(labels)]]
        falls = [times[row] < times[row - 1] for row in range(1, len(times)) if labels[row] == labels[row - 1]]
        if _CLOCK.search(key_of(heading)) and len(falls) > 1 and all(falls):
            doubt(path, None, f"{heading!r} falls along each path, but rows are read from the top; add a column step")


def _check_joined(path: PathLike, lines: Ints, begins: np.ndarray, ends: np.ndarray) -> None:
    for line, end, begin in zip(lines[1:], ends, begins[1:], strict=False):
        if plain(end) != plain(begin):
            raise fault(path, line, f"this step begins at {begin!r}, but the one before it ended at {end!r}")


def _split_route(text: str, known: Container[str]) -> list[str]:
    """By the separator that gives only `known` labels, or failing that most of them."""
    readings = [
        [word.strip().strip("'\"") for word in re.split(separator, text.strip("[]() "))]
        for separator in (r"-+>|=>|>|→", ";", ",", r"\|", r"\s+", "-", "/")
    ]
    readings.append(_rejoined(text.split(), known))
    return max(
        readings, key=lambda words: (np.mean([plain(word) in known or word in known for word in words]), len(words))
    )


def _rejoined(words: list[str], known: Container[str]) -> list[str]:
    """Words that together are a `known` label, such as High St, become one again."""
    labels, begin = [], 0
    while begin < len(words):
        ends = range(min(len(words), begin + _MOST_WORDS), begin, -1)
        end = next((end for end in ends if " ".join(words[begin:end]) in known), begin + 1)
        labels.append(" ".join(words[begin:end]))
        begin = end
    return labels


def _links_by_id(graph: Any) -> dict[str, list[tuple[Any, ...]]]:
    """The edges that have each `id`. A two-way road has two."""
    found: dict[str, list[tuple[Any, ...]]] = {}
    for *edge, attributes in graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True):
        if "id" in attributes:
            ways = [tuple(edge)] if graph.is_directed() else [tuple(edge), (edge[1], edge[0], *edge[2:])]
            found.setdefault(plain(str(attributes["id"])), []).extend(dict.fromkeys(ways))
    return found


def _along(
    path: PathLike, links: dict[str, list[tuple[Any, ...]]], ids: Iterable[str], lines: Ints
) -> tuple[list[Any], list[Any]]:
    """The nodes of a trip over these links, and the keys of its edges."""
    walks: list[list[tuple[Any, ...]]] = [[]]  # one for each way in which the first link can be taken
    for link, line in zip(ids, lines, strict=True):
        if not (ways := links.get(plain(link))):
            hint = "" if links else "; the edges need an id, which a file gives in a column named link or id"
            raise fault(path, line, f"the graph has no link {link!r}{hint}")
        walks = [[*walk, edge] for walk in walks for edge in ways if not walk or walk[-1][1] == edge[0]]
        if not walks:
            raise fault(path, line, f"the link {link!r} does not begin where the one before it ends")
    if len(walks) > 1:
        raise fault(
            path, lines[0], "these links can be taken either way, so the trip's direction is unknown; give its nodes"
        )
    return [walks[0][0][0], *(edge[1] for edge in walks[0])], [key for edge in walks[0] for key in edge[2:]]
