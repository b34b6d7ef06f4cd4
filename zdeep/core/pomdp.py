"""A finite problem whose state is hidden, and Bayes' rule on it. Beliefs are the rows [B, S] of a sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, expand, owners, segment_sum


class Branches(NamedTuple):
    """One entry for each observation that can follow."""

    row: Ints
    observation: Ints
    prob: Floats
    belief: csr_array


@dataclass(frozen=True, eq=False)
class TabularPOMDP:
    """The agent also sees when an episode has ended: that is one more observation, the last.

    Tables by action and state are [A, S]. The sparse ones have a row for each pair, a S + s.
    """

    mdp: TabularMDP
    observation: csr_array  # [A S, O], the chance of each observation after an action has landed in a state
    observation_labels: Sequence[str] | None = None
    start_seen: bool = False  # as in a plain MDP; else the first observation follows the first action

    @classmethod
    def blind(cls, mdp: TabularMDP) -> "TabularPOMDP":
        return cls(mdp, csr_array(np.ones((mdp.n_actions * mdp.n_states, 1))))

    @cached_property
    def transition(self) -> csr_array:
        """[A S, S]."""
        mdp = self.mdp
        rows = expand(mdp.action.astype(np.int64) * mdp.n_states + owners(mdp.state_ptr), mdp.choice_ptr)
        return csr_array((mdp.prob, (rows, mdp.next_state)), shape=(mdp.n_actions * mdp.n_states, mdp.n_states))

    @cached_property
    def seen(self) -> csr_array:
        """[A S, O + 1]: `observation`, with the end."""
        ends = np.tile(self.mdp.terminal, self.mdp.n_actions).astype(np.float64)
        seen = hstack([diags_array(1 - ends) @ self.observation, csr_array(ends[:, None])], format="csr")
        seen.eliminate_zeros()
        seen.sort_indices()
        return seen

    @cached_property
    def legal(self) -> Bools:
        return self.log_prior > -np.inf

    @cached_property
    def log_prior(self) -> Floats:
        """0 where there is no prior, and -inf where an action is illegal."""
        mdp = self.mdp
        return mdp.dense(np.zeros(len(mdp.action)) if mdp.log_prior is None else mdp.log_prior, -np.inf).T.copy()

    @cached_property
    def reward(self) -> Floats:
        """The mean over landing states."""
        mdp = self.mdp
        return mdp.dense(segment_sum(mdp.prob * mdp.reward, mdp.choice_ptr), 0.0).T.copy()

    @cached_property
    def absorbing(self) -> Bools:
        """[S], true where no action leads anywhere else."""
        state = owners(self.transition.indptr) % self.mdp.n_states
        return np.bincount(state[state != self.transition.indices], minlength=self.mdp.n_states) == 0

    def allowed(self, belief: csr_array) -> Bools:
        """[B, A]: the actions that are legal in every state of the belief."""
        return belief @ ~self.legal.T == 0

    def pushed(self, belief: csr_array, action: Ints) -> csr_array:
        """Where each belief's action takes it, before anything is observed."""
        pushed = self._beside(belief, action) @ self.transition
        pushed.sort_indices()
        return pushed

    def chances(self, pushed: csr_array, action: Ints) -> csr_array:
        """[B, O + 1], of each observation."""
        return self._beside(pushed, action) @ self.seen

    def conditioned(self, pushed: csr_array, action: Ints, observation: Ints) -> csr_array:
        """The belief after each observation. An impossible one leaves an empty row."""
        belief = pushed.copy()
        if belief.nnz:
            belief.data *= self.seen[self._beside(pushed, action).indices, expand(observation, pushed.indptr)]
        belief.eliminate_zeros()
        belief.data /= expand(segment_sum(belief.data, belief.indptr), belief.indptr)
        return belief

    def branches(self, belief: csr_array, action: Ints) -> Branches:
        pushed = self.pushed(belief, action)
        chances = self.chances(pushed, action)
        row, observation = owners(chances.indptr), chances.indices
        return Branches(row, observation, chances.data, self.conditioned(pushed[row], action[row], observation))

    def _beside(self, belief: csr_array, action: Ints) -> csr_array:
        """[B, A S]: each row in the columns of its action."""
        n = self.mdp.n_states
        columns = belief.indices + expand(n * action.astype(np.int32), belief.indptr)
        return csr_array((belief.data, columns, belief.indptr), shape=(len(action), self.mdp.n_actions * n))
