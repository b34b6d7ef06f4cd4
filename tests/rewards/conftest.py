"""Independent answers: dense value iteration in torch, whose derivatives autograd gives."""

import itertools
from types import SimpleNamespace

import networkx
import numpy as np
import pytest
import torch

import zdeep


def dense_log_policy(P, reward, terminal, final, gamma, sweeps):
    """[sweeps, S, A], for a horizon of that many steps. P is [S, A, S]."""
    log_z, policies = final * terminal, []
    for _ in range(sweeps):
        q = reward + gamma * P @ log_z
        log_z = torch.where(terminal, final, q.logsumexp(1))
        policies.append(q.log_softmax(1))
    return torch.stack(policies[::-1])


@pytest.fixture(scope="session")
def world():
    """A random table with cycles, three features, paths of which some are cut short, and their exact likelihood."""

    def make(seed, chance, gamma, horizon=None, n_paths=40):
        rng, n, actions = np.random.default_rng(seed), 7, 3
        P = np.zeros((n, actions, n))
        for state, action in np.ndindex(n, actions):
            landings = rng.choice(n - 1, 1 + 2 * chance, replace=False)
            landings[0] = n - 1 if action == 0 and state % 2 else (state + 1) % n if action == 0 else landings[0]
            np.add.at(P[state, action], landings, rng.dirichlet(np.full(len(landings), 4)))
        own, features = rng.normal(-0.3, 0.3, (n, actions)), rng.normal(0, 0.4, (3, n, actions))
        features[0] += 1
        mdp = zdeep.TabularMDP.from_arrays(P.transpose(1, 0, 2), own, {n - 1: 0.7})
        terminal, final = torch.arange(n) == n - 1, torch.full((n,), 0.7, dtype=torch.float64)

        def log_policy(coef):
            reward = torch.tensor(own) + torch.tensordot(torch.as_tensor(coef), torch.tensor(features), 1)
            return dense_log_policy(torch.tensor(P), reward, terminal, final, gamma, horizon or (80 if gamma else 1))

        truth, paths = np.array([-1.5, 0.6, -0.4]), []
        policy = log_policy(truth).exp().numpy()
        for _ in range(n_paths):
            states, taken = [rng.integers(n - 1)], []
            for time in range(rng.integers(1, (horizon or 8) + 1)):
                taken.append(rng.choice(actions, p=policy[time if horizon else 0, states[-1]]))
                states.append(rng.choice(n, p=P[states[-1], taken[-1]]))
                if states[-1] == n - 1:
                    break
            paths.append((states, taken))
        steps = [(i, t if horizon else 0, s[t], a[t]) for i, (s, a) in enumerate(paths) for t in range(len(a))]
        path, *choice = torch.tensor(steps).T
        return SimpleNamespace(
            mdp=mdp,
            P=P,
            paths=paths,
            path=path,
            truth=truth,
            features=dict(zip("abc", features, strict=True)),
            log_policy=log_policy,
            log_prob=lambda coef: log_policy(coef)[tuple(choice)],
        )

    return make


@pytest.fixture(scope="session")
def town():
    """Two-way streets on a 3 x 3 grid, and trips drawn from the list of all walks, with those walks' features."""
    rng = np.random.default_rng(0)
    graph = networkx.DiGraph(networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(3, 3)))
    for *_, edge in graph.edges(data=True):
        edge.update(minutes=round(rng.uniform(1, 2), 2), toll=float(rng.random() < 0.3))

    def totals(nodes):
        edges = [graph.edges[edge] for edge in itertools.pairwise(nodes)]
        back = sum(a == c for a, c in zip(nodes, nodes[2:], strict=False))
        return [sum(edge["minutes"] for edge in edges), sum(edge["toll"] for edge in edges), back]

    def walks(origin, destination, longest):
        found, going = [], [[origin]]
        for _ in range(longest):
            going = [[*walk, node] for walk in going for node in graph[walk[-1]]]
            found += [walk for walk in going if walk[-1] == destination]
            going = [walk for walk in going if walk[-1] != destination]
        return found

    listed = {pair: walks(*pair, 6) for pair in [(0, 8), (2, 6), (1, 7), (5, 0), (3, 8), (4, 5)]}
    sums, trips = {pair: np.array([totals(walk) for walk in own]) for pair, own in listed.items()}, []
    for pair, own in listed.items():
        chances = torch.tensor(sums[pair] @ [-1.2, -0.7, -0.5]).softmax(0).numpy()
        trips += [own[i] for i in rng.choice(len(own), 40, p=chances)]
    return SimpleNamespace(graph=graph, trips=trips, walks=listed, sums=sums, totals=totals)
