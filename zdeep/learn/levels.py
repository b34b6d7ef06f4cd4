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


class Levels:
    """Remembers where each cursor last led, so that a change also crosses those that a round did not visit."""

    def __init__(self, n: int, length: int) -> None:
        self.led_to = torch.full((n,), -1)
        self.damping = 1 - 0.25 / length  # a cursor may lead to itself in every step that was seen

    def changes(self, residual: Tensor, here: Tensor, there: Tensor, goes_on: Tensor) -> Tensor:
        """From each cursor's mean residual, and steps from the cursors `here` to `there`."""
        n, visits = len(residual), torch.bincount(here, minlength=len(residual))
        onward = goes_on & (here != there)
        self.led_to.scatter_reduce_(0, here[onward], there[onward], "amax", include_self=False)
        skipped = ((visits == 0) & (self.led_to >= 0)).nonzero()[:, 0]
        share = torch.cat([goes_on / visits[here], torch.ones(len(skipped))]).double().numpy()
        ends = torch.cat([here, skipped]).numpy(), torch.cat([there, self.led_to[skipped]]).numpy()
        system = sparse.eye_array(n, format="csc") - self.damping * sparse.csc_array((share, ends), shape=(n, n))
        return torch.from_numpy(spsolve(system, residual.double().numpy())).float()
