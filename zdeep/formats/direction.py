"""Which edges of a file can also be taken backwards."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zdeep.core.graphs import Edges
from zdeep.core.segments import Bools, Ints, pointers
from zdeep.formats.rows import COMMENTS, top
from zdeep.formats.text import PathLike, doubt


@dataclass(frozen=True, eq=False)
class Listed:
    """Edges as a file lists them."""

    edges: Edges
    one_way: bool | Bools | None  # of all, of each, or None if the file does not say
    why: str  # where it says so
    described: str
    once: bool = False  # the format lists an undirected edge only once, so one that comes again is a parallel edge
    hint: str | None = None  # a heading that suggests a direction, as "from" does
    zones: int = 0  # so many of the first nodes may begin or end a path, but not lie on it


def konect_kind(lines: Sequence[str]) -> str | None:
    """What KONECT's first comment says: "asym" for directed, "sym" for undirected, or "bip" for bipartite."""
    found = re.search(r"^[^\w\n]*%[ \t]*(a?sym|bip)\b", "\n".join(top(lines)), re.IGNORECASE | re.MULTILINE)
    return found[1].lower() if found else None


def by_comments(path: PathLike, lines: Sequence[str]) -> bool | None:
    """SNAP's "FromNodeId ToNodeId" means directed, unless they say otherwise."""
    comments = "\n".join(line for line in top(lines) if line.lstrip(' "').startswith(COMMENTS)).lower()
    konect = konect_kind(lines)
    if konect in ("sym", "bip") or re.search(r"\b(un|non-?|not (a )?)directed\b|\bdirected\W*(false|no|0)\b", comments):
        return False
    if konect == "asym" or re.search(r"\bdirected\b|\bfromnodeid\b|\bdigraph\b", comments):
        return True
    if found := re.search(r"\b(one.?way|arcs)\b", comments):
        doubt(path, None, f"a comment says {found[0]!r}; if every edge goes one way, set env.directed=true")
    return None


def oriented(path: PathLike, listed: Listed, directed: bool | None) -> tuple[Edges, str]:
    """All the edges that can be taken, and their direction in words."""
    two_way, words = needing_a_reverse(path, listed, directed)
    return listed.edges.and_back(two_way), words


def needing_a_reverse(path: PathLike, listed: Listed, directed: bool | None) -> tuple[Bools, str]:
    """The two-way edges whose reverse is not listed, and the direction of all in words."""
    edges, (one_way, why) = listed.edges, (listed.one_way, listed.why) if directed is None else (directed, "as asked")
    if one_way is None:
        one_way, why = _by_rows(path, edges, listed.hint), "the file does not say"
    if np.all(one_way):
        return np.zeros(len(edges.source), bool), f"directed ({why})"
    two_way = np.broadcast_to(np.logical_not(one_way), len(edges.source))
    if not (listed.once and listed.one_way is False):
        two_way = two_way & _lack_a_reverse(
            path, edges, two_way, same_price=directed is False or listed.one_way is False
        )
    kind = f"{np.sum(one_way):,} of them one-way" if np.any(one_way) else "undirected"
    return two_way, f"{kind} ({why})"


def _by_rows(path: PathLike, edges: Edges, hint: str | None) -> bool:
    """A list that has most pairs of nodes both ways is one of arcs, and the other pairs are one-way."""
    n, proper = len(edges.labels), edges.source != edges.target
    arcs = np.unique(edges.source[proper].astype(np.int64) * n + edges.target[proper])
    alone = arcs[~np.isin(arcs % n * n + arcs // n, arcs)]
    both = (len(arcs) - len(alone)) // 2
    directed = both > 0 and both >= len(alone)
    if both and len(alone):
        example = " to ".join(repr(edges.labels[node]) for node in divmod(alone[0], n))
        counts = f"{both:,} pairs of nodes are listed both ways and {len(alone):,} one way, such as {example}"
        reading = "directed; set env.directed=false" if directed else "undirected; set env.directed=true"
        doubt(path, None, f"{counts}. The file does not say, and is read as {reading} if that is wrong")
    elif hint and len(alone):
        advice = "set env.directed=true if each goes one way, or false if not"
        doubt(path, None, f"the heading {hint!r} suggests a direction, but every edge is read as two-way; {advice}")
    return directed


def _lack_a_reverse(path: PathLike, edges: Edges, rows: Bools, same_price: bool) -> Bools:
    """Of the `rows`. Weights that differ by round-off are equal. Unless `same_price`, each way may have its own."""
    lacking = _unmatched(edges, rows, edges.weight.astype(np.float32) + 0.0)
    at_any_price = _unmatched(edges, lacking, np.zeros(len(rows)))
    if same_price and len(unequal := np.flatnonzero(lacking & ~at_any_price)):
        ends = " and ".join(repr(edges.labels[nodes[unequal[0]]]) for nodes in (edges.source, edges.target))
        doubt(
            path,
            None,
            f"{ends} are listed both ways with different weights; in an undirected graph those are two edges",
        )
    return lacking if same_price else at_any_price


def _unmatched(edges: Edges, rows: Bools, weight: np.ndarray) -> Bools:
    """Pairs each edge off with one listed the other way. An edge repeated in one direction is a parallel edge."""
    ends = edges.source[rows].astype(np.int64), edges.target[rows].astype(np.int64)
    pair = np.unique(np.minimum(*ends) * len(edges.labels) + np.maximum(*ends), return_inverse=True)[1]
    price = np.unique(weight[rows], return_inverse=True)[1]
    kind = 2 * np.unique(pair * len(pair) + price, return_inverse=True)[1] + (ends[0] > ends[1])
    counts = np.bincount(kind, minlength=2 * len(kind))
    unmatched = np.zeros(len(rows), bool)
    unmatched[rows] = _repeats(kind, counts) >= counts[kind ^ 1]
    return unmatched


def _repeats(kind: Ints, counts: Ints) -> Ints:
    """How many earlier entries are of the same kind."""
    order, repeat = np.argsort(kind, kind="stable"), np.empty(len(kind), np.int64)
    repeat[order] = np.arange(len(order)) - pointers(counts)[kind[order]]
    return repeat
