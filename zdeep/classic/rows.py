"""Log-space arithmetic on the rows of a sparse matrix, and the checks on matrices that users hand in."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from zdeep.core.errors import InputError
from zdeep.core.segments import Bools, Floats, Ints, expand, owners, segment_max, segment_softmax, segment_sum

Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


def row_lse(entries: Floats, ptr: Ints) -> Floats:
    """The log-sum-exp of each row; -inf for an empty one."""
    return segment_softmax(entries, ptr)[0]


def row_log_softmax(entries: Floats, ptr: Ints) -> Floats:
    """Log probabilities within each row. A row of -inf stays so."""
    return entries - expand(np.nan_to_num(row_lse(entries, ptr), neginf=0.0), ptr)


def row_greedy(entries: Floats, ptr: Ints, tie: float = 1e-9) -> Floats:
    """Equal probabilities on the entries within `tie` of their row's largest."""
    best = entries >= expand(segment_max(entries, ptr), ptr) - tie
    return best / expand(segment_sum(best, ptr), ptr)


def with_entries(pattern: sparse.csr_array, entries: Floats) -> sparse.csr_array:
    """A matrix that has `entries` where `pattern` stores its own."""
    return sparse.csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), shape=pattern.shape)


def draw(matrix: sparse.csr_array, cumulative: Floats, rows: Ints, rng: np.random.Generator) -> Ints:
    """One column from each of `rows` of a stochastic matrix, given the running sum of its entries."""
    entry = np.searchsorted(cumulative, rows + rng.random(len(rows)))
    return matrix.indices[np.clip(entry, matrix.indptr[rows], matrix.indptr[rows + 1] - 1)]


def reaches(graph: sparse.csr_array, goals: Ints) -> Bools:
    """Which states have a path to one of `goals` along the stored entries."""
    links = with_entries(graph, np.ones(graph.nnz)).T
    return np.isfinite(csgraph.dijkstra(links, indices=goals, unweighted=True, min_only=True))


def square_matrix(matrix: Matrix, name: str) -> sparse.csr_array:
    """A private sparse copy of a square matrix whose entries are finite and not negative."""
    try:
        result = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float).copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of numbers: {error}") from None
    if result.ndim != 2 or result.shape[0] != result.shape[1] or not result.shape[0]:
        raise InputError(f"{name} must be a square matrix, not one of shape {result.shape}")
    result.sum_duplicates()
    result.eliminate_zeros()
    for entry in np.flatnonzero(~np.isfinite(result.data) | (result.data < 0))[:1]:
        state = owners(result.indptr)[entry]
        raise InputError(
            f"{name} has {result.data[entry]} in the row of state {state}; entries must be finite and >= 0"
        )
    return result


def stochastic_matrix(matrix: Matrix, absorbing: ArrayLike = ()) -> sparse.csr_array:
    """Checked passive dynamics. The rows of `absorbing` states are replaced by self-loops."""
    passive = square_matrix(matrix, "passive")
    stays = np.zeros(passive.shape[0])
    stays[state_indices(absorbing, len(stays), "terminal")] = 1.0
    passive = square_matrix(sparse.diags_array(1 - stays) @ passive + sparse.diags_array(stays), "passive")
    total = passive.sum(axis=1)
    for state in np.flatnonzero(np.abs(total - 1) > 1e-6)[:1]:
        raise InputError(f"the passive probabilities of state {state} sum to {total[state]:.7g}, not 1")
    passive.data /= total[owners(passive.indptr)]
    return passive


def state_vector(vector: ArrayLike, n_states: int, name: str) -> Floats:
    """One finite number for each state."""
    result = np.array(vector, dtype=float)
    if result.shape != (n_states,):
        raise InputError(f"{name} must hold one number for each of {n_states} states, not shape {result.shape}")
    for state in np.flatnonzero(~np.isfinite(result))[:1]:
        raise InputError(f"{name} is {result[state]} at state {state}; it must be finite")
    return result


def state_indices(states: ArrayLike, n_states: int, name: str) -> Ints:
    """A flat array of valid state numbers."""
    result = np.ravel(states)
    if result.size and result.dtype.kind not in "iu":
        raise InputError(f"{name} must hold state numbers, not {result.dtype} values; np.flatnonzero converts a mask")
    for state in result[(result < 0) | (result >= n_states)][:1]:
        raise InputError(f"{name} names state {state}, but the states are 0 to {n_states - 1}")
    return result.astype(np.int64)


def require(holds: bool | np.bool_, name: str, must_be: str, given: object) -> None:
    """Refuse a setting."""
    if not holds:
        raise InputError(f"{name} must be {must_be}, not {given!r}")


def require_count(name: str, given: object) -> None:
    """Refuse anything but a positive integer."""
    require(isinstance(given, int | np.integer) and given >= 1, name, "a whole number, at least 1", given)
