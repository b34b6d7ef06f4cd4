"""A graph from a file, as walks to a goal."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from zdeep.core import limits
from zdeep.core.errors import InputError
from zdeep.core.graphs import walks_to
from zdeep.core.mdp import TabularMDP
from zdeep.formats.cells import find_label
from zdeep.formats.direction import oriented
from zdeep.formats.graph_formats import reader_for
from zdeep.formats.text import PathLike, counted, doubt, lines_of, read_bytes, say_read
from zdeep.formats.twins import say_twins

__all__ = ["read_graph"]

_TWO_CELLS = re.compile(rb"^[ \t]*([^\s,;|#%<]+)[ \t,;|]+([^\s,;|]+)", re.MULTILINE)
_CHUNK = 2**22  # bytes


def read_graph(path: PathLike, goal: Any, start: int | str | None = None, directed: bool | None = None) -> TabularMDP:
    """Walks to a goal. Action k takes a node's k-th edge, and pays minus its weight (default 1).

    Args:
        path: An edge list, or a Matrix Market, DIMACS, GraphML or TNTP file.
        goal: One node's label, or a list of them.
        start: A label; by default the first node listed that is not a goal and can reach one.
        directed: Whether every edge goes one way; by default what the file says.

    Returns:
        The problem, whose states have the nodes' labels.

    Raises:
        InputError: If the file cannot be read, or a goal or the start is not in it.
    """
    goals = list(goal) if isinstance(goal, Iterable) and not isinstance(goal, str) else [goal]
    if goal is None or not goals:
        raise InputError(f"the graph in {path} needs a goal: the label of one node, or a list of them")
    lines = lines_of(_with_few_enough_nodes(path), path)
    listed = reader_for(path, lines, directed)(path, lines)
    labels = listed.edges.labels
    say_twins(path, "node", labels)
    if negative := int((listed.edges.weight < 0).sum()):
        doubt(path, None, f"{counted(negative, 'edge')} of negative weight will pay a reward, since a weight is a cost")
    edges, direction = oriented(path, listed, directed)
    say_read(
        path,
        f"{counted(len(labels), 'node')}, {counted(len(listed.edges.source), 'edge')}, {direction}",
        listed.described,
    )
    ends = [find_label(labels, label, "goal", path) for label in goals]
    first = None if start is None else find_label(labels, start, "start", path)
    if listed.zones:
        kept = (edges.target >= listed.zones) | np.isin(edges.target, ends)
        edges = edges._replace(source=edges.source[kept], target=edges.target[kept], weight=edges.weight[kept])
    return TabularMDP(**walks_to(edges, ends, first, str(path)))


def _with_few_enough_nodes(path: PathLike) -> bytes:
    """The file's bytes. If it has lines enough to pass the limit, its labels are first counted by their hashes."""
    raw = read_bytes(path)
    if 2 * (raw.count(b"\n") + 1) > limits.MAX_STATES:
        hashes, begin = [], raw.find(b"\n") + 1  # past a header
        while begin < len(raw):
            end = raw.find(b"\n", begin + _CHUNK) + 1 or len(raw)
            cells = (hash(cell) for pair in _TWO_CELLS.findall(raw, begin, end) for cell in pair)
            hashes.append(np.fromiter(cells, np.int64))
            begin = end
        found = np.sort(np.concatenate([np.zeros(0, np.int64), *hashes]))
        limits.check_states(int(np.count_nonzero(np.diff(found))) + 1, str(path))
    return raw
