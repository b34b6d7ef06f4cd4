"""A NetworkX graph with features of its edges and turns. Each trip on it has its own destination.

A link is one direction of an edge. Without turns a state is a node. With them it is the link that was last taken, or
the node that a trip sets out from. Shapes: C choices, N observed choices, F features.
"""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from zdeep.core.errors import InputError, ZDeepError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, gather, owners, pointers
from zdeep.formats.cells import plain
from zdeep.formats.network import BUILT_IN
from zdeep.formats.paths import Path
from zdeep.rewards.destinations import Network
from zdeep.rewards.model import ListedModel, Observed, Options, Steps, as_columns, named

NONE, SEVERAL = -1, -2
FEW = 32  # destinations, whose trips give a first guess for many more


class GraphModel(ListedModel):
    def __init__(self, graph: Any, features: Any, options: Options, turns: bool = False) -> None:
        if isinstance(features, list | tuple) and all(isinstance(name, str) for name in features):
            features = dict(zip(features, features, strict=True))
        features = named(features, "an edge attribute or a function of three nodes")
        if not graph.number_of_edges():
            raise InputError("the graph has no edges")
        self.names, self.nodes = list(features), list(graph)
        self._number: dict[Hashable, int] = {str(node): i for i, node in enumerate(graph)}  # as a file has them
        self._number |= {node: i for i, node in enumerate(graph)}
        self._list_links(graph)
        self.turns = turns or any(callable(given) or _is_u_turns(given) for given in features.values())
        self._list_choices(options)
        columns = {name: self._column(name, given) for name, given in features.items()}
        self.features = as_columns(columns, len(self.link), lambda c: f"on the edge {self.links[self.link[c]]!r}")

    def _list_links(self, graph: Any) -> None:
        """In order of the node that they leave."""
        listed = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
        rows = [(tuple(edge), i, attributes) for i, (*edge, attributes) in enumerate(listed)]
        self.n_edges = len(rows)
        if not graph.is_directed():
            rows += [((v, u, *key), i, attributes) for (u, v, *key), i, attributes in rows if u != v]
        rows.sort(key=lambda row: self._number[row[0][0]])
        self.links, edge, self._attributes = zip(*rows, strict=True)
        self.edge = np.array(edge)  # the place of each link in graph.edges
        self._tail, self._head = (np.array([self._number[link[end]] for link in self.links]) for end in (0, 1))
        self._between: dict[tuple[int, int], list[int]] = {}
        for i, ends in enumerate(zip(self._tail.tolist(), self._head.tolist(), strict=True)):
            self._between.setdefault(ends, []).append(i)

    def _list_choices(self, options: Options) -> None:
        n = len(self.nodes)
        self._first_link = pointers(np.bincount(self._tail, minlength=n))
        node = np.append(np.arange(n), self._head) if self.turns else np.arange(n)
        state_ptr, self.link = gather(self._first_link, node)  # the link of each choice
        state, count = owners(state_ptr), len(self.link)
        self.previous = np.where(state < n, NONE, state - n)  # and the link before it
        mdp = TabularMDP(
            n_actions=int(np.diff(state_ptr).max()),
            state_ptr=state_ptr,
            action=(np.arange(count) - state_ptr[state]).astype(np.int32),
            choice_ptr=np.arange(count + 1),
            next_state=(n + self.link if self.turns else self._head[self.link]).astype(np.int32),
            prob=np.ones(count),
            reward=np.zeros(count),
            terminal=np.zeros(len(node), bool),
            final_reward=np.zeros(len(node)),
            start=np.full(len(node), 1 / len(node)),
        )
        self.network = Network(mdp, node, options.gamma, options.horizon)

    def _column(self, name: str, given: str | Callable[[Any, Any, Any], float]) -> Floats:
        turning = np.flatnonzero(self.previous != NONE)
        before, link, column = self.previous[turning], self.link[turning], np.zeros(len(self.link))
        if _is_u_turns(given):
            column[turning] = self._tail[before] == self._head[link]
        elif callable(given):
            nodes = ([self.links[a][0], *self.links[b][:2]] for a, b in zip(before, link, strict=True))
            column[turning] = [_number(given(*turn), name, f"at the turn {tuple(turn)!r}") for turn in nodes]
        elif not isinstance(given, str):
            raise InputError(f"the feature {name!r} must name an edge attribute, or be a function of three nodes")
        elif given == "links":
            column[:] = 1.0
        else:
            column = np.array([self._attribute(i, given) for i in range(len(self.links))])[self.link]
        return column

    def _attribute(self, link: int, name: str) -> float:
        attributes = self._attributes[link]
        if name not in attributes:
            has = ", ".join(map(repr, [*attributes, *BUILT_IN]))
            raise InputError(f"the edge {self.links[link]!r} has no {name!r}; its features can be {has}")
        return _number(attributes[name], name, f"on the edge {self.links[link]!r}")

    def _node(self, label: Any) -> int:
        return self._number[label] if label in self._number else self._number.get(plain(str(label)), NONE)

    def _link(self, path: Path, time: int) -> int:
        """The link of a step, NONE or SEVERAL."""
        links = self._between.get((self._node(path.states[time]), self._node(path.states[time + 1])), [])
        if len(path.actions):  # the keys of a multigraph's edges
            links = [link for link in links if self.links[link][2:] == (path.actions[time],)]
        return links[0] if len(links) == 1 else SEVERAL if links else NONE

    def _why_no_link(self, path: Path, time: int) -> str:
        tail, head = path.states[time : time + 2]
        if absent := [node for node in (tail, head) if self._node(node) == NONE]:
            return f"the graph has no node {absent[0]!r}"
        key = f" with the key {path.actions[time]!r}" if len(path.actions) else ""
        return f"there is no edge from {tail!r} to {head!r}{key}"

    def observe(self, paths: Sequence[Path]) -> Observed:
        steps = Steps.of(paths, [len(path.states) - 1 for path in paths], self.network.horizon)
        link = np.array([self._link(path, time) for path in paths for time in range(len(path.states) - 1)])
        steps.refuse(link == NONE, self._why_no_link)
        if SEVERAL in link:
            path, time = paths[steps.path[link.argmin()]], int(steps.time[link.argmin()])
            raise InputError(
                f"{path.place(time)}: several edges lead from {path.states[time]!r} to {path.states[time + 1]!r}; "
                "give the trip as its edges (u, v, key), or in a file as link ids"
            )
        destination = np.array([self._node(path.destination) for path in paths])[steps.path]
        steps.refuse(
            destination == NONE, lambda path, _: f"the graph has no node {path.destination!r}, its destination"
        )
        steps.refuse(
            self._tail[link] == destination,
            lambda path, _: (
                f"it leaves its destination {path.destination!r}, but a trip ends when it arrives; split it"
            ),
        )
        state = self._tail[link]
        if self.turns:
            state = np.where(steps.time == 0, state, len(self.nodes) + np.roll(link, 1))
        choice = self.network.mdp.state_ptr[state] + link - self._first_link[self._tail[link]]
        evaluate = partial(self.network.evaluate, choice=choice, time=steps.time, destination=destination)
        return Observed(steps, self.network.mdp, choice, self.features, evaluate)

    def first_guess(self, paths: Sequence[Path], held: Floats, free: Bools) -> Floats | None:
        """Each destination costs solves of its own, so the early steps of a fit are taken with a few of them."""
        goals = list(dict.fromkeys(path.destination for path in paths))
        if len(goals) > 2 * FEW:
            few = set(goals[:: len(goals) // FEW])
            with contextlib.suppress(ZDeepError):  # so few trips may not determine every coefficient
                return self.fit([path for path in paths if path.destination in few], held, free).coef
        return None

    def policy(self, coef: Floats, at: Any, time: int) -> dict[tuple[Any, ...], float]:
        if not isinstance(at, Hashable) or (goal := self._node(at)) == NONE:
            raise InputError(f"on a graph the policy needs a node as its destination, and {at!r} is none")
        decisions, kept = self.network.towards(goal)
        policy = decisions.policy((self.features @ coef)[kept], time).tolist()
        links = [self.links[link] for link in self.link[kept]]
        if not self.turns:
            return dict(zip(links, policy, strict=True))
        before = [None if link == NONE else self.links[link] for link in self.previous[kept]]
        return dict(zip(zip(before, links, strict=True), policy, strict=True))

    def visits(self, coef: Floats, paths: Sequence[Path]) -> dict[tuple[Any, ...], float]:
        first, goal = np.array([[self._node(path.states[0]), self._node(path.destination)] for path in paths]).T
        hops = np.full(len(paths), np.inf)
        for node in np.unique(goal[goal != NONE]):
            rows = (goal == node) & (first != NONE)
            hops[rows] = self.network.distances(node)[first[rows]]
        if (stranded := hops > (self.network.horizon or len(self.nodes))).any():
            path = paths[int(stranded.argmax())]
            what = f"{path.name} has no way from {path.states[0]!r} to {path.destination!r}"
            if stranded.all():
                raise InputError(f"no trip can be made: {what}")
            warnings.warn(f"{stranded.sum():,} of the trips are left out: {what}", ZDeepWarning, stacklevel=3)
        moving, flow = ~stranded & (hops > 0), np.zeros(len(self.link))
        if moving.any():
            flow = self.network.flows(self.features @ coef, first[moving], goal[moving])
        return dict(zip(self.links, np.bincount(self.link, flow, len(self.links)).tolist(), strict=True))

    def unseen(self, coef: Floats, observed: Observed) -> Floats:
        """The flow on each link that trips which were cut short are expected to have added after their last step."""
        steps, mdp = observed.steps, self.network.mdp
        state = mdp.next_state[observed.choice[steps.last]]
        goal = np.array([self._node(path.destination) for path in steps.paths])
        if not (cut := self.network.node[state] != goal).any():
            return np.zeros(len(self.links))
        if self.network.horizon:
            state = state + (steps.time[steps.last] + 1) * mdp.n_states
        flow = self.network.flows(self.features @ coef, state[cut], goal[cut])
        return np.bincount(self.link, flow, len(self.links)).astype(np.float64)


def as_trip(graph: Any, name: str, given: Any) -> Path:
    """From a list of nodes, a list of edges, or a pair of either and a destination."""
    destination = None
    if isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], list | np.ndarray):
        given, destination = given
    listed = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(listed, str | Mapping) or not np.iterable(listed) or not (nodes := list(listed)):
        raise InputError(f"{name} must be a list of nodes, not {given!r:.80}")
    keys = []
    if all(_is_edge(graph, item) for item in nodes):
        for time, (before, after) in enumerate(pairwise(nodes), 1):
            if before[1] != after[0]:
                raise InputError(f"{name}, step {time}: the edge {after!r} does not begin where {before!r} ends")
        keys = [edge[2] for edge in nodes] if all(len(edge) == 3 for edge in nodes) else []
        nodes = [nodes[0][0], *(edge[1] for edge in nodes)]
    if not all(isinstance(node, Hashable) for node in [*nodes, destination]):
        raise InputError(f"{name} must be a list of nodes, or a pair of such a list and one node, not {given!r:.80}")
    return Path(name, nodes, keys, nodes[-1] if destination is None else destination)


def _is_edge(graph: Any, item: Any) -> bool:
    return isinstance(item, tuple) and len(item) in (2, 3) and item not in graph and item[0] in graph


def _is_u_turns(given: Any) -> bool:
    return isinstance(given, str) and given == "u_turns"


def _number(value: Any, name: str, where: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"the feature {name!r} is {value!r:.40} {where}, which is no number") from None
