"""Problems and simulated paths for benchmarks/rewards.py. No path and no exact answer here comes from zdeep."""

import csv
from pathlib import Path

import networkx
import numpy as np
import torch
from gymnasium import spaces
from scipy import optimize, sparse, special
from scipy.sparse.linalg import spsolve
from torch import Generator, Tensor

import zdeep

MONTHLY = np.array([1682, 2555, 55]) / 4292  # how often a bus of group 4 moves on by 0, 1 and 2 states


def buses(data: Path) -> tuple[zdeep.TabularMDP, list, dict[str, np.ndarray]]:
    """Rust (1987), group 4. As in his paper, each bus's first month is left out."""
    state, action, more = np.indices((90, 2, 3)).reshape(3, -1)
    mdp = zdeep.TabularMDP.from_transitions(state, action, (state * (1 - action) + more).clip(max=89), MONTHLY[more], 0)
    rows = np.loadtxt(data / "choices" / "bus_group4.csv", int, delimiter=",", skiprows=1)
    paths = [(own[1:, 2], own[1:, 3]) for own in (rows[rows[:, 0] == bus] for bus in np.unique(rows[:, 0]))]
    return mdp, paths, {"RC": np.tile([0, -1], (90, 1)), "theta": np.outer(np.arange(90), [-0.001, 0])}


def lima(data: Path) -> networkx.DiGraph:
    graph = networkx.DiGraph()
    with (data / "graphs" / "lima_link.csv").open() as file:
        for row in csv.DictReader(file):
            minutes = float(row["length"]) / 88 / float(row["free_speed"])  # feet, and miles an hour
            major = float(row["facility_type"] in ("highway", "freeway"))
            graph.add_edge(row["from_node_id"], row["to_node_id"], minutes=minutes, major=major * minutes)
    return graph


def town(size: int, rng: np.random.Generator) -> networkx.DiGraph:
    graph = networkx.DiGraph(networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(size, size)))
    for _, _, edge in graph.edges(data=True):
        edge["minutes"] = rng.uniform(0.5, 2)
        edge["major"] = edge["minutes"] * (rng.random() < 0.3)
    return graph


class Drivers:
    """Recursive logit on minutes, major, links and u_turns, with one linear solve for each destination."""

    def __init__(self, graph: networkx.DiGraph, coef: dict[str, float]) -> None:
        self.edges = list(graph.edges)
        number = {edge: i for i, edge in enumerate(self.edges)}
        paid = [
            coef["links"] + sum(coef[n] * own[n] for n in ("minutes", "major")) for *_, own in graph.edges(data=True)
        ]
        turns = [(number[a, b], number[b, c], a == c) for a, b in self.edges for c in graph[b]]
        before, after, back = np.array(turns).T
        self.first = np.exp(paid)
        self.onward = sparse.csr_array((self.first[after] * np.exp(coef["u_turns"] * back), (before, after)))
        self.onward.resize((len(paid), len(paid)))
        self.leaving = {node: [number[edge] for edge in graph.out_edges(node)] for node in graph}
        self._z: dict = {}

    def trip(self, origin: object, destination: object, rng: np.random.Generator) -> list:
        if destination not in self._z:
            arrives = np.array([head == destination for _, head in self.edges], float)
            system = sparse.eye_array(len(arrives)) - sparse.diags_array(1 - arrives) @ self.onward
            self._z[destination] = spsolve(system.tocsc(), arrives).clip(min=0)
        nodes, options = [origin], np.array(self.leaving[origin])
        weights = self.first[options]
        while nodes[-1] != destination:
            chances = (weights * self._z[destination][options]).cumsum()
            link = options[np.searchsorted(chances, rng.random() * chances[-1])]
            nodes.append(self.edges[link][1])
            row = slice(*self.onward.indptr[link : link + 2])
            options, weights = self.onward.indices[row], self.onward.data[row]
        return nodes


class Sequences(zdeep.Env):
    """Words of n letters, written from the left. The state is the whole word so far, so no two paths meet."""

    acyclic = True

    def __init__(self, n: int, letters: int) -> None:
        self.n, self.n_actions = n, letters
        self.observation_space = spaces.MultiDiscrete([letters + 1] * n)

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.full((n, self.n), self.n_actions)

    def place(self, state: Tensor) -> Tensor:
        return (state < self.n_actions).sum(1).clamp(max=self.n - 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return state.scatter(1, self.place(state)[:, None], action[:, None]), torch.zeros(len(action))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] < self.n_actions


