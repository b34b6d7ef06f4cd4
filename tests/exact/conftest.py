import functools
from dataclasses import dataclass

import gymnasium
import numpy as np
import pytest

from zdeep.core.mdp import TabularMDP


@dataclass
class Small:
    """A problem as plain dictionaries, for answers that share no code with the oracle."""

    mdp: TabularMDP
    moves: dict  # state -> action -> [(prob, next_state, reward)]
    final: dict
    prior: np.ndarray


@pytest.fixture(scope="session")
def small():
    """Seeded random problems with illegal and parallel actions, repeated landing states and dead ends."""

    def build(seed, acyclic=False, outcomes=2, n=7, dead_ends=True, prior=False):
        rng = np.random.default_rng(seed)
        final = {n - 1: rng.normal(), n - 2: rng.normal()}
        moves = {s: {} for s in range(n)}
        for s in range(n - 2):
            if dead_ends and s and rng.random() < 0.12:
                continue
            for a in rng.permutation(3)[: rng.integers(1, 4)].tolist():
                probs = rng.dirichlet(np.full(rng.integers(1, outcomes + 1), 3.0))
                moves[s][a] = [(p, int(rng.integers(s + 1 if acyclic else 0, n)), rng.normal() - 1) for p in probs]
        rows = [(s, a, t, p, r) for s in moves for a in moves[s] for p, t, r in moves[s][a]]
        log_prior = np.log(rng.dirichlet(np.ones(3), n)) if prior else np.zeros((n, 3))
        mdp = TabularMDP.from_transitions(*np.array(rows).T, final, n_actions=3, log_prior=log_prior if prior else None)
        return Small(mdp, moves, final, log_prior)

    return build


@pytest.fixture(scope="session")
def gym():
    return functools.cache(lambda name: TabularMDP.from_gymnasium(gymnasium.make(name)))


@pytest.fixture(scope="session")
def rows():
    """A problem from rows (state, action, next_state, prob, reward)."""
    return lambda table, terminal=None, **more: TabularMDP.from_transitions(*np.array(table).T, terminal, **more)


@pytest.fixture(scope="session")
def grid():
    """An open grid whose moves pay -1, from the first cell to the last."""

    def build(height, width):
        n = height * width
        row, col = np.divmod(np.arange(n)[:, None], width)
        down, right = np.array([[-1, 0, 1, 0], [0, 1, 0, -1]])
        landing = (row + down).clip(0, height - 1) * width + (col + right).clip(0, width - 1)
        return TabularMDP.from_transitions(*np.divmod(np.arange(4 * n), 4), landing.ravel(), 1.0, -1.0, [n - 1])

    return build
