"""The likelihood of trips that each end at their own destination: recursive logit (Fosgerau et al., 2013).

Without a discount Z is linear, Z = M Z with M = exp(reward), so one LU of I - M serves every destination. Those for
which that is not exact go to the solver one by one, which works in logs.
Shapes: S states, C choices, N observed choices, F features, K destinations, E states at which one of them is reached.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
        weight = np.exp(reward.clip(max=LARGEST_REWARD))
        weighted = [self._matrix(weight * feature) for feature in features.T]
        stepped = np.column_stack([self.source[choice], self.mdp.next_state[choice]])
        for absorbed, rows, column in self._shared(reward, stepped, destination):
            made, z = choice[rows], absorbed.z
            before, after = (self.source[made], column), (self.mdp.next_state[made], column)
            log_prob[rows], left[rows] = reward[made] + np.log(z[after]) - np.log(z[before]), False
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
            self._refuse_divergence(decisions, reward[kept])
            own = decisions.evaluate(reward[kept], features[kept], kept.cumsum()[choice[rows]] - 1, time[rows])
            log_prob[rows], scores[rows] = own.log_prob, own.scores
            information += own.information
            slope[kept] += own.slope
        return Evaluation(log_prob, scores, information, slope)

    def flows(self, reward: Floats, first: Ints, destination: Ints) -> Floats:
        """How often each choice [C] is made on trips from the states `first`, which can all arrive."""
        flow, left = np.zeros(len(reward)), np.ones(len(first), bool)
        for absorbed, rows, column in self._shared(reward, first[:, None], destination):
            net = np.zeros_like(absorbed.z)
            np.add.at(net, (first[rows], column), 1.0)
            flow += np.exp(reward) * self._through(self._forward(absorbed, net), absorbed.z)
            left[rows] = False
        for goal in np.unique(destination[left]):
            (decisions, kept), own = self.towards(goal), first[left & (destination == goal)]
            length = np.full(len(own), len(self.node))  # of a trip that a myopic driver may never finish
            flow[kept] += decisions.flows(reward[kept], own, length, np.ones(len(own), bool))
        return flow.clip(min=0)

    def hops(self, destinations: Ints) -> Floats:
        """[S], the fewest steps to one of these nodes."""
        backwards = self._matrix(np.ones(len(self.source))).T
        arrived = np.flatnonzero(np.isin(self.node, destinations))
        return csgraph.dijkstra(backwards, indices=arrived, unweighted=True, min_only=True)

    def _shared(self, reward: Floats, states: Ints, destination: Ints) -> Iterator[tuple[_Absorbed, Ints, Ints]]:
        """Groups of the destinations that one LU can serve, each with its rows, and their columns of Z.

        Z must be in float64's range at the `states` [rows, any] of each destination.
        """
        if self.gamma < 1 or self.horizon or reward.max() > LARGEST_REWARD:
            return
        lu, pivot = _factorise(self._matrix(np.exp(reward)))
        if not pivot > SMALLEST_PIVOT:
            return
        goals = np.unique(destination)
        for group in np.array_split(goals, -(-len(goals) // AT_ONCE)):
            rows = np.flatnonzero(np.isin(destination, group))
            column, absorbed = np.searchsorted(group, destination[rows]), _Absorbed(lu, self.node[:, None] == group)
            if not absorbed.z.max() < 1 / SMALLEST_Z:
                continue
            underflows = (absorbed.z[states[rows], column[:, None]] < SMALLEST_Z).any(1)
            sound = ~np.isin(column, column[underflows])
            yield absorbed, rows[sound], column[sound]

    def _forward(self, absorbed: _Absorbed, net: Floats) -> Floats:
        """[S, K]: times Z, the visits to each state by trips that begin where `net` is positive, less the others."""
        return absorbed.solve_transposed(np.divide(net, absorbed.z, out=np.zeros_like(net), where=net != 0))

    def _through(self, forward: Floats, z: Floats) -> Floats:
        return np.einsum("ck,ck->c", forward[self.source], z[self.mdp.next_state])

    def _matrix(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, self.mdp.next_state, self.mdp.state_ptr), shape=(len(self.node),) * 2)

    def _refuse_divergence(self, decisions: Decisions, reward: Floats) -> None:
        """The solver would find that out too, but takes many times as long, since it also finds a mu that would do."""
        mdp = decisions.mdp
        if self.gamma < 1 or self.horizon:
            return
        live = np.isfinite(self.hops(self.node[mdp.terminal]))
        weight = np.exp(reward.clip(max=LARGEST_REWARD))  # if the sum of smaller weights is infinite, so is Z
        weights = sparse.csr_array((weight, mdp.next_state, mdp.state_ptr), shape=(len(live),) * 2)
        if _factorise(weights[live][:, live])[1] <= 0:
            raise DivergenceError(
                "Z is infinite, since trips can go round in cycles at too little cost; lower the rewards, or set a horizon"
            )
