"""Upper bounds for a POMDP, on log Z and on the optimal return. None of them is sampled.

The fast informed bound (Hauskrecht, 2000) shows the agent each state one step late. It is tightened by expanding the
beliefs that its own policy meets most often, as AO* does. Where beliefs hold few states, the search is repeated on
ever finer grids of beliefs, on which it can close its cycles.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, eye_array

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import DivergenceError
from zdeep.core.mdp import TabularMDP
from zdeep.core.pomdp import TabularPOMDP
from zdeep.core.segments import Floats
from zdeep.exact.belief import BeliefGraph
from zdeep.exact.limit import optimal
from zdeep.exact.solver import solve
from zdeep.exact.structure import at_start

MAX_WORK, MAX_BELIEFS, MAX_ROUNDS = 3_000_000, 30_000, 40  # of the graph; work is counted in transitions
MAX_INFORMED_WORK = 30_000_000
GRIDS, MAX_GRID_STATES = (8, 32, 128, 512), 12  # the divisions of a probability, and the states in one belief
SELDOM = 1e-4  # discounted visits to the frontier that are not worth another round
Best = Callable[[Floats], Floats]  # over the actions, [B, A] to [B]
_soft: Best = partial(np.logaddexp.reduce, axis=1)
_hard: Best = partial(np.max, axis=1)


class Ceilings:
    """The mean over the beliefs `start` [K, S], by `prob`. A bound is inf if there is none with a visible state."""

    def __init__(self, pomdp: TabularPOMDP, start: csr_array, ensemble: Ensemble, prob: Floats | None = None) -> None:
        self.pomdp, self.ensemble, self.start, self.graph = pomdp, ensemble, start, BeliefGraph(pomdp, start)
        self.prob = np.ones(1) if prob is None else prob
        try:
            self.log_z = self._tightened()
        except DivergenceError:
            self.log_z = math.inf

    @cached_property
    def visible_q(self) -> Floats | None:
        """[S, A], the optimal action values if the state were visible. QMDP acts on their mean."""
        try:
            value = optimal(self.pomdp.mdp, self.ensemble.gamma).value
        except DivergenceError:
            return None
        return self._backed_up(self._legal_reward, value)

    @cached_property
    def best_return(self) -> float:
        if self.visible_q is None:
            return math.inf
        mdp = self._closed(self.graph, self._informed(self.visible_q, self._legal_reward, 1.0, _hard), 1.0, _hard)
        return at_start(mdp, optimal(mdp, self.ensemble.gamma).value)

    def _closed(self, graph: BeliefGraph, q: Floats, beta: float, best: Best) -> TabularMDP:
        """The graph so far, with the bound `q` [S, A] at its frontier."""
        mdp = graph.mdp(best(graph.beliefs[graph.frontier] @ q), beta)
        return replace(mdp, start=np.bincount(graph.roots, self.prob, mdp.n_states).astype(float))

    @property
    def _legal_reward(self) -> Floats:
        return np.where(self.pomdp.legal, self.pomdp.reward, -np.inf)

    def _backed_up(self, gain: Floats, value: Floats) -> Floats:
        return (gain + self.ensemble.gamma * (self.pomdp.transition @ value).reshape(gain.shape)).T

    def _tightened(self) -> float:
        """The least bound of the searches. `graph` becomes that of the best."""
        pomdp = self.pomdp
        beta, mu, gamma = self.ensemble.beta, self.ensemble.mu, self.ensemble.gamma
        gain = beta * pomdp.reward + mu + pomdp.log_prior
        informed = self._informed(
            self._backed_up(gain, solve(pomdp.mdp, beta, mu, gamma=gamma).log_z), gain, beta, _soft
        )
        least, finished = self._searched(self.graph, informed)
        live = self.graph.beliefs[self.graph.beliefs @ pomdp.mdp.terminal == 0]
        if finished or np.diff(live.indptr).max() > MAX_GRID_STATES:
            return least
        for divisions in GRIDS:
            grid = BeliefGraph(pomdp, self.start, divisions=divisions)
            bound, finished = self._searched(grid, informed)
            if bound < least:
                least, self.graph = bound, grid
            if not finished:
                break
        return least

    def _searched(self, graph: BeliefGraph, informed: Floats) -> tuple[float, bool]:
        """Expands `graph`. Gives its bound, and whether the frontier no longer matters to it."""
        beta, mu, gamma = self.ensemble.beta, self.ensemble.mu, self.ensemble.gamma
        for _ in range(MAX_ROUNDS):
            frontier = graph.frontier
            found = solve(self._closed(graph, informed, beta, _soft), 1.0, mu, gamma=gamma, tol=1e-4)
            visits = found.visits[frontier]
            likeliest = np.argsort(-visits)[: max(16, (len(graph.open) - len(frontier)) // 2)]
            nodes = frontier[likeliest[visits[likeliest] > SELDOM**2]]
            nodes = nodes[graph.work + graph.cost(nodes).cumsum() <= MAX_WORK]
            if not len(nodes) or visits.sum() < SELDOM or len(graph.open) > MAX_BELIEFS:
                break
            graph.expand(nodes)
        return at_start(found.mdp, found.log_z) + found.error, visits.sum() < SELDOM

    def _informed(self, q: Floats, gain: Floats, beta: float, best: Best) -> Floats:
        """Lowers the bound `q` [S, A] by backups over observations, each of which leaves it a bound."""
        pomdp, mdp = self.pomdp, self.pomdp.mdp
        action, state = np.nonzero(pomdp.legal)
        if len(pomdp.transition.data) * np.diff(pomdp.seen.indptr).max() > MAX_INFORMED_WORK:
            return q
        row, _, prob, after = pomdp.branches(eye_array(mdp.n_states, format="csr")[state], action)
        ends, final = after @ mdp.terminal > 0, beta * (after @ mdp.final_reward)
        q = q.copy()
        for _ in range(min(1000, MAX_INFORMED_WORK // (after.nnz * mdp.n_actions + 1))):
            value = np.where(ends, final, best(after @ q))
            lower = gain[action, state] + self.ensemble.gamma * np.bincount(row, prob * value, len(state))
            settled = np.allclose(lower, q[state, action], rtol=1e-6)
            q[state, action] = lower
            if settled:
                break
        return q
