"""Which format a graph is in, and the readers of Matrix Market, DIMACS and GraphML."""

import io
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy import sparse

from zdeep.core.errors import InputError
from zdeep.core.graphs import Edges, edges_of, weight_name
from zdeep.core.limits import check_states
from zdeep.formats import tntp
from zdeep.formats.cells import respelled
from zdeep.formats.direction import Listed
from zdeep.formats.edge_list import read_edge_list
from zdeep.formats.headers import key_of
from zdeep.formats.rows import content, top
from zdeep.formats.text import PathLike, doubt, fault

_NOT_READ = {  # each with how it begins or what it holds, and NetworkX's reader if it has one
    "GEXF": (r"<gexf", "read_gexf"),
    "OpenStreetMap XML": (r"<osm", None),
    "XML": (r"\A\s*<\?xml", None),
    "GML": (r"^\s*graph\s*\[", "read_gml"),
    "Pajek": (r"^\s*\*(vertices|arcs|edges)", "read_pajek"),
    "Graphviz DOT": (r"^\s*(strict\s+)?(di)?graph(\s+(\w+|\"[^\"]*\"))?\s*\{", "nx_pydot.read_dot"),
    "JSON": (r"\A\s*(\{\s*\"|\[\s*[\[{])", "node_link_graph"),
    "TNTP trips": (r"^<number of zones>", None),
    "TSPLIB": (r"^(node_coord_section|edge_weight_(type|section))", None),
    "LEDA": (r"^leda\.graph", "read_leda"),
    "UCINET DL": (r"\A\s*dl[\s,]+n\s*=", None),
    "SteinLib": (r"\A33d32945", None),
    "graph6": (r"\A>>(graph|sparse)6<<", "read_graph6"),
}
_BY_SUFFIX = {".adjlist": ("an adjacency list", "read_adjlist"), ".graph": ("METIS", None), ".metis": ("METIS", None)}
_BY_SUFFIX |= {".tgf": ("Trivial Graph Format", None), ".g6": ("graph6", "read_graph6"), ".sif": ("SIF", None)}


def reader_for(path: PathLike, lines: list[str], directed: bool | None) -> Callable[[PathLike, list[str]], Listed]:
    """By what the file holds, and failing that by its name."""
    uncommented = ["" if line.lstrip()[:2].lower() in ("c", "c ", "c\t") else line for line in lines]  # of DIMACS
    head = "\n".join(line[:500] for line in top(uncommented) if line.strip())
    if head.lstrip().startswith("<") and any("<graphml" in line for line in lines):
        return _graphml
    readers = {r"^\s*%+MatrixMarket": _matrix_market, "<graphml": _graphml, _DIMACS: _dimacs, tntp.MARK: tntp.read_tntp}
    for mark, reader in readers.items():
        if re.search(mark, head, re.IGNORECASE | re.MULTILINE):
            return reader
    known = [
        (name, way) for name, (mark, way) in _NOT_READ.items() if re.search(mark, head, re.IGNORECASE | re.MULTILINE)
    ]
    suffix = Path(path).suffix.lower()
    if suffix in _BY_SUFFIX and len({len(line.split()) for _, line in content(top(lines))}) > 1:
        known.append(_BY_SUFFIX[suffix])
    if known:
        name, way = known[0]
        cure = f"open it with networkx.{way}, and use" if way else "save it as one of those, or use"
        raise InputError(
            f"{path} is in a format that is not read: {name}. Edge lists, Matrix Market, DIMACS, GraphML and TNTP are; "
            f"{cure} TabularMDP.from_networkx"
        )
    return partial(read_edge_list, directed=directed)


def _numbered(n: int) -> list[str]:
    return [str(node) for node in range(1, n + 1)]


def _matrix_market(path: PathLike, lines: list[str]) -> Listed:
    from scipy.io import mminfo, mmread

    first = next(i for i, line in enumerate(lines) if "matrixmarket" in line.lower())
    body = [line.strip() for line in lines[first + 1 :] if line.strip()[:1] not in "%#"]
    banner = "%%MatrixMarket " + " ".join(lines[first].lower().split()[1:])
    _refuse_malformed(path, lines, first + 1, 2 if "pattern" in banner else 3 if "coordinate" in banner else 1)
    text = respelled("\n".join([banner, *body, ""])).encode()
    try:
        rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(text))
        if rows != columns or field == "complex" or symmetry not in ("general", "symmetric"):
            raise ValueError(
                f"it must be square, real, and general or symmetric, not {rows} x {columns}, {field} and {symmetry}"
            )
        check_states(rows, str(path))
        if entries > (1 if layout == "coordinate" else 2) * (len(body) - 1):
            raise ValueError(f"its size line promises {entries:,} entries, and {len(body) - 1:,} follow")
        matrix = sparse.coo_array(mmread(io.BytesIO(text), spmatrix=False))
        if not np.isfinite(matrix.data).all():
            raise ValueError("an entry is too large to be finite")
    except (ValueError, OverflowError) as error:
        cause = re.sub(r"^Line \d+: ", "", str(error))
        raise InputError(f"cannot read {path} as Matrix Market: {cause}") from None
    kept = (matrix.row >= matrix.col) | (symmetry == "general")
    edges = Edges(_numbered(rows), matrix.row[kept], matrix.col[kept], matrix.data[kept].astype(np.float64))
    return Listed(edges, symmetry == "general", f"the matrix is {symmetry}", f"Matrix Market, {field}", once=True)


