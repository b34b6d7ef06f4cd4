"""Features in CSV files: of a graph's edges, of its turns, and of a table's transitions."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx
import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.graphs import Edges
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints
from zdeep.formats import edge_list, table
from zdeep.formats.cells import TRUTH, Column, plain, read_labels, read_numbers
from zdeep.formats.delimited import Sheet, read_sheet
from zdeep.formats.direction import needing_a_reverse
from zdeep.formats.headers import Names, key_of
from zdeep.formats.text import PathLike, counted, fault, read_lines, say_read
from zdeep.formats.twins import say_twins

__all__ = ["read_network"]

BUILT_IN = ("links", "u_turns")  # features that a graph has without an attribute
_EDGES = {name: others for name, others in edge_list.NAMES.items() if name != "weight"}
_EDGES |= {"id": ("link", "link_id", "edge", "edge_id")}
_TURNS = {"from": ("source", "from_node"), "via": ("at", "node", "through"), "to": ("target", "to_node")}


def read_network(path: PathLike, features: Sequence[str], directed: bool | None = None) -> networkx.DiGraph:
    """An edge list with a header, as a directed NetworkX graph whose nodes are the file's labels, as text.

    Args:
        path: The file. A column named link or id gives each edge its attribute `id`.
        features: The columns that become attributes. They hold numbers, or yes and no. "links" and "u_turns" need none.
        directed: Whether every edge goes one way; by default what the file says. A two-way edge becomes two.

    Returns:
        A `DiGraph`, or a `MultiDiGraph` if some edges are parallel.

    Raises:
        InputError: If the file cannot be read, or lacks a feature's column.
    """
    if isinstance(features, str):
        raise InputError(f"features must be a list of columns, such as [{features!r}]")
    lines = read_lines(path)
    features = [name for name in features if name not in BUILT_IN]
    sheet = _with_features(path, lines, _EDGES, 2, features)
    values = _values(sheet, features)
    labels, (source, target) = read_labels(sheet.columns["source"], sheet.columns["target"])
    say_twins(path, "node", labels)
    filled = {name: column for name, column in sheet.columns.items() if any(column.texts)}  # a blank one says nothing
    edges = Edges(labels, source, target, np.zeros(len(source)))
    listed = edge_list.with_direction(path, lines, replace(sheet, columns=filled), edges, directed)
    two_way, direction = needing_a_reverse(path, listed, directed)
    say_read(path, f"{counted(len(labels), 'node')}, {counted(len(source), 'edge')}, {direction}", listed.described)

    columns: dict[str, Sequence[Any]] = {name: column.tolist() for name, column in values.items()}
    if ids := filled.get("id"):
        columns["id"] = [plain(ids.texts[code]) for code in ids.codes]
    graph = networkx.MultiDiGraph()
    graph.add_nodes_from(labels)
    for row, (tail, head) in enumerate(zip(listed.edges.source, listed.edges.target, strict=True)):
        attributes = {name: column[row] for name, column in columns.items()}
        ways = [(tail, head), (head, tail)] if two_way[row] and tail != head else [(tail, head)]
        graph.add_edges_from((labels[u], labels[v], attributes) for u, v in ways)
    simple = networkx.DiGraph(graph)
    return simple if simple.number_of_edges() == graph.number_of_edges() else graph


@dataclass(frozen=True, eq=False)
class Turns:
    path: PathLike
    lines: Ints
    rows: dict[tuple[str, ...], int]  # of each turn
    features: dict[str, Floats]

    def on(self, graph: Any) -> dict[str, Callable[[Any, Any, Any], float]]:
        """Each feature as a function of a turn's nodes. It is 0 at a turn that is not listed."""
        for (a, b, c), row in self.rows.items():
            if not (graph.has_edge(a, b) and graph.has_edge(b, c)):
                raise fault(self.path, self.lines[row], f"the graph has no turn from {a!r} through {b!r} to {c!r}")
        return {name: partial(self._value, column) for name, column in self.features.items()}

    def _value(self, column: Floats, *turn: str) -> float:
        return column[self.rows[turn]] if turn in self.rows else 0.0


