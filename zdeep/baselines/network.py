"""How a baseline trains the network of any recipe: through log Z(s, a) alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from zdeep.learn.level import follow_units
from zdeep.learn.parts import Context, Level, Regress, Targets
from zdeep.learn.regress import Batches, GradientSteps, Objective, shuffled
from zdeep.learn.schedules import held_then_linear
from zdeep.learn.settings import OptimSettings
from zdeep.nets.heads import Head
from zdeep.nets.level_heads import LevelHead

LONGEST_ROTATED = 512  # inputs can be wide, and a rotation costs the square of its side


class ActionValues(nn.Module):
    """A head whose outputs are log Z(s, a) [B, A], whatever its own columns are."""

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.head = head

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.head.log_z_sa(state, beta)


class Units(Level):
    """The standard trunk expects its units to follow its inputs and targets (van Hasselt et al., 2016)."""

    def follow(self, sample: Any, residuals: Any, targets: Targets) -> Targets:
        if isinstance(self.head, LevelHead):
            follow_units(self.head, targets[targets.weight[:, 0] > 0], targets.state, targets.beta)
        return targets


def gradient_steps(
    optim: OptimSettings, objective: Objective, batches: Batches = shuffled
) -> Callable[[Context], Regress]:
    """`objective` is given log Z(s, a) [B, A]."""
    return partial(
        GradientSteps,
        optim=optim,
        objective=objective,
        rate=held_then_linear,
        batches=batches,
        longest_rotated=LONGEST_ROTATED,
        outputs=ActionValues,
    )
