"""Equations linear in Z, given the logs of the entries of W: z = W z with fixed ends, and the Perron vector."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from zdeep import exact
from zdeep.classic.rows import row_lse, with_entries
from zdeep.core.errors import ZDeepError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, owners

GAP = 1e-12  # the relative precision of an eigenvalue


def as_mdp(log_weight: sparse.csr_array, ends: Ints, log_z_ends: Floats | float) -> TabularMDP:
    """The deterministic MDP, one action to a stored entry, whose Z at beta 1 and mu 0 solves z = W z."""
    terminal, final_reward = np.zeros(log_weight.shape[0], bool), np.zeros(log_weight.shape[0])
    terminal[ends], final_reward[ends] = True, log_z_ends
    state = owners(log_weight.indptr)
    kept = np.flatnonzero(~terminal[state])
    return TabularMDP(
        n_actions=max(int(np.diff(log_weight.indptr).max()), 1),
        state_ptr=np.searchsorted(state[kept], np.arange(len(terminal) + 1)),
        action=(kept - log_weight.indptr[state[kept]]).astype(np.int32),
        choice_ptr=np.arange(len(kept) + 1),
        next_state=log_weight.indices[kept].astype(np.int32),
        prob=np.ones(len(kept)),
        reward=log_weight.data[kept],
        terminal=terminal,
        final_reward=final_reward,
        start=np.full(len(terminal), 1 / len(terminal)),
    )


def solve_linear(log_weight: sparse.csr_array, ends: Ints, log_z_ends: Floats | float, tol: float = 1e-11) -> Floats:
    """log z, where z = W z except at `ends`; -inf at states that cannot reach them."""
    return exact.solve(as_mdp(log_weight, ends, log_z_ends), beta=1.0, mu=0.0, tol=tol).log_z


def perron(log_weight: sparse.csr_array) -> tuple[float, Floats]:
    """The logs of the largest eigenvalue of W and of its right eigenvector, which keeps its precision at any depth.

    Noda's inverse iteration finds the eigenvalue, and the eigenvector where it matters to the eigenvalue. The far tail
    would drown in round-off, so it comes from a Z equation with those entries fixed. Every row needs an entry.
    """
    n_states, state = log_weight.shape[0], owners(log_weight.indptr)
    log_z, settled = np.zeros(n_states), 0
    for _ in range(10_000):
        # An inverse step moves an entry by at most -log(GAP). Half a power step has no such limit.
        log_z = (log_z + row_lse(log_weight.data + log_z[log_weight.indices], log_weight.indptr)) / 2
        log_z -= log_z.max()
        scaled = log_weight.data + log_z[log_weight.indices] - log_z[state]
        log_root = row_lse(scaled, log_weight.indptr).max()  # the Collatz-Wielandt bound from above
        shifted = (1 + GAP) * sparse.eye_array(n_states) - with_entries(log_weight, np.exp(scaled - log_root))
        factors = splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        growth = factors.solve(np.ones(n_states))
        log_z += np.log(growth / growth.max())
        settled += growth.max() > 0.25 / GAP
        if settled == 3:
            occupancy = factors.solve(np.ones(n_states), trans="T")
            core = np.flatnonzero(occupancy > 1e-3 * occupancy.max())
            return float(log_root), solve_linear(
                with_entries(log_weight, log_weight.data - log_root), core, log_z[core]
            )
    raise ZDeepError("the principal eigenvalue did not converge; the costs may span too many orders of magnitude")