def read_turns(path: PathLike, features: Sequence[str]) -> Turns:
    """The columns from, via and to, and those of the `features` that the file has."""
    lines = read_lines(path)
    with warnings.catch_warnings(action="ignore"):  # the second reading gives them
        headings = set(map(key_of, read_sheet(path, lines, _TURNS, 3, need_header=True).unused))
    if not (own := [name for name in features if key_of(name) in headings]):
        raise InputError(f"{path} has none of the features {', '.join(features)} as a column")
    sheet = _with_features(path, lines, _TURNS, 3, own)
    labels, nodes = read_labels(*(sheet.columns[name] for name in _TURNS))
    turns = Turns(path, sheet.columns["via"].lines, {}, _values(sheet, own))
    for row, turn in enumerate(zip(*nodes, strict=True)):
        if turns.rows.setdefault(tuple(labels[node] for node in turn), row) != row:
            raise fault(path, turns.lines[row], "this turn is listed twice")
    say_read(path, counted(len(turns.rows), "turn"), sheet.describe())
    return turns


def read_table_with(path: PathLike, features: Sequence[str]) -> tuple[TabularMDP, dict[str, Floats]]:
    """A table, and further columns of it, each as its mean [S, A] over a choice's transitions.

    The table needs no column of rewards. If that is one of the `features`, it is no fixed reward as well.
    """
    if Path(path).suffix.lower() == ".npz":
        raise InputError(f"features are read from the columns of a CSV file; for {path}, call zdeep.fit_rewards")
    _refuse_as_features(path, ["prob", "done"], features)
    sheet = table.with_ending(path, partial(_with_features, path, read_lines(path), required=3, features=features))
    values = _values(sheet, features)
    columns = {name: column for name, column in sheet.columns.items() if name != "reward" or name not in features}
    mdp = table.table_of(path, replace(sheet, columns=columns), None, np.any(list(values.values()), axis=0))
    state, action = read_labels(columns["state"], columns["next_state"])[1][0], read_labels(columns["action"])[1][0]
    prob = read_numbers([columns["prob"]], sheet.delimiter)[0] if "prob" in columns else np.ones(len(state))
    choice, shape = state * mdp.n_actions + action, (mdp.n_states, mdp.n_actions)
    total = np.bincount(choice, prob, np.prod(shape)).clip(min=1e-300)
    means = {name: np.bincount(choice, prob * own, len(total)) / total for name, own in values.items()}
    return mdp, {name: mean.reshape(shape) for name, mean in means.items()}


def _with_features(path: PathLike, lines: Sequence[str], names: Names, required: int, features: Sequence[str]) -> Sheet:
    """A feature's heading means the feature, even if it is another name for one of the other columns."""
    _refuse_as_features(path, list(names)[:required], features)
    taken = set(map(key_of, features))
    others = {
        name: [other for other in names[name] if key_of(other) not in taken]
        for name in names
        if key_of(name) not in taken
    }
    sheet = read_sheet(path, lines, others | dict.fromkeys(features, ()), required, need_header=True)
    if missing := [name for name in features if name not in sheet.columns]:
        spare = ", ".join(map(repr, sheet.unused)) or "none"
        raise InputError(f"{path} has no column {missing[0]!r}; those that are not used are {spare}")
    return sheet


def _refuse_as_features(path: PathLike, columns: Sequence[str], features: Sequence[str]) -> None:
    if clash := [name for name in columns if key_of(name) in map(key_of, features)]:
        raise InputError(f"the column {clash[0]!r} of {path} cannot be a feature")


def _values(sheet: Sheet, features: Sequence[str]) -> dict[str, Floats]:
    numeric = [name for name in features if not _is_flags(sheet.columns[name])]
    numbers = dict(zip(numeric, read_numbers([sheet.columns[name] for name in numeric], sheet.delimiter), strict=True))
    numbers |= {name: sheet.columns[name].flags().astype(np.float64) for name in features if name not in numeric}
    return {name: numbers[name] for name in features}


def _is_flags(column: Column) -> bool:
    """Whether it is written in words, such as yes and no. Among numbers, an empty cell is no 0."""
    return all(text.lower() in TRUTH for text in column.texts) and any(text.isalpha() for text in column.texts)
