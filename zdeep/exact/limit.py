"""The limit of large beta: optimal values, and the optimal policy that the Z policy tends to."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from zdeep.core.errors import DivergenceError, ZDeepError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, expand, owners, segment_argmax, segment_max, segment_softmax
from zdeep.exact import kernels
from zdeep.exact.linear import EPS, Chain, courses, largest
from zdeep.exact.solution import mean_landing
from zdeep.exact.solver import make_ensemble, solve
from zdeep.exact.structure import Predecessors, allowed, check_can_end, endless_choices, lay_out
from zdeep.exact.system import System, gains, mean_reward

TIE = 1e-11  # two values this close, relative to their size, are equal


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best expected return from each state [S]. Without a discount or a horizon only policies that surely end
    compete, and the value is -inf where there is none."""

    mdp: TabularMDP
    value: Floats
    _best: Bools  # [C]
    _gamma: float

    @cached_property
    def choice_policy(self) -> Floats:
        """The optimal choices [C], each in proportion to the number of optimal paths that it begins."""
        prior = 0.0 if self.mdp.log_prior is None else self.mdp.log_prior
        mu = 0.0
        if self._gamma == 1 and endless_choices(self.mdp, self._best).any():  # free loops: favour short paths
            mu = -math.log(self.mdp.n_actions) - 0.1 - float(np.max(prior))
        ties = replace(self.mdp, log_prior=np.where(self._best, prior, -np.inf))
        return solve(ties, 0.0, mu, gamma=self._gamma).choice_policy

    @cached_property
    def policy(self) -> Floats:
        """[S, A]."""
        return self.mdp.dense(self.choice_policy, 0.0)

    @cached_property
    def log_count(self) -> Floats:
        """The log of the number of optimal paths to the end [S], averaged over chance; inf if one can loop for free."""
        mdp = self.mdp
        if not mdp.terminal.any():
            return np.full(mdp.n_states, -np.inf)
        best, looping = lay_out(mdp, 1.0, self._best).viable, np.zeros(mdp.n_states, bool)
        looping[owners(mdp.state_ptr)[endless_choices(mdp, best)]] = True
        infinite = Predecessors(mdp).reaching(looping, best)[1] >= 0
        ties = replace(mdp, log_prior=np.where(best & ~expand(infinite, mdp.state_ptr), 0.0, -np.inf))
        return np.where(infinite, np.inf, solve(ties, 0.0, 0.0).log_z)


@dataclass(frozen=True, eq=False, repr=False)
class _HorizonOptimum(Optimum):
    _choice_policy: Floats
    _log_count: Floats

    @cached_property
    def choice_policy(self) -> Floats:
        return self._choice_policy

    @cached_property
    def log_count(self) -> Floats:
        return self._log_count


def optimal(mdp: TabularMDP, gamma: float = 1.0, horizon: int | None = None) -> Optimum:
    """The hard-max solution, which is the limit of large beta.

    Args:
        mdp: The problem.
        gamma: The discount. Without one or a horizon, only policies that surely end compete.
        horizon: Episodes end after so many steps.

    Returns:
        An object with `value` [S], the best expected return; `policy` [S, A] and `choice_policy` [C], which weigh tied
        actions by the optimal paths that each begins; and `log_count` [S], the log of the number of those.

    Raises:
        InputError: If there is no terminal state, discount or horizon.
        DivergenceError: If a loop pays, since the return then has no bound.
        ZDeepError: If episodes are too long for float64.
    """
    ensemble = make_ensemble(mdp, 1.0, 0.0, "variational", gamma, horizon)
    plain = replace(mdp, log_prior=None)
    if horizon is not None:
        return _backward_induction(mdp, gains(plain, ensemble)[1], gamma, horizon)
    check_can_end(mdp, gamma)
    system = System.build(plain, lay_out(mdp, gamma), ensemble)
    costs = mdp.deterministic and gamma == 1 and (system.gain <= 0).all()
    value = system.scatter(_shortest_paths(system) if costs else _policy_iteration(mdp, system), mdp.n_states, -np.inf)
    return Optimum(mdp, value, _best_choices(mdp, value, gamma)[1], gamma)


