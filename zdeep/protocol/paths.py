"""One path in a user's terms, as the states and actions that zdeep works with."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import lowest_values, unflatten


def as_observations(problem: Problem, given: Any) -> Any:
    """Flat rows, as a sampled episode has them, in the shape of the space. Anything else is left as it is."""
    leaves = problem.observed_leaves
    shaped = leaves[0].path or len(leaves[0].shape) > 1
    if shaped and isinstance(given, np.ndarray | Tensor) and given.shape[1:] == (sum(leaf.width for leaf in leaves),):
        return unflatten(leaves, torch.as_tensor(np.asarray(given) - lowest_values(leaves)))
    return given


def action_indices(problem: Problem, actions: Any, n_states: int) -> Tensor:
    """[T], for a path of T or T + 1 states: the inverse of `own_actions`."""
    if problem.factors:
        raise InputError("the actions are chosen one dimension at a time, and too many to give each a probability")
    known, given = np.asarray(problem.own_actions(np.arange(problem.n_actions))), np.asarray(actions)
    if given.dtype.kind not in "iufb" or not given.ndim or (given.size and given.shape[1:] != known.shape[1:]):
        raise InputError(f"actions must be a list of the environment's actions, one for each step, not {actions!r:.80}")
    if n_states - len(given) not in (0, 1):
        raise InputError(f"a path of {len(given)} actions has as many states, or one more, and not {n_states}")
    known = known.reshape(len(known), -1)
    rows = given.reshape(len(given), 1, known.shape[1])
    same = np.asarray((np.isclose(rows, known) if known.dtype.kind == "f" else rows == known).all(2))
    if not same.any(1).all():
        raise InputError(f"{given[~same.any(1)][0].tolist()} is none of the environment's actions")
    return torch.from_numpy(same.argmax(1))
