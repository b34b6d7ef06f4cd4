"""An ordinary MDP as a linearly solvable one, and the way back to its actions (Todorov, Eq. 15)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.special import entr, logsumexp, softmax

from zdeep.classic import choices, rows
from zdeep.classic.lmdp import LMDP, LMDPSolution
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, owners
from zdeep.exact.system import mean_reward


@dataclass(frozen=True, eq=False, repr=False)
class Embedding:
    """In `lmdp`, imitating an action of `mdp` costs `scale` times minus that action's reward."""

    mdp: TabularMDP
    lmdp: LMDP
    scale: float

    def nearest_policy(self, solution: LMDPSolution) -> Floats:
        """The paper's rule: the action whose transitions are nearest to the control, in L2. Shape [C]."""
        p = choices.dynamics(self.mdp)
        gap = p - solution.control[owners(self.mdp.state_ptr)]
        # Of actions that move alike, take the cheapest.
        nearest = rows.row_greedy(-(gap * gap).sum(axis=1), self.mdp.state_ptr, tie=1e-12) > 0
        return rows.row_greedy(np.where(nearest, mean_reward(self.mdp), -np.inf), self.mdp.state_ptr)

    def greedy_policy(self, solution: LMDPSolution) -> Floats:
        """The best action by one step of lookahead on the solution's cost-to-go. Shape [C]."""
        ahead = solution.discount * (choices.dynamics(self.mdp) @ solution.next_cost_to_go) / self.scale
        return rows.row_greedy(mean_reward(self.mdp) - ahead, self.mdp.state_ptr)


def embed(mdp: TabularMDP, scale: float = 1.0) -> Embedding:
    """Find passive dynamics and state costs under which every action keeps its cost.

    The LMDP may also blend actions, so its cost-to-go over `scale` is a lower bound. Where Eq. 15 leaves freedom, the
    largest state cost is taken, which makes blending gain the least.

    Args:
        mdp: The problem.
        scale: In the LMDP, imitating an action costs this times minus its reward.

    Returns:
        An object with the `lmdp`. Its `nearest_policy(solution)` and `greedy_policy(solution)` turn a solution of that
        into a policy [C] for `mdp`.

    Raises:
        InputError: If a state is a dead end, its actions have linearly dependent transitions and costs that do not fit
            them, or a passive probability underflows.
    """
    rows.require(0 < scale < np.inf, "scale", "positive", scale)
    p, action_cost = choices.dynamics(mdp), -scale * mean_reward(mdp)
    passive, cost = sparse.lil_array((mdp.n_states, mdp.n_states)), -scale * mdp.final_reward
    for state in np.flatnonzero(~mdp.terminal):
        own = slice(*mdp.state_ptr[state : state + 2])
        successors = np.unique(p[own].indices)
        if not successors.size:
            raise InputError(f"{choices.state_name(mdp, state)} is a dead end, which has no passive dynamics")
        by_cost = np.argsort(action_cost[own])
        table = p[own][:, successors].toarray()[by_cost]
        distinct = np.unique(table.round(12), axis=0, return_index=True)[1]
        table, target = table[distinct], action_cost[own][by_cost][distinct] + entr(table[distinct]).sum(axis=1)
        c = np.linalg.lstsq(table, target)[0]  # c = q - log p
        if np.abs(table @ c - target).max() > 1e-8 * (1 + np.abs(target).max()):
            raise InputError(
                f"{choices.state_name(mdp, state)} cannot be embedded: the transitions of its actions are linearly"
                " dependent, and no state cost and passive dynamics give each action its cost"
            )
        c = _largest_state_cost(c, linalg.null_space(table))
        cost[state], prob = -logsumexp(-c), softmax(-c)
        if prob.min() == 0:
            raise InputError(f"a passive probability of {choices.state_name(mdp, state)} underflows; lower the scale")
        passive[state, successors] = prob
    return Embedding(mdp, LMDP(passive, cost, np.flatnonzero(mdp.terminal)), scale)


def _largest_state_cost(c: Floats, free: Floats) -> Floats:
    """Minimise log sum exp(-c) along the columns of `free`, by damped Newton steps."""
    for _ in range(200):
        p = softmax(-c)
        slope = free.T @ p
        if np.abs(slope).max(initial=0.0) < 1e-12:
            break
        hessian = free.T @ (p[:, None] * free) - np.outer(slope, slope) + 1e-12 * np.eye(len(slope))
        move, ceiling = free @ np.linalg.solve(hessian, slope), np.logaddexp.reduce(-c) + 1e-13
        while np.logaddexp.reduce(-c - move) > ceiling:
            move /= 2
        c = c + move
    return c
