"""log Z, and what follows from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zdeep.core.ensemble import Ensemble
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, expand, segment_softmax, segment_sum
from zdeep.exact.linear import Chain, courses
from zdeep.exact.structure import as_variational, lay_out
from zdeep.exact.system import System, gains, mean_reward


def mean_landing(mdp: TabularMDP, values: Floats) -> Floats:
    """The mean of `values` [S] over the landing states of each choice."""
    landed = values[mdp.next_state]
    return landed if mdp.deterministic else segment_sum(mdp.prob * landed, mdp.choice_ptr)


def surprise(mdp: TabularMDP, policy: Floats) -> Floats:
    """-log(policy / prior) for each choice, and 0 for one that is never made."""
    made = policy > 0
    return np.where(made, 0.0 if mdp.log_prior is None else mdp.log_prior, 0.0) - np.log(np.where(made, policy, 1.0))


def spread_of_returns(mdp: TabularMDP, policy: Floats, value_after: Floats, gamma: float) -> Floats:
    """The squared distance of each choice's value from its state's."""
    worth = mean_reward(mdp) + gamma * mean_landing(mdp, value_after)
    return (worth - expand(segment_sum(policy * worth, mdp.state_ptr), mdp.state_ptr)) ** 2


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The exact log Z [S] of a problem. Everything else is computed when first asked for.

    Where log Z is -inf the policy is all zeros, and value, variance, length and entropy are NaN. Under the averaged
    backup those four and the visits are what the agent believes; `evaluate` gives what its policy earns.

    Attributes:
        mdp: The problem.
        ensemble: The `beta`, `mu`, `gamma`, `horizon` and `backup` that were used, with mu as a number.
        log_z: [S]. With a horizon it is that of time 0, as are the other results.
        residual: The most by which a state misses its equation.
        error: A bound on the error of log Z.
        method: The one that was used; "acyclic" or "horizon" where the problem needed no iteration.
    """

    mdp: TabularMDP
    ensemble: Ensemble
    log_z: Floats
    residual: float
    error: float
    method: str

    def __repr__(self) -> str:
        return f"Solution({self.mdp!r}, {self.ensemble!r}, method={self.method!r}, error={self.error:.1e})"

    @cached_property
    def choice_log_z(self) -> Floats:
        """log Z(s, a) for each choice [C]."""
        return self._worth() if self._problem is self.mdp else segment_softmax(self._worth(), self.mdp.choice_ptr)[0]

    @cached_property
    def choice_policy(self) -> Floats:
        """The probability of each choice [C]."""
        return self._policy if self._problem is self.mdp else segment_sum(self._policy, self.mdp.choice_ptr)

    @cached_property
    def log_z_sa(self) -> Floats:
        """log Z(s, a) as a table [S, A], and -inf where an action is illegal."""
        return self.mdp.dense(self.choice_log_z, -np.inf)

    @cached_property
    def policy(self) -> Floats:
        """The probability of each action [S, A], and 0 where it is illegal."""
        return self.mdp.dense(self.choice_policy, 0.0)

    @cached_property
    def value(self) -> Floats:
        """d log Z / d beta: the expected return [S]."""
        return self._moment("value")

    @cached_property
    def variance(self) -> Floats:
        """d2 log Z / d beta2: the variance of the return that is due to the agent's choices [S]."""
        return self._moment("variance")

    @cached_property
    def length(self) -> Floats:
        """d log Z / d mu: the expected number of steps [S]."""
        return self._moment("length")

    @cached_property
    def entropy(self) -> Floats:
        """log Z - beta value - mu length: the entropy of the choices [S], relative to the prior if there is one."""
        return self._moment("entropy")

    @cached_property
    def visits(self) -> Floats:
        """The expected, discounted number of visits to each state [S] in an episode from `mdp.start`."""
        return self._visits()

    @cached_property
    def _problem(self) -> TabularMDP:
        return as_variational(self.mdp, self.ensemble.backup)

    @property
    def _log_z_after(self) -> Floats:
        """log Z one step later."""
        return self.log_z

    @cached_property
    def _policy(self) -> Floats:
        """By choice of `_problem`."""
        return segment_softmax(self._worth(), self._problem.state_ptr)[1]

    def _worth(self) -> Floats:
        worth = self.ensemble.gamma * mean_landing(self._problem, self._log_z_after)
        worth += gains(self._problem, self.ensemble)[0]
        return worth

    @cached_property
    def _chain(self) -> tuple[Ints, Chain]:
        """The live states in order, and the policy's matrix over them."""
        system = System.build(self._problem, lay_out(self._problem, self.ensemble.gamma), self.ensemble)
        matrix = system.matrix(system.backup(self.log_z[system.states])[1])
        return system.states, Chain(matrix, system.level_ptr, courses("auto", system.level_ptr))

    def _moment(self, name: str) -> Floats:
        problem, (states, chain), policy = self._problem, self._chain, self._policy
        if name == "value":
            step = mean_reward(problem)
        elif name == "length":
            step = np.ones(len(policy))
        elif name == "entropy":  # summed directly, since its definition cancels badly at large beta
            step = surprise(problem, policy)
        else:
            step = spread_of_returns(problem, policy, np.nan_to_num(self.value), self.ensemble.gamma)
        paid = segment_sum(policy * step, problem.state_ptr)
        if name == "value":
            paid = np.where(problem.terminal, problem.final_reward, paid)
        total = np.full(problem.n_states, np.nan)
        total[states] = chain.solve(paid[states])
        return total

    def _visits(self) -> Floats:
        (states, chain), visits = self._chain, np.zeros(self.mdp.n_states)
        visits[states] = chain.visits(self.mdp.start[states])
        return visits