_REAL = r"[+-]?(\d+\.?\d*|\.\d+)(([eE][+-]?|[dD][+-])\d+)?"


def _refuse_malformed(path: PathLike, lines: list[str], after: int, width: int) -> None:
    """SciPy reads a number as far as it can, so 1,5 would pass for 1."""
    number = r"[+-]?\d+" if "integer" in lines[after - 1].lower() else _REAL
    entry = re.compile(r"\s*" + {1: number, 2: r"\d+\s+\d+", 3: rf"\d+\s+\d+\s+{number}"}[width] + r"\s*")
    rows = [(n, line) for n, line in enumerate(lines[after:], after + 1) if line.strip()[:1] not in "%#"]
    if "complex" not in lines[after - 1].lower():
        for n, line in rows[1:]:
            if not entry.fullmatch(line):
                raise fault(path, n, f"a Matrix Market entry here is {width} plain numbers, not {line.strip()[:40]!r}")


_DIMACS = r"^\s*p\s+[a-z]+\s+\d+\s+\d+\s*$"


def _dimacs(path: PathLike, lines: list[str]) -> Listed:
    problem: list[str] = []
    found: list[tuple[int, int, float, bool]] = []
    entry = re.compile(rf"([ae])\s+(\d{{1,12}})\s+(\d{{1,12}})(?:\s+({_REAL}))?", re.IGNORECASE)
    for number, line in enumerate(map(str.strip, lines), 1):
        if not problem and re.fullmatch(_DIMACS, line, re.IGNORECASE):
            problem = line.lower().split()
            if problem[1] not in ("sp", "edge", "edges", "col"):
                raise fault(
                    path, number, f"of the DIMACS formats only 'p sp' and 'p edge' are read, not 'p {problem[1]}'"
                )
            check_states(int(problem[2]), str(path))
        elif problem and (edge := entry.fullmatch(line)):
            ends = int(edge[2]) - 1, int(edge[3]) - 1
            if not 0 <= min(ends) <= max(ends) < int(problem[2]):
                raise fault(path, number, f"the nodes of this DIMACS file are 1 to {problem[2]}")
            if not math.isfinite(cost := float(respelled(edge[4])) if edge[4] else 1.0):
                raise fault(path, number, "the weight is too large to be finite")
            found.append((*ends, cost, edge[1].lower() == "a"))
        elif line and not re.match(r"[cCn](\s|$)|[#%]", line):
            raise fault(path, number, "expected a DIMACS line: 'c' and a comment, 'a from to weight', or 'e from to'")
    if not found:
        raise InputError(f"{path} has no edges")
    if int(problem[3]) not in (len(found), 2 * len(found), len(found) / 2):
        doubt(path, None, f"its 'p' line promises {int(problem[3]):,} edges, and {len(found):,} follow")
    source, target, weight, one_way = map(np.array, zip(*found, strict=True))
    return Listed(
        Edges(_numbered(int(problem[2])), source, target, weight), one_way, "by its 'a' and 'e' lines", "DIMACS"
    )


def _with_keys_for_edges(text: str) -> str:
    """NetworkX drops the default of a key that is for "all", as one is unless it says otherwise."""
    if "default" not in text.replace("edgedefault", ""):
        return text
    root = ElementTree.fromstring(text)
    for key in root.iterfind("{*}key"):
        if key.get("for", "all") == "all":
            key.set("for", "edge")
    return ElementTree.tostring(root, encoding="unicode")


def _graphml(path: PathLike, lines: list[str]) -> Listed:
    import networkx

    text = re.sub(r"\A\s*<\?xml.*?\?>", "", "\n".join(lines))  # it is decoded already
    try:
        if "<!ENTITY" in text or len(re.findall(r"<graph[\s>]", text)) > 1:
            raise ValueError("it should hold one graph, and define no entities")
        graph = networkx.parse_graphml(_with_keys_for_edges(text), force_multigraph=True)
        for *_, attributes in graph.edges(data=True):
            attributes.update(graph.graph.get("edge_default", {}) | attributes)
        edges = edges_of(graph, name := weight_name(graph))
    except (networkx.NetworkXError, SyntaxError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path} as GraphML: {error}") from None
    others = {key for *_, data in graph.edges(data=True) for key in data} - {"id"}
    if not graph.is_directed() and "oneway" in map(key_of, others):
        doubt(path, None, "the graph says that it is undirected, so the attribute that marks one-way edges is ignored")
    if name is None and others:
        doubt(
            path,
            None,
            f"every edge costs 1, and {min(others)!r} is ignored; TabularMDP.from_networkx takes any attribute",
        )
    described = "GraphML, " + (f"weight={name!r}" if name else "no weights")
    return Listed(edges, graph.is_directed(), "its edgedefault", described, once=True)
