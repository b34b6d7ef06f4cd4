"""Probabilities that miss a sum of 1 only because they were written with few digits."""

import numpy as np

from zdeep.core.segments import Floats, Ints
from zdeep.formats.text import PathLike, counted, doubt

# How far each may be off, by its decimals. Two decimals must be rounded, not cut, or 0.5 and 0.49 would pass.
_SLACK = {5: 1e-5, 4: 1e-4, 3: 1e-3, 2: 0.005}
_MOST_SLACK = 0.025  # of a sum; it admits six times 0.17
_ROUND_OFF = 1e-7  # of float32


def unrounded(path: PathLike, prob: Floats, group: Ints, tolerance: float) -> Floats:
    """Scale the distributions whose rounding explains their sum, with a warning. The caller refuses the others.

    Args:
        path: The file, for the warning.
        prob: Probabilities [N].
        group: The distribution that each belongs to [N], numbered from 0.
        tolerance: A sum this close to 1 is left as it is.

    Returns:
        The probabilities [N].
    """
    total = np.bincount(group, prob)
    error = np.abs(total - 1)
    doubtful = (error > tolerance) & (error < _MOST_SLACK)
    if not doubtful.any():
        return prob
    slack = np.zeros(len(total))
    for decimals, each in _SLACK.items():
        is_longer = np.abs(prob - prob.round(decimals)) > _ROUND_OFF
        slack[np.bincount(group, is_longer) == 0] = each
    rounded = doubtful & (error < slack * np.bincount(group, prob > 0) - _ROUND_OFF)
    if rounded.any():
        sums = f"{counted(int(rounded.sum()), 'sum')} of probabilities, such as {total[rounded][0]:.6g}"
        doubt(path, None, f"rounding is taken to explain {sums}; they are scaled to 1")
    return prob / np.where(rounded, total, 1)[group]
