"""The Bellman equation of the cursor alone. Solving it moves log Z across a long episode in one round."""

import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor


def tempered_mean(error: Tensor, weight: Tensor, group: Tensor, n: int, unit: float) -> Tensor:
    """For each of n groups, the change that the tempered loss asks of all its members."""
    total = torch.bincount(group, weight, n).clamp(min=1e-9)
    centre = torch.bincount(group, weight * error, n) / total
    ratio = ((error - centre[group]) / unit).clamp(max=600).double().exp()
    return centre + unit * (torch.bincount(group, weight * ratio, n) / total).clamp(min=1).log().float()


def level_changes(residual: Tensor, here: Tensor, there: Tensor, goes_on: Tensor, length: int) -> Tensor:
    """From each cursor's mean residual, and steps from the cursors `here` to `there`."""
    n = len(residual)
    share = goes_on / torch.bincount(here, minlength=n)[here]
    moves = sparse.csc_array((share.double().numpy(), (here.numpy(), there.numpy())), shape=(n, n))
    damping = 1 - 0.25 / length  # a cursor may lead to itself in every step that was seen
    return torch.from_numpy(
        spsolve(sparse.eye_array(n, format="csc") - damping * moves, residual.double().numpy())
    ).float()
