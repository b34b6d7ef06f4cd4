"""What a given policy earns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError, ZDeepError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, expand, owners, segment_sum
from zdeep.core.tables import SUM_TOLERANCE, floats
from zdeep.exact.horizon import count_visits
from zdeep.exact.linear import Chain, courses, largest
from zdeep.exact.solution import mean_landing
from zdeep.exact.solver import make_ensemble
from zdeep.exact.structure import Predecessors, lay_out
from zdeep.exact.system import System, mean_reward

PATIENCE = 1e10  # steps; float64 cannot follow an episode for much longer


def by_choice(mdp: TabularMDP, policy: ArrayLike) -> Floats:
    """Check a policy [S, A] or [C] and return it by choice. A row of zeros gives up; terminal rows are ignored."""
    given, n = floats(policy, "policy"), mdp.n_states
    if given.shape == (n - 1, mdp.n_actions) and mdp.terminal[-1]:  # one row for each observation of an environment
        given = np.vstack([given, np.zeros(mdp.n_actions)])
    if given.shape not in ((n, mdp.n_actions), mdp.action.shape):
        raise InputError(f"policy must have shape {(n, mdp.n_actions)} or {mdp.action.shape}, not {given.shape}")
    chosen = given[owners(mdp.state_ptr), mdp.action] if given.ndim == 2 else given
    total = segment_sum(chosen, mdp.state_ptr)
    whole = given.sum(axis=1) if given.ndim == 2 else total
    for bad, fault in (
        (segment_sum(~(chosen >= 0), mdp.state_ptr) > 0, "has a negative or NaN probability"),
        (~(np.abs(whole - total) <= SUM_TOLERANCE) & (np.diff(mdp.state_ptr) > 0), "takes an illegal action"),
        ((total != 0) & (np.abs(total - 1) > SUM_TOLERANCE), "has probabilities that do not sum to 1"),
    ):
        if bad.any():
            state = int(bad.argmax()) if mdp.state_labels is None else mdp.state_labels[int(bad.argmax())]
            raise InputError(f"in state {state!r} the policy {fault}")
    return chosen / expand(np.where(total > 0, total, 1.0), mdp.state_ptr)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """Exact expectations by state [S], each computed when first asked for. All but `success` are discounted."""

    mdp: TabularMDP
    choice_policy: Floats
    gamma: float
    horizon: int | None

    @cached_property
    def value(self) -> Floats:
        """The return. It is -inf if a dead end may come, infinite if an endless loop pays or costs, and NaN if the sum
        has no limit."""
        mdp = self.mdp
        paid = segment_sum(self.choice_policy * mean_reward(mdp), mdp.state_ptr)
        final = np.where(mdp.terminal, mdp.final_reward, 0.0)
        if self.horizon is not None:
            return self._unroll(np.where(self._stuck, -np.inf, paid + final), final, self.gamma)
        value = self._total(paid + final, self._stops, self.gamma)
        drift = self._drift(paid) if self.gamma == 1 else np.zeros(mdp.n_states)
        up, down = self._may_reach(~(drift <= 0)), self._may_reach(~(drift >= 0) | self._stuck)
        return np.select([up & down, up, down], [np.nan, np.inf, -np.inf], value)

    @cached_property
    def length(self) -> Floats:
        """The number of steps; inf if an endless loop may come."""
        if self.horizon is not None:
            return self._unroll(self._acting.astype(np.float64), np.zeros(self.mdp.n_states), self.gamma)
        length = self._total(self._acting.astype(np.float64), self._stops, self.gamma)
        return np.where(self._may_reach(self._stops & self._acting), np.inf, length)

    @cached_property
    def success(self) -> Floats:
        """The probability of reaching a terminal state."""
        ended = self.mdp.terminal.astype(np.float64)
        if self.horizon is not None:
            return self._unroll(ended, ended, 1.0)
        hopeless = ~self._may_reach(self.mdp.terminal)
        certain = ~self._may_reach(hopeless)
        if (hopeless | certain).all():
            return certain.astype(np.float64)
        return self._total(certain.astype(np.float64), hopeless | certain, 1.0).clip(0.0, 1.0)

    @cached_property
    def visits(self) -> Floats:
        """The number of visits in an episode from `mdp.start`; inf in the endless loops that it may enter."""
        mdp = self.mdp
        if self.horizon is not None:
            return count_visits(mdp, mdp.start, repeat(self.choice_policy, self.horizon), self.gamma)
        visits = self._solve(Chain.visits, mdp.start, self._stops, self.gamma)
        if (endless := self._stops & self._acting).any():
            distance = csgraph.dijkstra(self._moves, indices=np.flatnonzero(mdp.start), min_only=True)
            visits[endless] = np.where(distance[endless] < np.inf, np.inf, 0.0)
        return visits

    @cached_property
    def _acting(self) -> Bools:
        return segment_sum(self.choice_policy, self.mdp.state_ptr) > 0

    @cached_property
    def _stuck(self) -> Bools:
        return ~self._acting & ~self.mdp.terminal

    @cached_property
    def _moves(self) -> sparse.csr_array:
        """A 1 for each step that can happen."""
        mdp, made = self.mdp, expand(self.choice_policy > 0, self.mdp.choice_ptr)
        steps = (owners(mdp.choice_ptr[mdp.state_ptr])[made], mdp.next_state[made].astype(np.int32))
        return sparse.csr_array((np.ones(len(steps[0])), steps), shape=(mdp.n_states,) * 2).sign()

    @cached_property
    def _loop(self) -> Ints:
        """The number of the endless loop, a closed communicating class, that each state lies in, or -1."""
        label = csgraph.connected_components(self._moves, connection="strong")[1]
        source, target = (label[end] for end in self._moves.nonzero())
        return np.where(self._acting & ~np.isin(label, source[source != target]), label, -1)

    @cached_property
    def _stops(self) -> Bools:
        """Where the linear equations end."""
        return ~self._acting if self.gamma < 1 else ~self._acting | (self._loop >= 0)

    def _may_reach(self, targets: Bools) -> Bools:
        return Predecessors(self.mdp).reaching(targets, self.choice_policy > 0)[1] >= 0 if targets.any() else targets

    def _drift(self, paid: Floats) -> Floats:
        """In each endless loop the sign of the mean reward, or NaN if gains and losses balance; elsewhere 0."""
        loop = self._loop
        gains, losses = ((loop >= 0) & np.isin(loop, loop[side]) for side in (paid > 0, paid < 0))
        drift = gains.astype(np.float64) - losses
        if (mixed := gains & losses).any():  # the sign is that of a round trip from any one state of the loop
            _, first, which = np.unique(loop[mixed], return_index=True, return_inverse=True)
            homes, stops = np.flatnonzero(mixed)[first], ~mixed
            stops[homes] = True
            back = self._total(np.where(stops, 0.0, paid), stops, 1.0)
            trip = (paid + self._expect(back))[homes]
            drift[mixed] = np.where(np.abs(trip) > 1e-10 * largest(back), np.sign(trip), np.nan)[which]
        return drift

    def _expect(self, values: Floats) -> Floats:
        after = np.where(self.choice_policy > 0, mean_landing(self.mdp, values), 0.0)
        return segment_sum(self.choice_policy * after, self.mdp.state_ptr)

    def _unroll(self, paid: Floats, last: Floats, gamma: float) -> Floats:
        for _ in range(self.horizon or 0):
            last = paid + gamma * self._expect(last)
        return last

    def _total(self, paid: Floats, stops: Bools, gamma: float) -> Floats:
        return self._solve(Chain.solve, paid, stops, gamma)

    def _solve(self, solver: Callable[[Chain, Floats], Floats], b: Floats, stops: Bools, gamma: float) -> Floats:
        mdp = replace(self.mdp, terminal=stops, log_prior=None)
        layout = lay_out(mdp, gamma, (self.choice_policy > 0) & ~expand(stops, mdp.state_ptr))
        system = System.build(mdp, layout, Ensemble(0.0, 0.0, gamma))
        matrix, methods = system.matrix(self.choice_policy[system.choices]), courses("auto", system.level_ptr)
        try:
            x = solver(Chain(matrix, system.level_ptr, methods), b[system.states])
        except ZDeepError:
            x = solver(Chain(matrix * (1 - 1 / PATIENCE), system.level_ptr, methods), b[system.states])
            message = f"this policy takes too long to end for float64; its sums stop after about {PATIENCE:g} steps"
            warnings.warn(message, ZDeepWarning, stacklevel=4)
        return system.scatter(x, mdp.n_states, 0.0)


def evaluate(mdp: TabularMDP, policy: ArrayLike, gamma: float = 1.0, horizon: int | None = None) -> Evaluation:
    """What a policy earns, exactly. It need not ever end an episode.

    Args:
        mdp: The problem.
        policy: Probabilities [S, A] or [C]. A row of zeros gives up, which is worth -inf.
        gamma: The discount.
        horizon: Episodes end after so many steps.

    Returns:
        An object with `value`, `length`, `visits` from `mdp.start`, and `success`, the probability of reaching a
        terminal state. Each is [S], and all but `success` are discounted. Without a discount an endless loop makes
        `length` inf, and `value` infinite if it pays or costs, or NaN if the sum has no limit.

    Raises:
        InputError: If the policy has another shape, takes an illegal action, or is not probabilities.
    """
    make_ensemble(mdp, 1.0, 0.0, "variational", gamma, horizon)
    return Evaluation(mdp, by_choice(mdp, policy), gamma, horizon)
