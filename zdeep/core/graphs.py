"""A graph with a goal as a decision problem: action k takes a node's k-th edge, and pays minus its weight."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from zdeep.core.errors import InputError
from zdeep.core.limits import check_states
from zdeep.core.segments import Floats, Ints, pointers
from zdeep.core.tables import Rows, pack

WEIGHT_NAMES = ("weight", "cost", "length", "distance")


class Edges(NamedTuple):
    """Each goes one way."""

    labels: Sequence[str]
    source: Ints
    target: Ints
    weight: Floats

    def and_back(self, rows: Any) -> "Edges":
        """With the reverse of these edges too. A loop is its own reverse."""
        rows = np.flatnonzero(rows & (self.source != self.target))
        ends = np.append(self.source, self.target[rows]), np.append(self.target, self.source[rows])
        return Edges(self.labels, *ends, np.append(self.weight, self.weight[rows]))


def walks_to(edges: Edges, goals: list[int], start: int | None, where: str) -> dict[str, Any]:
    """The fields of a TabularMDP. The start defaults to the first node listed that is no goal and can reach one."""
    (labels, source, target, weight), n = edges, len(edges.labels)
    backwards = sparse.csr_array((np.ones(len(source)), (target, source)), shape=(n, n))
    hops = dijkstra(backwards, indices=goals, unweighted=True, min_only=True)
    goal = ", ".join(repr(labels[goal]) for goal in goals[:5])
    if start is None:
        listed = np.column_stack([source, target]).ravel()
        if not len(candidates := listed[(hops[listed] > 0) & (hops[listed] < np.inf)]):
            raise InputError(f"no other node of {where} can reach the goal {goal}")
        start = int(candidates[0])
    elif hops[start] == np.inf:
        raise InputError(f"in {where} the start {labels[start]!r} cannot reach the goal {goal}")
    order = np.argsort(source, kind="stable")
    action = np.arange(len(order)) - pointers(np.bincount(source, minlength=n))[source[order]]
    rows = Rows.checked(source[order], action, target[order], 1.0, 0.0 - weight[order], labels, None)
    return pack(rows, goals, start, None, None, None)


def weight_name(graph: Any) -> str | None:
    """The first of the usual names that an edge of a NetworkX graph has."""
    names = {str(name).lower(): name for *_, attributes in graph.edges(data=True) for name in attributes}
    return next((names[name] for name in WEIGHT_NAMES if name in names), None)


def edges_of(graph: Any, weight: str | None) -> Edges:
    """Those of a NetworkX graph, as it lists them: an undirected edge once."""
    check_states(len(graph), "this graph")
    number, found = {node: i for i, node in enumerate(graph)}, []
    for u, v, attributes in graph.edges(data=True):
        if weight is not None and weight not in attributes:
            has = ", ".join(map(repr, attributes)) or "no attributes"
            raise InputError(f"the edge from {u!r} to {v!r} has no {weight!r}; it has {has}")
        try:
            cost = 1.0 if weight is None else float(attributes[weight])
        except (TypeError, ValueError):
            cost = np.nan
        if not np.isfinite(cost):
            raise InputError(
                f"the edge from {u!r} to {v!r} has {weight}={attributes[weight]!r:.40}, which is no finite number"
            )
        found.append((number[u], number[v], cost))
    source, target, costs = np.array(found).reshape(-1, 3).T
    return Edges([str(node) for node in graph], source.astype(np.int64), target.astype(np.int64), costs)


def from_networkx(graph: Any, goal: Any, weight: str | None, start: Any) -> dict[str, Any]:
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"expected a NetworkX graph, not a {type(graph).__name__}")
    goals = [goal] if goal in graph or not isinstance(goal, list | set | tuple) else list(goal)
    for what, nodes in (("goal", goals or [goal]), ("start", [] if start is None else [start])):
        if absent := [node for node in nodes if node not in graph]:
            raise InputError(f"the {what} {absent[0]!r} is not in the graph, whose nodes begin {list(graph)[:5]}")
    edges = edges_of(graph, weight_name(graph) if weight == "auto" else weight)
    number = {node: i for i, node in enumerate(graph)}
    edges = edges.and_back(not graph.is_directed())
    return walks_to(edges, [number[node] for node in goals], number.get(start), "the graph")
