"""The likelihood of trips that each end at their own destination: recursive logit (Fosgerau et al., 2013).

Without a discount Z is linear, Z = M Z with M = exp(reward), so one LU of I - M serves every destination. One whose
Z underflows there gets an LU of its own, with the rewards shaped so that the best route pays 0. What is left, and any
problem with a discount or a horizon, goes to the solver, which works in logs.
Shapes: S states, C choices, N observed choices, F features, K destinations, E states at which one of them is reached.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from zdeep.core.errors import DivergenceError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, owners, pointers
from zdeep.rewards.likelihood import Decisions, Evaluation

AT_ONCE = 16  # destinations
SMALLEST_Z = 1e-200  # its inverse, times a count of paths, must be a number too
LARGEST_REWARD = 200.0
SMALLEST_PIVOT = 1e-6  # below it Z is infinite, or so large that a difference of two has no digits left


def _factorise(weights: sparse.csr_array) -> tuple[Any, float]:
    """The LU of I - M, and its least pivot. That is positive exactly if the sum over paths is finite."""
    matrix = sparse.eye_array(weights.shape[0], format="csc") - weights.tocsc()
    try:  # without pivoting no entry is a difference, so small ones are as exact as large ones
        lu = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None, 0.0
    return lu, float(lu.U.diagonal().min())


class _Absorbed:
    """Solves (I - M) x = b for K destinations, where a path stops at the first state of its destination.

    The LU lets paths go on. Sources at the destination's states cancel that (a capacitance matrix, as in Woodbury's
    formula).
    """

    def __init__(self, lu: Any, arrived: Bools) -> None:
        self.lu, (self.owner, self.state) = lu, arrived.T.nonzero()
        self.by_destination = np.eye(arrived.shape[1])[self.owner]  # [E, K]
        sources = np.zeros((len(arrived), len(self.state)), order="F")
        sources[self.state, np.arange(len(self.state))] = 1.0
        self.response = lu.solve(sources)  # [S, E]
        self.inverse = np.linalg.inv(self.response[self.state] * (self.owner[:, None] == self.owner))
        self.z = self._with_values(np.ones(len(self.state)))

    def _with_values(self, values: Floats) -> Floats:
        """[S, K]: solves x = M x away from the destinations, and has these values [E] at them."""
        return self.response @ ((self.inverse @ values)[:, None] * self.by_destination)

    def solve(self, b: Floats) -> Floats:
        """[S, K], and 0 at the destinations."""
        x = self.lu.solve(b)
        return x - self._with_values(x[self.state, self.owner])

    def solve_transposed(self, b: Floats) -> Floats:
        b = b.copy()
        b[self.state, self.owner] -= self.inverse.T @ ((self.response.T @ b) * self.by_destination).sum(1)
        x = self.lu.solve(b, "T")
        x[self.state, self.owner] = 0.0
        return x


class _Group(NamedTuple):
    """Destinations that share an LU."""

    absorbed: _Absorbed
    reward: Floats  # [C], maybe shaped, which changes no probability
    rows: Ints  # of the choices or trips that it serves
    column: Ints  # of Z, for each of those


@dataclass(frozen=True, eq=False)
class Network:
    """A deterministic table without terminal states or rewards, whose states each lie at a node."""

    mdp: TabularMDP
    node: Ints  # [S]
    gamma: float
    horizon: int | None  # within which a trip must arrive

    @cached_property
    def source(self) -> Ints:
        """The state of each choice."""
        return owners(self.mdp.state_ptr)

    def towards(self, destination: int) -> tuple[Decisions, Bools]:
        """The problem of one destination, and which choices it has."""
        mdp, arrived = self.mdp, self.node == destination
        kept = ~arrived[self.source]
        own = replace(
            mdp,
            state_ptr=pointers(np.diff(mdp.state_ptr) * ~arrived),
            action=mdp.action[kept],
            choice_ptr=np.arange(kept.sum() + 1),
            next_state=mdp.next_state[kept],
            prob=mdp.prob[kept],
            reward=mdp.reward[kept],
            terminal=arrived,
        )
        return Decisions(own, self.gamma, self.horizon, must_end=True), kept

    def evaluate(self, reward: Floats, features: Floats, choice: Ints, time: Ints, destination: Ints) -> Evaluation:
        """As `Decisions.evaluate`, for choices [N] that were each made on the way to a destination."""
        n, width = len(choice), features.shape[1]
        log_prob, scores, slope = np.empty(n), np.empty((n, width)), np.zeros(len(reward))
        information, left = np.zeros((width, width)), np.ones(n, bool)
        stepped = np.column_stack([self.source[choice], self.mdp.next_state[choice]])
        for absorbed, paid, rows, column in self._linear(reward, stepped, destination):
            made, z, weight = choice[rows], absorbed.z, np.exp(paid)
            weighted = [self._matrix(weight * feature) for feature in features.T]
            before, after = (self.source[made], column), (self.mdp.next_state[made], column)
            log_prob[rows] = paid[made] + np.log(z[after]) - np.log(z[before])
            left[rows] = False
            net = np.zeros_like(z)
            np.add.at(net, before, 1.0)
            np.add.at(net, after, -1.0)
            forward, ends = self._forward(absorbed, net), net.nonzero()
            slope -= weight * self._through(forward, z)

            # Z' = M' Z + M Z', and Z'' = M'' Z + 2 M' Z' + M Z''. The forward weights sum the latter with no solve.
            derivatives = np.array([absorbed.solve(matrix @ z) for matrix in weighted]).reshape(width, *z.shape)
            at_before, at_after, at_ends = (derivatives[:, s, k] / z[s, k] for s, k in (before, after, ends))
            scores[rows] = features[made] + (at_after - at_before).T
            cross = np.array([np.tensordot(derivatives, matrix.T @ forward) for matrix in weighted])
            information += cross + cross.T - (at_ends * net[ends]) @ at_ends.T
        information -= (features.T * slope) @ features
        slope += np.bincount(choice[~left], minlength=len(reward))

        for goal in np.unique(destination[left]):
            (decisions, kept), rows = self.towards(goal), left & (destination == goal)
            own = decisions.evaluate(reward[kept], features[kept], kept.cumsum()[choice[rows]] - 1, time[rows])
            log_prob[rows], scores[rows] = own.log_prob, own.scores
            information += own.information
            slope[kept] += own.slope
        return Evaluation(log_prob, scores, information, slope)

    def flows(self, reward: Floats, first: Ints, destination: Ints) -> Floats:
        """How often each choice [C] is made on trips from the states `first`, which can all arrive."""
        flow, left = np.zeros(len(reward)), np.ones(len(first), bool)
        for absorbed, paid, rows, column in self._linear(reward, first[:, None], destination):
            net = np.zeros_like(absorbed.z)
            np.add.at(net, (first[rows], column), 1.0)
            flow += np.exp(paid) * self._through(self._forward(absorbed, net), absorbed.z)
            left[rows] = False
        for goal in np.unique(destination[left]):
            (decisions, kept), own = self.towards(goal), first[left & (destination == goal)]
            length = np.full(len(own), len(self.node))  # of a trip that a myopic driver may never finish
            flow[kept] += decisions.flows(reward[kept], own, length, np.ones(len(own), bool))
        return flow.clip(min=0)

    def distances(self, destination: int, cost: Floats | None = None) -> Floats:
        """[S], the least cost of arriving at that node. Without a `cost` [C], the fewest steps."""
        backwards = self._matrix(np.ones(len(self.source)) if cost is None else cost).T
        return csgraph.dijkstra(backwards, indices=np.flatnonzero(self.node == destination), min_only=True)

    def _linear(self, reward: Floats, states: Ints, destination: Ints) -> Iterator[_Group]:
        """The destinations whose Z is linear, and in float64's range at their `states` [rows, any].

        Raises:
            DivergenceError: If Z is infinite. The solver would find that out too, but takes many times as long.
        """
        if self.gamma < 1 or self.horizon:
            return
        left = np.ones(len(destination), bool)
        lu, pivot = _factorise(self._matrix(np.exp(reward.clip(max=LARGEST_REWARD))))
        if pivot > SMALLEST_PIVOT and reward.max() <= LARGEST_REWARD:
            goals = np.unique(destination)
            for some in np.array_split(goals, -(-len(goals) // AT_ONCE)):
                for group in self._in_range(lu, reward, some, states, destination):
                    left[group.rows] = False
                    yield group
        for goal in np.unique(destination[left]):
            shaped = self._shaped(reward, goal)
            # If the sum of smaller weights is infinite, so is Z.
            lu, pivot = _factorise(self._matrix(np.exp(shaped.clip(max=LARGEST_REWARD))))
            if pivot <= 0:
                raise DivergenceError(
                    "Z is infinite, since trips can go round in cycles at too little cost; lower the rewards, or set a "
                    "horizon"
                )
            if pivot > SMALLEST_PIVOT and shaped.max() <= LARGEST_REWARD:
                yield from self._in_range(lu, shaped, np.array([goal]), states, destination)

    def _in_range(self, lu: Any, reward: Floats, goals: Ints, states: Ints, destination: Ints) -> Iterator[_Group]:
        """Those of the sorted `goals` that this LU can serve, if there are any."""
        rows = np.flatnonzero(np.isin(destination, goals))
        column, absorbed = np.searchsorted(goals, destination[rows]), _Absorbed(lu, self.node[:, None] == goals)
        underflows = (absorbed.z[states[rows], column[:, None]] < SMALLEST_Z).any(1)
        sound = ~np.isin(column, column[underflows])
        if sound.any() and absorbed.z.max() < 1 / SMALLEST_Z:
            yield _Group(absorbed, reward, rows[sound], column[sound])

    def _shaped(self, reward: Floats, destination: int) -> Floats:
        """Each reward plus the cost that its step takes off the way ahead; -inf if no trip can take that step."""
        ahead = self.distances(destination, -reward.clip(max=0))
        used = np.isfinite(ahead[self.mdp.next_state]) & (self.node[self.source] != destination)
        shaped = np.full(len(reward), -np.inf)
        shaped[used] = reward[used] + ahead[self.source[used]] - ahead[self.mdp.next_state[used]]
        return shaped

    def _forward(self, absorbed: _Absorbed, net: Floats) -> Floats:
        """[S, K]: times Z, the visits to each state by trips that begin where `net` is positive, less the others."""
        return absorbed.solve_transposed(np.divide(net, absorbed.z, out=np.zeros_like(net), where=net != 0))

    def _through(self, forward: Floats, z: Floats) -> Floats:
        return np.einsum("ck,ck->c", forward[self.source], z[self.mdp.next_state])

    def _matrix(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, self.mdp.next_state, self.mdp.state_ptr), shape=(len(self.node),) * 2)