class Chain:
    """A problem whose paths are those of a small layered graph, so that a transfer matrix gives its exact likelihood.

    `features` [T, K, A, F] is for time, small state and action. `lands` [K, A] is the next small state, or -1.
    """

    def __init__(self, features: np.ndarray, lands: np.ndarray, first: int) -> None:
        self.features, self.lands, self.first = features, lands, first

    def log_z_sa(self, coef: np.ndarray) -> np.ndarray:
        table, later = self.features @ coef, np.zeros(len(self.lands))
        for stage in table[::-1]:
            stage += np.where(self.lands < 0, -np.inf, later[self.lands])
            later = special.logsumexp(stage, 1)
        return table

    def draw(self, coef: np.ndarray, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The actions [n, T] of n paths, and the sum of their features."""
        here, actions, total = np.full(n, self.first), [], np.zeros(len(coef))
        for time, stage in enumerate(self.log_z_sa(coef)):
            actions.append((stage[here] + rng.gumbel(size=(n, stage.shape[1]))).argmax(1))
            total += self.features[time, here, actions[-1]].sum(0)
            here = self.lands[here, actions[-1]]
        return np.array(actions).T, total

    def log_z(self, coef: np.ndarray) -> float:
        return special.logsumexp(self.log_z_sa(coef)[0, self.first])

    def maximum(self, mean: np.ndarray) -> np.ndarray:
        """For paths whose features sum to `mean` on average."""

        def loss(coef: np.ndarray) -> float:
            return self.log_z(coef) - coef @ mean

        return optimize.minimize(loss, np.zeros(len(mean)), method="BFGS", jac="3-point", options={"gtol": 1e-7}).x

    def stderr(self, coef: np.ndarray, n: int) -> np.ndarray:
        """For n paths, from second differences of log Z."""
        size = 1e-3
        shifts = size * np.eye(len(coef))

        def bend(a: np.ndarray, b: np.ndarray) -> float:
            return sum(i * j * self.log_z(coef + i * a + j * b) for i in (1, -1) for j in (1, -1)) / (2 * size) ** 2

        return np.sqrt(np.linalg.inv([[bend(a, b) for b in shifts] for a in shifts]).diagonal() / n)


def words(n: int, letters: int, rng: np.random.Generator) -> tuple[zdeep.Env, dict, Chain]:
    """Each letter has a score at each place, and so has each pair of neighbours. A letter may also repeat."""
    env, table = Sequences(n, letters), np.zeros((n, letters + 1, letters, 3))
    table[..., 0] = rng.normal(size=(n, 1, letters))
    table[:, :-1, :, 1] = rng.normal(size=(letters, letters))
    table[:, :-1, :, 2] = np.eye(letters)

    def feature(values: Tensor) -> object:
        def of(state: Tensor, action: Tensor) -> Tensor:
            place = env.place(state)
            return values[place, state.gather(1, (place - 1).clamp(min=0)[:, None])[:, 0], action]

        return of

    features = {name: feature(torch.tensor(table[..., i])) for i, name in enumerate(["place", "pair", "repeat"])}
    return env, features, Chain(table, np.tile(np.arange(letters), (letters + 1, 1)), letters)


def baskets(n: int, room: int, rng: np.random.Generator) -> tuple[zdeep.Env, dict, Chain]:
    """A shopper passes n goods, and takes or leaves each within a budget. Goods cost 1 to 5."""
    price, quality = rng.integers(1, 6, n), rng.normal(size=n)

    class Basket(Sequences):
        def legal(self, state: Tensor) -> Tensor:
            fits = ((state == 1) * torch.tensor(price)).sum(1) + torch.tensor(price)[self.place(state)] <= room
            return torch.stack([torch.ones_like(fits), fits], 1)

    env, goods = Basket(n, 2), {"price": price.astype(float), "quality": quality, "taken": np.ones(n)}
    features = {
        name: lambda state, action, own=own: action * torch.tensor(own)[env.place(state)] for name, own in goods.items()
    }
    # The small state is the good and what was spent, so that the budget is a matter of where an action lands.
    good, spent = np.indices((n + 1, room + 1)).reshape(2, -1)
    good = good.clip(max=n - 1)
    after = spent[:, None] + np.outer(price[good], [0, 1])
    lands = np.where(after <= room, (good[:, None] + 1) * (room + 1) + after, -1)
    table = np.column_stack(list(goods.values()))[:, None, None] * np.ones((len(good), 1, 1)) * np.array([[0], [1]])
    return env, features, Chain(table, lands, 0)


def replayed(env: zdeep.Env, actions: np.ndarray) -> list:
    """Actions [n, T] as paths."""
    states = [env.start(len(actions), Generator())]
    for action in torch.tensor(actions).T:
        states.append(env.step(states[-1], action, Generator())[0])
    return list(zip(torch.stack(states, 1).numpy(), actions, strict=True))
