"""Beliefs as mixtures of the nearest points of a regular grid: Freudenthal's triangulation (Lovejoy, 1991)."""

import numpy as np
from scipy.sparse import csr_array

from zdeep.core.segments import Floats, Ints, pointers


def onto_grid(beliefs: csr_array, divisions: int) -> tuple[Ints, Floats, csr_array]:
    """For each corner: its belief's row, its weight, and its probabilities, which are multiples of 1 / `divisions`.

    The corners are what rounding the cumulative probabilities gives, as the threshold for rounding up goes from 0 to 1.
    """
    sizes = np.diff(beliefs.indptr)
    used = np.arange(sizes.max()) < sizes[:, None]
    mass, states = np.zeros(used.shape), np.zeros(used.shape, beliefs.indices.dtype)
    mass[used], states[used] = beliefs.data, beliefs.indices
    cumulative = mass.cumsum(1)
    whole, fraction = np.divmod(divisions * (cumulative / cumulative[:, -1:]), 1)
    thresholds = np.sort(fraction, axis=1)  # the first is 0, since the last cumulative probability is 1
    weights = np.diff(thresholds, axis=1, append=1.0)
    row, corner = np.nonzero(weights)
    counts = np.diff(whole[row] + (fraction[row] > thresholds[row, corner, None]), axis=1, prepend=0.0)
    held = counts > 0
    entries = counts[held] / divisions, states[row][held], pointers(held.sum(1))
    return row, weights[row, corner], csr_array(entries, shape=(len(row), beliefs.shape[1]))
