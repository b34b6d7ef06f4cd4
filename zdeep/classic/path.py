"""Policy path programming: natural gradient ascent on the return of whole paths, less a price on leaving the prior."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from zdeep.classic import choices, rows
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import DivergenceError, InputError, ZDeepError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, expand, owners, segment_sum
from zdeep.exact.linear import Chain, courses, largest
from zdeep.exact.system import System, mean_reward

MAX_DENSE = 5000


@dataclass(frozen=True, eq=False, repr=False)
class PathMeasures:
    """Row t describes the policy after t steps."""

    value: Floats  # [T + 1], at the start
    policy_divergence: Floats  # [T + 1, S], the KL divergence from the prior (Eq. 11)
    counter_difference: Floats  # [T + 1, S], discounted visits beyond the prior's (Eq. 12)

    @property
    def normalized(self) -> "PathMeasures":
        """Each state's curves over their largest size (Eq. 13). A curve that is only round-off becomes 0."""

        def scaled(curves: Floats) -> Floats:
            top = np.abs(curves).max(axis=0)
            return curves / np.where(top > 1e-12, top, np.inf)

        return PathMeasures(self.value, scaled(self.policy_divergence), scaled(self.counter_difference))

    @property
    def peak_step(self) -> Ints:
        """[S]: the t at which each state's divergence grows most from t to t + 1; -1 if it never grows."""
        growth = np.diff(self.normalized.policy_divergence, axis=0, append=self.normalized.policy_divergence[-1:])
        return np.where(growth.max(axis=0) > 0, growth.argmax(axis=0), -1)


@dataclass(frozen=True, eq=False, repr=False)
class PathProgram:
    choice_policy: Floats  # [C]
    value: Floats  # [S], the price of leaving the prior included: tau log Z at convergence
    residual: float  # the largest soft advantage over tau, in nats; 0 at the optimum
    steps: int
    measures: PathMeasures | None


def path_programming(
    mdp: TabularMDP,
    tau: float = 1.0,
    foresight: float = 0.99,
    alpha: float | None = None,
    steps: int | None = None,
    *,
    record: bool = False,
    tol: float = 1e-9,
) -> PathProgram:
    """Follow the natural path gradient (Eq. 10) from the prior policy.

    The Fisher matrix is block diagonal by state, so that gradient is the soft advantage: one sparse solve a step. The
    limit is the oracle's policy for that prior at beta = 1 / tau, mu = 0 and gamma = foresight.

    Args:
        mdp: The problem. The prior is its `log_prior`, or else uniform.
        tau: The temperature, which is the price of leaving the prior.
        foresight: The discount. It may be 1 if episodes end.
        alpha: The step size. The default and the largest is 1 / tau, which is soft policy iteration.
        steps: The most to take.
        record: Whether to keep the measures of Eqs. 11 to 13 at every step.
        tol: It stops when no soft advantage over tau is larger than this, in nats.

    Returns:
        An object with `choice_policy` [C]; `value` [S], that price included; `residual`; `steps`; and `measures`, which
        is None without `record`. Over T steps those are `value` [T + 1]; `policy_divergence` and `counter_difference`
        [T + 1, S], also as `normalized`; and `peak_step` [S], where each state's divergence grows fastest.

    Raises:
        InputError: If a setting is out of range, or the start has no finite value.
        DivergenceError: If the policy comes to all but never end an episode.
    """
    _check(mdp, tau, foresight)
    rate = 1.0 if alpha is None else alpha * tau
    rows.require(0 < rate <= 1 + 1e-12, "alpha", f"above 0 and at most 1 / tau = {1 / tau:g}", alpha)
    limit = math.ceil(500 / rate) if steps is None else steps
    rows.require_count("steps", limit)
    layout, _ = choices.finite_part(mdp, foresight)
    system = System.build(replace(mdp, log_prior=_log_prior(mdp)), layout, Ensemble(1 / tau, 0.0, foresight))
    ptr, methods, start = system.state_ptr, courses("auto", system.level_ptr), mdp.start[system.states]
    first = preference = rows.row_log_softmax(_log_prior(mdp)[system.choices], ptr)

    history = []
    for step in range(limit + 1):  # in units of tau: gain is J / tau, and log_z is V / tau
        policy, gain = np.exp(preference), system.gain - preference
        chain, paid = Chain(system.matrix(policy), system.level_ptr, methods), segment_sum(policy * gain, ptr)
        paid[: len(system.final)] = system.final
        try:
            log_z = chain.solve(paid)
        except ZDeepError as error:
            message = f"after {step} steps the policy all but never ends an episode; lower foresight"
            raise DivergenceError(message) from error
        advantage = gain + foresight * system.mean_landing(log_z) - expand(log_z, ptr)
        if record:
            history.append((tau * start @ log_z, segment_sum(policy * (preference - first), ptr), chain.visits(start)))
        residual = largest(advantage)
        converged = residual <= tol + 1e-13 * largest(log_z)
        if converged or step == limit:
            break
        preference = rows.row_log_softmax(preference + rate * advantage, ptr)
    if not converged and steps is None:
        warnings.warn(f"path programming stopped with a residual of {residual:.3g}", ZDeepWarning, stacklevel=2)

    measures, choice_policy = None, np.zeros(len(mdp.action))
    choice_policy[system.choices] = policy
    if record:
        value, divergence, visits = zip(*history, strict=True)
        curves = np.zeros((2, len(value), mdp.n_states))
        curves[:, :, system.states] = divergence, visits - visits[0]
        measures = PathMeasures(np.array(value), *curves)
    return PathProgram(choice_policy, system.scatter(tau * log_z, mdp.n_states, -np.inf), residual, step, measures)


