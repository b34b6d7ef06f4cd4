"""Road networks in the TNTP format of the Transportation Networks collection."""

import re

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.graphs import Edges
from zdeep.core.limits import check_states
from zdeep.formats.cells import read_numbers
from zdeep.formats.delimited import read_sheet
from zdeep.formats.direction import Listed
from zdeep.formats.text import PathLike, doubt, fault

MARK = r"^\s*<number of (nodes|links)>"
_TAG = re.compile(r"\s*<([^>]*)>\s*(\d{1,12}\b)?")
_COLUMNS = ("init_node", "term_node", "capacity", "length", "free_flow_time")  # the format fixes their order


def read_tntp(path: PathLike, lines: list[str]) -> Listed:
    """One-way links, weighted by length, or by free-flow time if no link has a length."""
    tags = {tag[1].lower(): int(tag[2]) for tag in map(_TAG.match, lines) if tag and tag[2]}
    links = ["" if line.lstrip().startswith(("<", "~")) else line.partition(";")[0] for line in lines]
    links = [" ".join(link.split()[: len(_COLUMNS)]) for link in links]
    if "number of nodes" not in tags or not any(links):
        raise InputError(f"{path} needs a <NUMBER OF NODES> and links, as a TNTP network has")
    n = tags["number of nodes"]
    check_states(n, str(path))
    columns = read_sheet(path, links, dict.fromkeys(_COLUMNS, ()), len(_COLUMNS), need_header=False).columns
    ends = np.array([columns["init_node"].integers(), columns["term_node"].integers()]) - 1
    if (outside := ((ends < 0) | (ends >= n)).any(axis=0)).any():
        raise fault(path, columns["init_node"].lines[outside.argmax()], f"the nodes of this TNTP file are 1 to {n}")
    length, time = read_numbers([columns["length"], columns["free_flow_time"]], " ")
    if (promised := tags.get("number of links", len(length))) != len(length):
        doubt(path, None, f"it promises {promised:,} links, and {len(length):,} follow")
    name, weight = ("length", length) if length.any() else ("free_flow_time", time)
    zones = max(tags.get("first thru node", 1) - 1, 0)
    described = f"TNTP, weight={name!r}" + (f"; no path passes through the nodes up to {zones}" if zones else "")
    edges = Edges([str(node) for node in range(1, n + 1)], ends[0], ends[1], weight)
    return Listed(edges, True, "a TNTP link is one-way", described, zones=zones)
