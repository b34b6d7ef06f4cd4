"""Two fixed-point iterations of Rahme & Adams: the power method for Z, and the Boltzmann baseline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from zdeep import exact
from zdeep.classic import choices, rows
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import DivergenceError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, segment_softmax, segment_sum
from zdeep.exact.system import mean_reward

SAFE_NATS = 300.0  # a product of two numbers within this many nats of 1 fits a float
CHECK_EVERY = 8


@dataclass(frozen=True, eq=False, repr=False)
class PowerIteration:
    log_z: Floats  # [S]
    residual: float  # the largest change of log Z in the last step
    steps: int


def power_iteration(
    mdp: TabularMDP, beta: float = 1.0, mu: float = 0.0, steps: int | None = None, tol: float = 1e-9
) -> PowerIteration:
    """Z <- C Z from Z = 1 (Rahme & Adams, section 2.4), which is Todorov's Z iteration on `LMDP.mdp`.

    On random dynamics it solves the averaged backup (Eq. 12). Steps are plain sparse products; before they could
    underflow, Z is folded into the matrix, so any depth is safe.

    Args:
        mdp: The problem.
        beta: The inverse temperature.
        mu: What each step adds to log Z.
        steps: The most to take.
        tol: It stops when a step changes no log Z by more than this.

    Returns:
        An object with `log_z` [S], the `steps` taken, and `residual`, the largest change in the last of them.

    Raises:
        InputError: If the start cannot reach a terminal state.
        DivergenceError: If log Z does not settle, and `steps` was not given.
    """
    Ensemble(beta, mu)
    limit = 100_000 + 100 * mdp.n_states if steps is None else steps
    rows.require_count("steps", limit)
    ptr, log_weight = mdp.choice_ptr[mdp.state_ptr], np.log(mdp.prob) + beta * mdp.reward + mu
    if mdp.log_prior is not None:
        log_weight += np.repeat(mdp.log_prior, np.diff(mdp.choice_ptr))
    shape, index = (mdp.n_states, mdp.n_states), sparse.get_index_dtype(maxval=max(len(log_weight), mdp.n_states))
    matrix = sparse.csr_array((log_weight, mdp.next_state.astype(index), ptr.astype(index)), shape, copy=True)
    matrix.data[:] = np.isfinite(log_weight)
    alive = rows.reaches(matrix, np.flatnonzero(mdp.terminal))
    choices.check_start(mdp, alive, "cannot reach a terminal state")
    live, fixed = np.flatnonzero(alive & ~mdp.terminal), np.flatnonzero(~alive | mdp.terminal)
    log_z, step, residual = np.where(alive, beta * mdp.final_reward * mdp.terminal, -np.inf), 0, np.inf

    while residual > tol and step < limit:
        ahead = log_weight + log_z[mdp.next_state]
        change = rows.row_lse(ahead, ptr)[live] - log_z[live]
        residual = np.abs(change).max(initial=0.0)
        # No later step changes log Z by more than this one, which bounds how far Z can drift from 1.
        block = min(limit - step, int(SAFE_NATS / max(residual, 1e-3)))
        if block < CHECK_EVERY or residual <= tol:
            log_z[live] += change
            step += 1
            continue
        matrix.data = np.exp(ahead - np.repeat(np.where(alive, log_z, 0.0), np.diff(ptr)))
        z = np.ones(mdp.n_states)
        for _ in range(block // CHECK_EVERY):
            for _ in range(CHECK_EVERY):
                previous, z = z, matrix @ z
                z[fixed] = 1.0
            step, residual = step + CHECK_EVERY, np.abs(np.log(z / previous)).max()
            if residual <= tol:
                break
        log_z += np.log(z)
    if residual > tol and steps is None:
        raise DivergenceError(f"log Z still changes by {residual:.3g} a step after {step} steps; lower mu")
    return PowerIteration(log_z, float(residual), step)


@dataclass(frozen=True, eq=False, repr=False)
class BoltzmannPolicy:
    value: Floats  # [S]
    choice_policy: Floats  # [C]


def boltzmann_policy(mdp: TabularMDP, beta: float = 1.0, gamma: float = 1.0, tol: float = 1e-9) -> BoltzmannPolicy:
    """The policy softmax(beta Q) whose own action values are Q (Rahme & Adams, Eq. 11).

    The equation is no contraction and can have several solutions: this is the one reached from the optimal values.

    Args:
        mdp: The problem.
        beta: The inverse temperature.
        gamma: The discount.
        tol: It stops when every value meets its equation within this.

    Returns:
        An object with `value` [S] and `choice_policy` [C].

    Raises:
        InputError: If the start has no finite value.
        DivergenceError: If the values do not settle.
    """
    Ensemble(beta, gamma=gamma)
    layout, alive = choices.finite_part(mdp, gamma)
    p, reward = choices.dynamics(mdp), mean_reward(mdp)
    value, live = np.where(alive, exact.optimal(mdp, gamma).value, 0.0), alive & ~mdp.terminal
    for _ in range(100_000):
        q = reward + gamma * (p @ value)
        policy = segment_softmax(np.where(layout.viable, beta * q, -np.inf), mdp.state_ptr)[1]
        change = live * (segment_sum(policy * q, mdp.state_ptr) - value)
        value += change / 2  # a full step can oscillate
        if np.abs(change).max() <= tol:
            return BoltzmannPolicy(np.where(alive, value, -np.inf), policy)
    state = choices.state_name(mdp, np.abs(change).argmax())
    raise DivergenceError(f"the Boltzmann value of {state} does not settle; raise beta or lower gamma")
