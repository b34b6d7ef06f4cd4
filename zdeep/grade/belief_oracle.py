"""The exact log Z of beliefs, where few enough can be reached."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from zdeep import exact
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.pomdp import TabularPOMDP
from zdeep.exact.belief import MAX_TREE, RESOLUTION, BeliefGraph
from zdeep.grade.oracle import Comparison, Oracle, OracleGrade, learned_log_z
from zdeep.infer.guide import Guide
from zdeep.pomdp.beliefs import BeliefProblem, Beliefs
from zdeep.pomdp.hidden import tabulated
from zdeep.pomdp.listed_beliefs import ListedBeliefs
from zdeep.protocol.listing import Listing, distinct, list_states
from zdeep.protocol.reach import reached_at_random

MAX_CYCLIC_TREE = 300_000  # transitions; with cycles a tree either closes early or never
CYCLIC_STEPS, DEEPEST = 24, 500
CURVE_POINTS, CURVE_RESOLUTION = 257, 2.0**-15


class BeliefOracle(Oracle):
    """Grades the start, and a fixed sample of the beliefs that random actions reach."""

    def __init__(self, log_z: float, beliefs: Tensor, values: np.ndarray) -> None:
        super().__init__(log_z)
        self.beliefs, self.exact = beliefs[np.isfinite(values)], values[np.isfinite(values)]

    def grade(self, guide: Guide, quick: bool = False) -> tuple[OracleGrade, Comparison | None]:
        comparison = Comparison(self.exact, learned_log_z(guide, self.beliefs))
        return OracleGrade(log_z=self.log_z, states=len(self.exact), **comparison.errors()), comparison


def belief_oracle(problem: BeliefProblem, ensemble: Ensemble, max_states: int) -> BeliefOracle | None:
    if not (listed := _listed(problem, max_states)):
        return None
    (listing, pomdp), generator = listed, torch.Generator().manual_seed(0)
    limit, steps = (MAX_TREE, problem.max_steps) if problem.acyclic else (MAX_CYCLIC_TREE, CYCLIC_STEPS)
    starts = problem.start_distribution()
    if (at_starts := _log_z(pomdp, _as_rows(problem, listing, starts.states), ensemble, limit)) is None:
        return None
    beliefs = reached_at_random(problem, generator, steps)
    first = distinct(problem.keys(beliefs))[0]
    if (values := _log_z(pomdp, _as_rows(problem, listing, beliefs[first]), ensemble, limit)) is None:
        return None
    if at_starts.min() == -np.inf:
        raise InputError(
            "Z is 0: no policy is sure to end an episode from the start, or to avoid a belief in whose states no one "
            "action is legal. Set a horizon or gamma<1, or make such an action legal at a cost"
        )
    return BeliefOracle(float(starts.prob.numpy() @ at_starts), beliefs[first], values)


def two_state_curve(problem: ListedBeliefs, ensemble: Ensemble) -> tuple[Tensor, np.ndarray | None]:
    """Beliefs from one live state to the other, and their log Z. If the tree does not close, beliefs are rounded."""
    second = torch.linspace(0, 1, CURVE_POINTS)
    beliefs = problem.merge(problem.first_states.expand(CURVE_POINTS, -1, -1), torch.stack([1 - second, second], 1))
    rows = _as_rows(problem, problem.listing, beliefs)
    values = _log_z(problem.pomdp, rows, ensemble, MAX_CYCLIC_TREE)
    return beliefs, _log_z(problem.pomdp, rows, ensemble, MAX_TREE, CURVE_RESOLUTION) if values is None else values


def _listed(problem: BeliefProblem, max_states: int) -> tuple[Listing, TabularPOMDP] | None:
    if isinstance(problem, ListedBeliefs):
        return (problem.listing, problem.pomdp) if problem.listing.mdp.n_states <= max_states else None
    assert isinstance(problem, Beliefs)
    if not problem.discrete:
        return None
    roots = torch.cat([problem.first_states, problem.members(problem.start(1, torch.Generator()))[0][0]])
    try:
        listing = list_states(problem.hidden, max_states, roots)
    except InputError:
        return None
    return listing, tabulated(listing)


def _as_rows(problem: BeliefProblem, listing: Listing, beliefs: Tensor) -> csr_array:
    states, weights = problem.members(beliefs)
    row, member = weights.nonzero().T
    weights = weights.double() / weights.double().sum(1, keepdim=True)
    places = row.numpy(), listing.index(states[row, member]).numpy()
    return csr_array((weights[row, member].numpy(), places), shape=(len(beliefs), listing.mdp.n_states))


def _log_z(
    pomdp: TabularPOMDP, beliefs: csr_array, ensemble: Ensemble, limit: int, resolution: float = RESOLUTION
) -> np.ndarray | None:
    """None if the tree is too large. A horizon is already part of the listed states."""
    graph = BeliefGraph(pomdp, beliefs, resolution)
    if graph.expand_all(limit, DEEPEST) is not None or len(graph.frontier):
        return None
    return exact.solve(graph.mdp(), ensemble.beta, ensemble.mu, gamma=ensemble.gamma).log_z[graph.roots]
