"""Inverse optimal control: the costs that best explain observed transitions (Todorov, Eq. 19)."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from zdeep.classic import rows
from zdeep.classic.rows import Matrix
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.segments import Floats, Ints, owners, segment_softmax


@dataclass(frozen=True, eq=False, repr=False)
class InferredCosts:
    """What the data determine; NaN elsewhere."""

    cost_to_go: Floats  # [S], up to one constant in each group
    cost: Floats  # [S]
    group: Ints  # [S], -1 for states never landed on
    steps: int  # of Newton's method


def inverse_control(passive: Matrix, counts: Matrix, known: Mapping[int, float] | None = None) -> InferredCosts:
    """Maximum-likelihood costs, from the transitions of an optimal controller.

    The data compare only states that compete as successors, so the cost-to-go is free by a constant in each such group:
    one as a rule, two on a bipartite walk. A state's cost is given where the free constants cancel.

    Args:
        passive: [S, S], the passive dynamics.
        counts: [S, S], how often the controller went from x to x'.
        known: Maps a state to its cost-to-go, which fixes its group. Any other group has its minimum at 0.

    Returns:
        An object with `cost_to_go` [S] and `cost` [S], which are NaN where the data leave them open; `group` [S], which
        is -1 for states never landed on; and the `steps` of Newton's method.

    Raises:
        InputError: If `counts` is empty or has a transition that `passive` rules out, or `known` names two states of a
            group, or one that was never landed on.
    """
    seen = rows.square_matrix(counts, "counts")
    chain = rows.square_matrix(passive, "passive")
    n_states = chain.shape[0]
    rows.require(seen.shape == chain.shape, "counts", f"of shape {chain.shape}", seen.shape)
    left, landed = seen.sum(axis=1), seen.sum(axis=0)
    chain = rows.stochastic_matrix(chain, absorbing=np.flatnonzero((left == 0) & (chain.sum(axis=1) == 0)))
    if not seen.nnz:
        raise InputError("counts holds no transition")
    for state, successor in zip(*((seen > 0) > (chain > 0)).nonzero(), strict=True):
        raise InputError(f"counts has a transition from state {state} to state {successor}, which passive rules out")

    # The likelihood has a maximum only within a strong component of "could have gone to" and "was seen coming from".
    links = sparse.block_array([[None, chain], [seen.T, None]])
    source_group, group = csgraph.connected_components(links, connection="strong")[1].reshape(2, -1)
    rivals = rows.with_entries(chain, chain.data * (source_group[owners(chain.indptr)] == group[chain.indices]))
    rivals.eliminate_zeros()
    cost_to_go, estimated = np.full(n_states, np.nan), landed > 0
    cost_to_go[estimated], steps = _minimise(rivals[:, estimated], left, landed[estimated])

    offset, fixed = np.full(2 * n_states, np.inf), np.zeros(2 * n_states, bool)
    np.minimum.at(offset, group[estimated], cost_to_go[estimated])
    for state, value in (known or {}).items():
        if not estimated[rows.state_indices(state, n_states, "known")[0]]:
            raise InputError(f"known names state {state}, on which no transition landed")
        if fixed[group[state]]:
            raise InputError(f"known names state {state} and another of its group; one state fixes a group")
        offset[group[state]], fixed[group[state]] = cost_to_go[state] - value, True
    cost_to_go -= offset[group]

    cost = cost_to_go + rows.row_lse(np.log(rivals.data) - cost_to_go[rivals.indices], rivals.indptr)
    cost[(group != source_group) & ~(fixed[group] & fixed[source_group])] = np.nan
    labels = np.full(n_states, -1)
    labels[estimated] = np.unique(group[estimated], return_inverse=True)[1]
    return InferredCosts(cost_to_go, cost, labels, steps)


def _minimise(passive: sparse.csr_array, left: Floats, landed: Floats) -> tuple[Floats, int]:
    """Newton's method on Eq. 19: move v until the control lands on each state as often as the data did."""
    log_p, sources = np.log(passive.data), left > 0

    def loss(v: Floats) -> float:
        return float(landed @ v + left[sources] @ rows.row_lse(log_p - v[passive.indices], passive.indptr)[sources])

    def control(v: Floats) -> sparse.csr_array:
        return rows.with_entries(passive, segment_softmax(log_p - v[passive.indices], passive.indptr)[1])

    v, step, error = np.zeros(len(landed)), 0, np.inf
    while error > 1e-10 and step < 200:
        step += 1
        v += np.log(left @ control(v) / landed)  # iterative scaling: Newton alone gains one nat a step on rare states
        u = control(v)
        gradient = landed - left @ u
        error = np.abs(gradient / landed).max()
        # diag(U'c) - U' diag(c) U is a graph Laplacian, which loses no digits; the ridge holds the free constants.
        hessian = csgraph.laplacian(u.T @ sparse.diags_array(left) @ u) + sparse.diags_array(1e-13 * landed)
        move = -splu(hessian.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(gradient)
        move *= 100 / max(np.abs(move).max(), 100)
        ceiling = loss(v) + 1e-13 * landed @ (1 + np.abs(v))
        while loss(v + move) > ceiling:
            move /= 2
        v += move
    if error > 1e-10:
        warnings.warn(f"inverse control stopped with counts matched only to {error:.1e}", ZDeepWarning, stacklevel=3)
    return v, step
