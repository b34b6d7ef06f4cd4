"""Edge lists."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, pointers
from zdeep.formats.cells import find_label, read_labels, read_numbers
from zdeep.formats.delimited import COMMENTS, read_sheet
from zdeep.formats.text import PathLike, read_lines

__all__ = ["read_graph"]

_NAMES = {
    "source": ("from", "src", "from_node", "from_node_id", "node1", "origin"),
    "target": ("to", "dst", "dest", "to_node", "to_node_id", "node2", "destination"),
    "weight": ("w", "cost", "length", "distance"),
}
_NETWORKX = re.compile(r"\s\{(?:'weight': ([^,}]+))?\}\s*$")


def read_graph(path: PathLike, goal: Any, start: int | str | None = None, directed: bool | None = None) -> TabularMDP:
    """Walks to `goal`, one label or a list. Action k takes a node's k-th edge, and pays minus its weight (default 1).

    `directed` defaults to what a comment such as "# Directed graph" says, and otherwise to False. `start` defaults to
    the first node listed that is not a goal and can reach one.
    """
    goals = list(goal) if isinstance(goal, Iterable) and not isinstance(goal, str) else [goal]
    if goal is None or not goals:
        raise InputError(f"the graph in {path} needs a goal: the label of one node, or a list of them")
    lines = [_NETWORKX.sub(r" \1", line) if "{" in line else line for line in read_lines(path)]
    sheet = read_sheet(path, lines, _NAMES, 2, need_header=False)
    labels, (source, target) = read_labels(sheet.columns["source"], sheet.columns["target"])
    weight = np.ones(len(source))
    if "weight" in sheet.columns:
        (weight,) = read_numbers([sheet.columns["weight"]], sheet.delimiter)
    elif unused := [heading for heading in sheet.unused if heading]:
        message = f"{path}: every edge costs 1, and {unused[0]!r} is ignored; name that column 'weight' to use it"
        warnings.warn(message, ZDeepWarning, stacklevel=2)
    listed = np.column_stack([source, target]).ravel()
    if not (_says_directed(lines) if directed is None else directed):
        source, target, weight = _both_ways(source, target, weight)

    n, ends = len(labels), [find_label(labels, label, "goal", path) for label in goals]
    backwards = sparse.csr_array((np.ones(len(source)), (target, source)), shape=(n, n))
    hops = dijkstra(backwards, indices=ends, unweighted=True, min_only=True)
    if start is None:
        candidates = listed[(hops[listed] > 0) & (hops[listed] < np.inf)]
        if not len(candidates):
            raise InputError(f"no other node of {path} can reach the goal {goal!r}")
        first = int(candidates[0])
    elif hops[first := find_label(labels, start, "start", path)] == np.inf:
        raise InputError(f"in {path} the start {start!r} cannot reach the goal {goal!r}")

    order = np.argsort(source, kind="stable")
    action = np.arange(len(order)) - pointers(np.bincount(source, minlength=n))[source[order]]
    edges = (source[order], action, target[order], 1.0, 0.0 - weight[order])
    return TabularMDP.from_transitions(*edges, ends, start=first, state_labels=labels)


def _says_directed(lines: Sequence[str]) -> bool:
    """What the comments at the top say. SNAP's "FromNodeId ToNodeId" means directed, unless they say otherwise."""
    comments = "\n".join(line for line in lines[:100] if line.lstrip(' "').startswith(COMMENTS)).lower()
    if re.search(r"\b(un|non-?|not (a )?)directed\b|\bdirected\W*(false|no)\b", comments):
        return False
    return re.search(r"\bdirected\b|\bfromnodeid\b", comments) is not None


def _both_ways(source: Ints, target: Ints, weight: Floats) -> tuple[Ints, Ints, Floats]:
    """Add each edge's reverse, unless the file lists that too. An edge repeated in one direction is a parallel edge."""
    edges = np.column_stack([source, target, weight + 0.0])
    _, kind = np.unique(np.vstack([edges, edges[:, [1, 0, 2]]]), axis=0, return_inverse=True)
    forward, backward = kind.reshape(2, -1)
    counts, order = np.bincount(forward, minlength=kind.max() + 1), np.argsort(forward, kind="stable")
    repeat = np.empty(len(order), np.int64)
    repeat[order] = np.arange(len(order)) - pointers(counts)[forward[order]]
    lacking = repeat >= counts[backward]
    return np.append(source, target[lacking]), np.append(target, source[lacking]), np.append(weight, weight[lacking])
