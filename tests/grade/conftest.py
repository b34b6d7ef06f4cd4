from dataclasses import dataclass

import numpy as np
import pytest
import torch

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.nets.heads import ILLEGAL, model_backup
from zdeep.protocol.table import Table


@dataclass
class Guess:
    """A guide over a table that says `f` of its live states."""

    problem: Table
    ensemble: Ensemble
    f: np.ndarray

    def log_z(self, state, beta):
        live = torch.from_numpy(self.f).clamp(min=-1e4)[state[:, 0]]
        return torch.where(self.problem.terminal(state), beta * self.problem.final_reward(state), live)

    def log_z_sa(self, state, beta):
        outcomes, log_prior = self.problem.outcomes(state), self.problem.log_prior(state)
        landed = outcomes.next_state.flatten(0, 2)
        after = self.log_z(landed, torch.full((len(landed),), self.ensemble.beta)).view_as(outcomes.prob)
        log_z_sa = model_backup(after, outcomes, beta, self.ensemble) + (0 if log_prior is None else log_prior)
        return log_z_sa.masked_fill(~self.problem.legal(state), ILLEGAL)


@pytest.fixture(scope="session")
def guess():
    """A guide that is the exact log Z plus a level and some noise, and the true log Z at the start."""

    def make(mdp, noise=0.0, level=0.0, seed=0, **ensemble):
        solution = zdeep.exact.solve(mdp, **ensemble)
        f = solution.log_z + level + noise * np.random.default_rng(seed).normal(size=mdp.n_states)
        truth = float(mdp.start[mdp.start > 0] @ solution.log_z[mdp.start > 0])
        return Guess(Table(mdp, "fixed"), solution.ensemble, f), truth

    return make


@pytest.fixture(scope="session")
def random_world():
    """Live states with three actions each, two ends with final rewards, a prior, and cycles."""

    def make(seed, outcomes, size=12, start=0):
        rng = np.random.default_rng(seed)
        pairs = [(s, a) for s in range(size) for a in range(3)]
        rows = [
            (s, a, size + s % 2 if a == k == 0 else rng.integers(size), p, -rng.random())
            for s, a in pairs
            for k, p in enumerate(rng.dirichlet([3] * outcomes))
        ]
        ends, log_prior = {size: 1.0, size + 1: -0.5}, -rng.random((size + 2, 3))
        return zdeep.TabularMDP.from_transitions(*zip(*rows, strict=True), ends, log_prior=log_prior, start=start)

    return make