def _best_choices(mdp: TabularMDP, value_after: Floats, gamma: float) -> tuple[Floats, Bools]:
    reward = mean_reward(mdp)
    worth = np.where(allowed(mdp), reward + gamma * mean_landing(mdp, value_after), -np.inf)
    value = segment_max(worth, mdp.state_ptr)
    top, noise = expand(value, mdp.state_ptr), 256 * EPS * largest(value[value > -np.inf])
    return value, (worth > -np.inf) & (worth >= top - TIE * (np.abs(top) + np.abs(reward)) - noise)


def _backward_induction(mdp: TabularMDP, final: Floats, gamma: float, horizon: int) -> Optimum:
    value, log_count, log_weight = final, np.zeros(mdp.n_states), np.zeros(mdp.n_states)
    prior = 0.0 if mdp.log_prior is None else mdp.log_prior
    for _ in range(horizon):
        value, best = _best_choices(mdp, value, gamma)
        log_count, _ = segment_softmax(np.where(best, mean_landing(mdp, log_count), -np.inf), mdp.state_ptr)
        weights = np.where(best, prior + gamma * mean_landing(mdp, log_weight), -np.inf)
        log_weight, policy = segment_softmax(weights, mdp.state_ptr)
        value[mdp.terminal], log_count[mdp.terminal], log_weight[mdp.terminal] = final[mdp.terminal], 0.0, 0.0
    return _HorizonOptimum(mdp, value, best, gamma, policy, log_count)


def _shortest_paths(system: System) -> Floats:
    """Dijkstra, backwards. The graph is built from raw arrays, since any other way adds up parallel edges."""
    n, ends = len(system.states), len(system.final)
    top = system.final.max()
    # Each terminal state gets an edge to one more node, which costs what its final reward lacks.
    cost = np.concatenate([top - system.final, -system.gain])
    target = np.concatenate([np.full(ends, n, np.int32), system.landing])
    ptr = np.concatenate([np.arange(ends), ends + system.state_ptr[ends:], [len(cost)]]).astype(np.int32)
    return top - dijkstra(sparse.csr_array((cost, target, ptr), shape=(n + 1, n + 1)).T, indices=n)[:n]


def _policy_iteration(mdp: TabularMDP, system: System) -> Floats:
    """Start from a policy that ends. A strict improvement of one ends too, unless it has found a loop that pays."""
    n, ends = len(system.states), len(system.final)
    level = owners(system.level_ptr).astype(np.float64)
    advances = -segment_max(-level[system.landing], system.choice_ptr) < expand(level, system.state_ptr)
    chosen = segment_argmax(system.levels * advances - system.mean_landing(level), system.state_ptr)
    value, methods = np.append(system.final, np.zeros(n - ends)), courses("auto", system.level_ptr)
    graph = (system.state_ptr, system.choice_ptr, system.landing, system.prob)
    if system.acyclic:
        kernels.improve(*graph, system.gain, system.gamma, 0.0, value, chosen)
        return value
    predecessors = Predecessors(mdp)
    for _ in range(1000 + n):
        policy = np.bincount(chosen[ends:], minlength=len(system.gain)).astype(np.float64)
        matrix = system.matrix(policy).copy()
        matrix.eliminate_zeros()
        paid = np.append(system.final, system.gain[chosen[ends:]])
        value, missed = Chain(matrix, system.level_ptr, methods).approach(paid, EPS * largest(paid), value)
        before = chosen.copy()
        kernels.improve(*graph, system.gain, system.gamma, 8 * (missed + 8 * EPS * largest(value)), value, chosen)
        if system.gamma == 1:
            trapped = _trapped(predecessors, system, chosen)
            if (system.gain[chosen[trapped]] > 0).any():
                raise DivergenceError("a loop pays a positive reward for ever; set gamma below 1, or a horizon")
            chosen[trapped] = before[trapped]  # round-off made a free loop look better
        if (chosen == before).all():
            if missed <= 1e-4 * largest(paid) and missed <= 1e-12 * largest(value):
                return value
            break
    raise ZDeepError("policy iteration did not converge: episodes are too long for float64; lower gamma")


def _trapped(predecessors: Predecessors, system: System, chosen: Ints) -> Bools:
    usable = np.zeros(len(predecessors.owner), bool)
    usable[system.choices[chosen[chosen >= 0]]] = True
    return predecessors.reaching(predecessors.mdp.terminal, usable)[1][system.states] < 0
