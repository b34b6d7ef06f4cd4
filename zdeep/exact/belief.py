"""The partition function of beliefs (Rahme & Adams, section 3.2), by listing those that can be reached."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack

from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.pomdp import TabularPOMDP
from zdeep.core.segments import Floats, Ints, pointers
from zdeep.core.tables import distribution, floats
from zdeep.exact.grid import onto_grid
from zdeep.exact.solver import make_ensemble, solve
from zdeep.exact.structure import is_acyclic

MAX_TREE = 10_000_000  # transitions followed, over the whole tree
RESOLUTION = 2.0**-44  # beliefs that agree so far are one: they differ by the order of their sums


class BeliefGraph:
    """A decision problem whose states are the distinct beliefs met so far, `roots` first. It grows by `expand`.

    With `divisions`, a step lands on the grid points around its belief. That can only raise log Z, which is convex.
    """

    def __init__(
        self, pomdp: TabularPOMDP, roots: csr_array, resolution: float = RESOLUTION, divisions: int | None = None
    ) -> None:
        self.pomdp, self.resolution, self.divisions = pomdp, resolution, divisions
        self.beliefs, self.open, self.work = roots[:0], np.zeros(0, bool), 0
        self._numbers: dict[bytes, int] = {}
        self._transitions = [(*np.zeros((3, 0), np.int64), np.zeros(0))]  # state, action, next state, probability
        landings = pomdp.transition @ np.diff(pomdp.seen.indptr).reshape(pomdp.legal.shape).max(0).astype(float)
        self._fan_out = (np.diff(pomdp.transition.indptr) * landings).reshape(pomdp.legal.shape).sum(0)
        self.roots = self._numbered(roots)

    @property
    def frontier(self) -> Ints:
        """The live beliefs that are not yet expanded."""
        return np.flatnonzero(self.open)

    def cost(self, nodes: Ints) -> Floats:
        """About how many transitions each one's expansion follows."""
        return self.beliefs[nodes].sign() @ self._fan_out

    def expand(self, nodes: Ints) -> None:
        self.work += int(self.cost(nodes).sum())
        parent, action = np.nonzero(self.pomdp.allowed(self.beliefs[nodes]))
        row, _, prob, children = self.pomdp.branches(self.beliefs[nodes[parent]], action)
        if self.divisions and len(row):
            child, weight, children = onto_grid(children, self.divisions)
            row, prob = row[child], prob[child] * weight
            self.work += children.nnz
        self.open[nodes] = False
        self._transitions.append((nodes[parent[row]], action[row], self._numbered(children), prob))

    def expand_all(self, limit: float, depth: int | None = None) -> int | None:
        """Breadth first. Gives the number of steps after which `limit` transitions ran out, if they did."""
        steps = 0
        while len(nodes := self.frontier) and steps != depth:
            if self.work + self.cost(nodes).sum() > limit:
                return steps
            self.expand(nodes)
            steps += 1
        return None

    def mdp(self, at_frontier: Floats | float = 0.0, beta: float = 1.0) -> TabularMDP:
        """With the rewards times `beta`. Episodes end at the frontier, and get `at_frontier` there."""
        hidden, n = self.pomdp.mdp, len(self.open)
        state, action, next_state, prob = map(np.concatenate, zip(*self._transitions, strict=True))
        order = np.argsort(state, kind="stable")
        first = np.flatnonzero(np.diff((state * hidden.n_actions + action)[order], prepend=-1))
        choices = state[order[first]], action[order[first]]
        final_reward = beta * (self.beliefs @ (hidden.final_reward * hidden.terminal))
        final_reward[self.open] = at_frontier
        terminal = (self.open | (self.beliefs @ hidden.terminal > 0)) & (final_reward > -np.inf)
        return TabularMDP(
            n_actions=hidden.n_actions,
            state_ptr=pointers(np.bincount(choices[0], minlength=n)),
            action=choices[1].astype(np.int32),
            choice_ptr=np.append(first, len(order)),
            next_state=next_state[order].astype(np.int32),
            prob=prob[order],
            reward=beta * (self.beliefs @ self.pomdp.reward.T)[state, action][order],
            terminal=terminal,
            final_reward=np.where(terminal, final_reward, 0.0),
            start=np.bincount(self.roots[:1], minlength=n).astype(np.float64),
            log_prior=None if hidden.log_prior is None else (self.beliefs @ self.pomdp.log_prior.T)[choices],
        )

    def _numbered(self, beliefs: csr_array) -> Ints:
        """The number of each belief. New ones are added."""
        marks = np.column_stack([beliefs.indices, np.rint(beliefs.data / self.resolution).astype(np.int64)]).tobytes()
        known, spans = self._numbers, pairwise((16 * beliefs.indptr.astype(np.int64)).tolist())
        numbers = np.array([known.setdefault(marks[a:b], len(known)) for a, b in spans], np.int64)
        distinct, first = np.unique(numbers, return_index=True)
        new = beliefs[first[distinct >= len(self.open)]]
        self.beliefs = vstack([self.beliefs, new], format="csr")
        self.open = np.append(self.open, new @ self.pomdp.mdp.terminal == 0)
        return numbers


def belief_log_z(
    mdp: TabularMDP,
    belief: ArrayLike,
    beta: float = 1.0,
    mu: float | str = -2.0,
    horizon: int | None = 5,
    gamma: float = 1.0,
) -> Any:
    """log Z of an agent that observes only whether the episode has ended.

    An action is legal for a belief when it is legal in all its states.

    Args:
        mdp: The problem.
        belief: Probabilities by state, [S] or [B, S]. A last state that is terminal, such as the sink that
            `from_gymnasium` adds, may be left out.
        beta: The inverse temperature.
        mu: What each step adds to log Z, or "auto".
        horizon: Episodes end after so many steps. None needs a problem in which finitely many beliefs can be reached.
        gamma: The discount.

    Returns:
        A float for a belief [S], and [B] for [B, S].

    Raises:
        InputError: If a belief is not probabilities, or the tree of beliefs passes 10,000,000 transitions.
        DivergenceError: If Z is infinite.
    """
    ensemble = make_ensemble(mdp, beta, mu, "variational", gamma, horizon)
    given = floats(belief, "belief")
    if given.ndim not in (1, 2) or not given.size:
        raise InputError(f"belief must be probabilities by state, [S] or [B, S]; its shape is {given.shape}")
    rows = np.atleast_2d(given)
    if rows.shape[1] == mdp.n_states - 1 and mdp.terminal[-1]:
        rows = np.pad(rows, ((0, 0), (0, 1)))
    rows = np.array([distribution(row, mdp.n_states, "belief") for row in rows])

    result, mass = beta * rows @ (mdp.final_reward * mdp.terminal), rows @ ~mdp.terminal
    if (live := mass > 0).any():
        graph = BeliefGraph(TabularPOMDP.blind(mdp), csr_array(rows[live] * ~mdp.terminal / mass[live, None]))
        if (steps := graph.expand_all(MAX_TREE, horizon)) is not None:
            cure = "use a horizon" if horizon or is_acyclic(mdp) else "the problem has cycles, so set a horizon"
            raise InputError(
                f"the tree of beliefs passes the limit of {MAX_TREE:,} transitions at step {steps + 1}; "
                f"{cure} of at most {steps}, or use fewer or narrower beliefs"
            )
        log_z = solve(graph.mdp(), beta, ensemble.mu, gamma=gamma, horizon=horizon).log_z
        result[live] += mass[live] * log_z[graph.roots]
    return result if given.ndim == 2 else float(result[0])
