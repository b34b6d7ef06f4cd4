"""Policies that climb the ground-state density of a Hamiltonian on a graph."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import logsumexp

from zdeep.classic import choices, rows
from zdeep.classic.linear import perron, solve_linear
from zdeep.classic.rows import Matrix
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, owners, segment_max
from zdeep.exact.system import mean_reward


@dataclass(frozen=True, eq=False, repr=False)
class GroundState:
    log_density: Floats  # [S], log psi^2, summing to 1; -inf where psi is 0
    next_state: Ints  # [S], the densest neighbour (Eq. 10); the state itself if no neighbour has any density
    energy: float


@dataclass(frozen=True, eq=False, repr=False)
class GroundStatePolicy(GroundState):
    choice_policy: Floats  # [C], shared equally among the actions that lead to the densest neighbours


def ground_state(adjacency: Matrix, potential: ArrayLike) -> GroundState:
    """The lowest eigenvector psi of H = diag(out-degree) - adjacency + diag(potential), in logs, at any depth.

    A state with no edge to another is terminal. Terminal states that share the lowest energy each have their own ground
    state, and the density is the mean of theirs.

    Args:
        adjacency: [S, S], dense or sparse. `adjacency[x, y]` weighs the edge from x to y, and is not negative.
        potential: [S].

    Returns:
        An object with `log_density` [S], the log of psi^2 normalised to sum to 1; `next_state` [S], each state's
        densest neighbour; and the eigenvalue `energy`.

    Raises:
        InputError: If the shapes disagree, or no edge leads to the terminal state of lowest potential.
    """
    edges = rows.square_matrix(adjacency, "adjacency")
    level = rows.state_vector(potential, edges.shape[0], "potential")
    hops = rows.square_matrix(edges - sparse.diags_array(edges.diagonal()), "adjacency")  # a self-loop cancels in H
    degree = hops.sum(axis=1)
    energy = float(level[degree == 0].min(initial=np.inf))
    log_density = None
    if level.min() < energy:  # a well may lie lower than every terminal state
        ceiling = (degree + level).max() + (degree.max() or 1.0)
        shifted = hops + sparse.diags_array(ceiling - degree - level)
        log_root, log_psi = perron(rows.with_entries(shifted, np.log(shifted.data)))
        if (lowest := ceiling - np.exp(log_root)) < energy - 1e-10 * np.exp(log_root):
            energy, log_density = float(lowest), _log_density(log_psi)
    if log_density is None:
        log_density = _terminal_density(
            hops, degree + level - energy, np.flatnonzero((degree == 0) & (level == energy))
        )

    state, ahead = owners(edges.indptr), log_density[edges.indices]
    best = np.flatnonzero((rows.row_greedy(ahead, edges.indptr, tie=0.0) > 0) & np.isfinite(ahead))
    movers, first = np.unique(state[best], return_index=True)
    next_state = np.arange(len(level))
    next_state[movers] = edges.indices[best[first]]
    return GroundState(log_density, next_state, energy)


def _terminal_density(hops: sparse.csr_array, diagonal: Floats, ends: Ints) -> Floats:
    """For each of `ends`, psi(x) = sum_y A[x, y] psi(y) / H[x, x] with psi = 1 there: a Z equation."""
    if hops.nnz and not np.isin(hops.indices, ends).any():
        raise InputError(f"no edge leads to state {ends[0]}, the terminal state with the lowest potential")
    log_weight = rows.with_entries(hops, np.log(hops.data / diagonal[owners(hops.indptr)]))
    total = np.full(len(diagonal), -np.inf)
    for end in ends:
        total = np.logaddexp(total, _log_density(solve_linear(log_weight, np.array([end]), 0.0)))
    return total - np.log(len(ends))


def _log_density(log_psi: Floats) -> Floats:
    return 2 * log_psi - logsumexp(2 * log_psi)


def ground_state_policy(mdp: TabularMDP) -> GroundStatePolicy:
    """The ground state of a deterministic MDP: each action is an edge, and the potential is minus a state's reward.

    Args:
        mdp: Its rewards must not depend on the action, and it must have no prior.

    Returns:
        What `ground_state` gives, and `choice_policy` [C], shared equally among the actions that lead to the densest
        neighbours.

    Raises:
        InputError: If the problem is not of that kind, its ground state never ends, or the start cannot reach it.
    """
    state = owners(mdp.state_ptr)
    landing, reward = mdp.next_state[mdp.choice_ptr[:-1]], mean_reward(mdp)
    choice = owners(mdp.choice_ptr)
    for bad in choice[mdp.next_state != landing[choice]][:1]:
        raise InputError(
            f"a ground state needs deterministic dynamics, but action {mdp.action[bad]} of"
            f" {choices.state_name(mdp, state[bad])} has several outcomes"
        )
    high = segment_max(reward, mdp.state_ptr)
    for bad in np.flatnonzero(~np.isclose(reward, high[state], rtol=1e-9, atol=1e-12))[:1]:
        raise InputError(
            "a ground state needs a reward that does not depend on the action, but the actions of"
            f" {choices.state_name(mdp, state[bad])} pay {reward[bad]:g} and {high[state[bad]]:g}"
        )
    if mdp.log_prior is not None and mdp.log_prior.any():
        raise InputError("a ground state has no place for a prior over actions, and this problem has one")

    potential = -np.where(mdp.terminal, mdp.final_reward, high)
    dead_end = np.isinf(potential)
    potential[dead_end] = potential[~dead_end].max(initial=0.0) + 1  # it must not attract
    ground = ground_state(choices.by_state(mdp, np.ones(len(state))) @ choices.dynamics(mdp), potential)
    if mdp.terminal.any() and not np.isfinite(ground.log_density[mdp.terminal]).any():
        peak = choices.state_name(mdp, ground.log_density.argmax())
        raise InputError(f"the ground state sits at {peak} and never ends, as steps pay more than any final reward")
    choices.check_start(mdp, np.isfinite(ground.log_density), "cannot reach the states of lowest potential")
    policy = rows.row_greedy(ground.log_density[landing], mdp.state_ptr)
    return GroundStatePolicy(ground.log_density, ground.next_state, ground.energy, policy)
