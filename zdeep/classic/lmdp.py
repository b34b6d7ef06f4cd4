"""Linearly solvable MDPs under the four criteria of Table 1 (Todorov, PNAS 2009), and their composition."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import logsumexp

from zdeep import exact
from zdeep.classic import rows
from zdeep.classic.linear import perron
from zdeep.classic.rows import Matrix
from zdeep.core.errors import DivergenceError, InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, owners, segment_softmax


@dataclass(frozen=True, eq=False, repr=False)
class LMDPSolution:
    """The optimal cost-to-go v = -log z, and the control that earns it."""

    problem: "LMDP"
    cost_to_go: Floats  # [S]
    next_cost_to_go: Floats  # [S], one step later
    discount: float = 1.0
    average_cost: float | None = None

    @cached_property
    def control(self) -> sparse.csr_array:
        """u(x'|x), proportional to p(x'|x) z(x')^discount (Eq. 6). Terminal states stay put. Shape [S, S]."""
        passive = self.problem.passive
        tilted = np.log(passive.data) - self.discount * self.next_cost_to_go[passive.indices]
        return rows.with_entries(passive, segment_softmax(tilted, passive.indptr)[1])


class LMDP:
    """A step from x costs cost[x] + KL(u(.|x) || passive[x]); a terminal state costs cost[x] once.

    Args:
        passive: [S, S], dense or sparse: the passive dynamics. Its rows for `terminal` states are ignored.
        cost: [S].
        terminal: The numbers of the terminal states.

    Raises:
        InputError: If a row of `passive` is not probabilities, or a cost is not finite.
    """

    def __init__(self, passive: Matrix, cost: ArrayLike, terminal: ArrayLike = ()) -> None:
        self.passive = rows.stochastic_matrix(passive, terminal)
        self.cost = rows.state_vector(cost, self.passive.shape[0], "cost")
        self.terminal = np.unique(rows.state_indices(terminal, len(self.cost), "terminal"))
        self.live = np.ones(len(self.cost), bool)
        self.live[self.terminal] = False

    @cached_property
    def mdp(self) -> TabularMDP:
        """The MDP with one action whose averaged log Z, at beta 1 and mu 0, is minus the cost-to-go."""
        moves = self.passive[self.live]
        return TabularMDP(
            n_actions=1,
            state_ptr=np.append(0, np.cumsum(self.live)),
            action=np.zeros(moves.shape[0], np.int32),
            choice_ptr=moves.indptr.astype(np.int64),
            next_state=moves.indices.astype(np.int32),
            prob=moves.data,
            reward=np.repeat(-self.cost[self.live], np.diff(moves.indptr)),
            terminal=~self.live,
            final_reward=np.where(self.live, 0.0, -self.cost),
            start=self.live / max(self.live.sum(), 1),
        )

    @property
    def log_weight(self) -> sparse.csr_array:
        """The logs of the entries of diag(exp(-cost)) passive, as a sparse [S, S]."""
        return rows.with_entries(self.passive, np.log(self.passive.data) - self.cost[owners(self.passive.indptr)])

    def check_reachable(self) -> None:
        """Raise unless every state can reach a terminal state, as a total cost needs.

        Raises:
            InputError: If there is no terminal state, or some state cannot reach one.
        """
        if not self.terminal.size:
            raise InputError("a total cost needs a terminal state; else use a discount, solve_finite or solve_average")
        for state in np.flatnonzero(~rows.reaches(self.passive, self.terminal))[:1]:
            raise InputError(f"state {state} cannot reach a terminal state under the passive dynamics")

    def solve(self, discount: float = 1.0) -> LMDPSolution:
        """The least total cost until a terminal state (Eq. 7), or with `discount` below 1 the least discounted cost.

        Args:
            discount: Above 0 and at most 1.

        Returns:
            A solution, with `cost_to_go` [S] and the optimal transition probabilities `control`, a sparse [S, S].

        Raises:
            InputError: If there is no discount, and some state cannot reach a terminal state.
            DivergenceError: If never ending pays, so that the total cost has no minimum.
        """
        rows.require(0 < discount <= 1, "discount", "above 0 and at most 1", discount)
        if discount == 1:
            self.check_reachable()
        try:
            log_z = exact.solve(self.mdp, beta=1.0, mu=0.0, backup="averaged", gamma=discount, tol=1e-11).log_z
        except DivergenceError as error:
            cure = "raise the costs" if error.critical_mu is None else f"add over {-error.critical_mu:.6g} to each cost"
            raise DivergenceError(f"the total cost has no minimum, since never ending pays: {cure}") from None
        return LMDPSolution(self, -log_z, -log_z, discount)

    def solve_finite(self, horizon: int, final_cost: ArrayLike | None = None) -> list[LMDPSolution]:
        """The least cost over a fixed number of steps.

        Args:
            horizon: That number, at least 1.
            final_cost: [S], what a live state pays after them; by default `cost`.

        Returns:
            One solution for each step, each like that of `solve`.
        """
        rows.require_count("horizon", horizon)
        final = self.cost if final_cost is None else rows.state_vector(final_cost, len(self.cost), "final_cost")
        costs = [self.cost * self.live] * horizon + [np.where(self.live, final, self.cost)]
        cost_to_go = -backward_filter(self.passive, -np.array(costs))
        return [LMDPSolution(self, cost_to_go[t], cost_to_go[t + 1]) for t in range(horizon)]

    def solve_average(self) -> LMDPSolution:
        """The least cost per step, and the differential cost-to-go with its minimum at 0.

        Returns:
            A solution like that of `solve`, which also has `average_cost`.

        Raises:
            InputError: If a state is terminal, or the states have no single average cost.
        """
        for state in self.terminal[:1]:
            raise InputError(f"an average cost is for problems that never end, but state {state} is terminal")
        log_root, log_z = perron(self.log_weight)
        for state in np.flatnonzero(np.isinf(log_z))[:1]:
            raise InputError(f"there is no single average cost: state {state} cannot reach state {log_z.argmax()}")
        cost_to_go = log_z.max() - log_z
        return LMDPSolution(self, cost_to_go, cost_to_go, average_cost=-log_root)


def backward_filter(passive: Matrix, log_likelihood: ArrayLike) -> Floats:
    """log p(measurements from time t on | state at t) in a hidden Markov chain.

    The dual of finite-horizon control: with log_likelihood = -cost it is log z.

    Args:
        passive: [S, S], the chain's transition probabilities.
        log_likelihood: [T, S], of each time's measurement in each state.

    Returns:
        [T, S].

    Raises:
        InputError: If the shapes disagree, or a log likelihood is NaN or +inf.
    """
    chain, log_density = rows.stochastic_matrix(passive), np.array(log_likelihood, dtype=float)
    shape = log_density.shape
    rows.require(shape[1:] == chain.shape[1:], "log_likelihood", f"of shape [T, {chain.shape[1]}]", shape)
    for time, state in np.argwhere(~(log_density < np.inf))[:1]:
        raise InputError(f"log_likelihood is {log_density[time, state]} at time {time}, state {state}")
    log_p = np.log(chain.data)
    for time in reversed(range(len(log_density) - 1)):
        log_density[time] += rows.row_lse(log_p + log_density[time + 1, chain.indices], chain.indptr)
    return log_density


def compose(solutions: Sequence[LMDPSolution], weights: ArrayLike) -> LMDPSolution:
    """The solution for the final cost -log sum_i w_i exp(-g_i), without solving again (Eq. 20).

    Args:
        solutions: N solutions of problems that differ in their final costs g_i alone. For a finite horizon, pass those
            of one time step.
        weights: [N]. One may be negative as long as the sum stays positive.

    Returns:
        A solution like that of `LMDP.solve`.

    Raises:
        InputError: If the problems differ in more, a cost is discounted or an average, or the sum is not positive.
    """
    weight = np.asarray(weights, dtype=float)
    rows.require(weight.shape == (len(solutions),) != (0,), "weights", "one number for each solution", weights)
    first = solutions[0].problem
    for solution in solutions:
        other = solution.problem
        if solution.discount != 1 or solution.average_cost is not None:
            raise InputError("only total-cost and finite-horizon solutions compose")
        rows.require(len(other.cost) == len(first.cost), "the number of states", str(len(first.cost)), len(other.cost))
        differs = (abs(other.passive - first.passive).sum(axis=1) > 1e-12) | (other.live != first.live)
        for state in np.flatnonzero(differs | (first.live & (other.cost != first.cost)))[:1]:
            raise InputError(f"the problems differ at state {state}; only their final costs may differ")

    def mix(costs: list[Floats]) -> Floats:
        log_z, sign = logsumexp(-np.array(costs), b=weight[:, None], axis=0, return_sign=True)
        for state in np.flatnonzero(~(sign > 0))[:1]:
            raise InputError(f"these weights leave state {state} without a positive desirability")
        return -log_z

    cost_to_go = mix([solution.cost_to_go for solution in solutions])
    problem = LMDP(first.passive, np.where(first.live, first.cost, cost_to_go), first.terminal)
    return LMDPSolution(problem, cost_to_go, mix([solution.next_cost_to_go for solution in solutions]))
