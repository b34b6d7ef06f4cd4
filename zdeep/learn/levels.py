"""The Bellman equation of the cursor alone. Solving it moves log Z across a long episode in one round."""

import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor


def tempered_mean(error: Tensor, weight: Tensor, group: Tensor, n: int, unit: float, steepest: float) -> Tensor:
    """For each of n groups, the change that the tempered loss asks of all its members. One with few hardly moves."""
    ratio = (error / unit).clamp(max=steepest).exp()
    mean = (torch.bincount(group, weight * ratio, n) + 1) / (torch.bincount(group, weight, n) + 1)
    return unit * mean.log()


def level_changes(traced: Tensor, here: Tensor, there: Tensor, goes_on: Tensor, decay: float, length: int) -> Tensor:
    """From each cursor's mean traced residual, and steps from the cursors `here` to `there`."""
    n = len(traced)
    share = goes_on / torch.bincount(here, minlength=n)[here]
    moves = sparse.csc_array((share.double().numpy(), (here.numpy(), there.numpy())), shape=(n, n))
    one_step = traced.double().numpy() - decay * moves @ traced.double().numpy()
    damping = 1 - 0.25 / length  # a cursor may lead to itself in every step that was seen
    return torch.from_numpy(spsolve(sparse.eye_array(n, format="csc") - damping * moves, one_step)).float()