@dataclass(frozen=True, eq=False, repr=False)
class PathGradient:
    """Each state's last choice is the dependent one (Eq. 7); the others, `free`, have a preference A = log policy."""

    correlations: Floats  # [C, C], the mean product of two choices' counts on a path
    free: Ints  # [F]
    gradient: Floats  # [F], Eq. 9
    fisher: Floats  # [F, F], Eq. 25


def path_gradient(mdp: TabularMDP, choice_policy: ArrayLike, tau: float = 1.0, foresight: float = 0.99) -> PathGradient:
    """The dense quantities of Eq. 10, for small problems.

    Args:
        mdp: The problem, with at most 5,000 choices and states.
        choice_policy: [C], positive, and summing to 1 in each state.
        tau: The temperature, which is the price of leaving the prior.
        foresight: The probability that a path survives each step.

    Returns:
        An object with `correlations` [C, C], the mean product of two choices' counts on a path; `free` [F], all choices
        but each state's last; and over those the `gradient` [F] and the `fisher` matrix [F, F].

    Raises:
        InputError: If the problem is too large, the policy is not of that kind, or `foresight` is 1 and no episode from
            some state ends.
    """
    _check(mdp, tau, foresight)
    policy, state = np.asarray(choice_policy, dtype=float), owners(mdp.state_ptr)
    if (size := max(len(state), mdp.n_states)) > MAX_DENSE:
        raise InputError(f"counter correlations are dense: {size} choices or states are over the limit of {MAX_DENSE}")
    rows.require(policy.shape == state.shape, "choice_policy", f"of shape {state.shape}", policy.shape)
    average, p = choices.by_state(mdp, policy), choices.dynamics(mdp)
    for bad in state[~(policy > 0) | (np.abs(average.sum(axis=1) - 1) > 1e-9)[state]][:1]:
        raise InputError(f"the policy of {choices.state_name(mdp, bad)} must be positive and sum to 1")
    chain, ends = average @ p, np.flatnonzero(np.diff(mdp.state_ptr) == 0)
    for bad in np.flatnonzero(~rows.reaches(chain, ends) & (foresight == 1))[:1]:
        raise InputError(f"no episode from {choices.state_name(mdp, bad)} ends; set foresight below 1")

    successor = np.linalg.inv(np.eye(mdp.n_states) - foresight * chain.toarray())
    counts = (mdp.start @ successor)[state] * policy
    later = counts[:, None] * (foresight * p @ successor)[:, state] * policy  # the paper's E lacks the foresight
    correlations = np.diag(counts) + later + later.T

    last = mdp.state_ptr[state + 1] - 1
    free = np.flatnonzero(np.arange(len(state)) != last)
    unit = sparse.eye_array(len(state), format="csr")
    score = unit[free] - sparse.diags_array((policy / policy[last])[free]) @ unit[last[free]]  # Eq. 18
    reward = mean_reward(mdp) + foresight * (p @ (mdp.final_reward * mdp.terminal))
    gain = reward - tau * (np.log(policy) - _log_prior(mdp))
    return PathGradient(correlations, free, score @ (correlations @ gain), score @ correlations @ score.T)


def _log_prior(mdp: TabularMDP) -> Floats:
    return rows.row_log_softmax(np.zeros(len(mdp.action)), mdp.state_ptr) if mdp.log_prior is None else mdp.log_prior


def _check(mdp: TabularMDP, tau: float, foresight: float) -> None:
    rows.require(0 < tau < np.inf, "tau", "positive and finite", tau)
    rows.require(0 < foresight <= 1, "foresight", "above 0 and at most 1", foresight)
    if foresight == 1 and not mdp.terminal.any():
        raise InputError("foresight must be below 1, since the problem has no terminal state")
