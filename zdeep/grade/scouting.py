"""Random policies that a beam keeps some room for, so that it meets modes which its guess would drop early."""

import numpy as np

from zdeep.core.compiled import compiled
from zdeep.grade.paths import Branches

SCOUTS = 4  # in each beam
LONGEST_WARM_UP, COLDEST, STRONGEST_BIAS = 32, 4.0, 4.0


class Scouts:
    """A scout acts at random for a while, then follows the guess one step at a time, with its own taste in actions.

    Its paths are not ranked by their weight, so it stays in a valley that pays only later.
    """

    def __init__(self, beams: int, n_actions: int, rng: np.random.Generator) -> None:
        warm_up, coldness, bias = rng.random((3, beams, SCOUTS))
        self.warm_up = LONGEST_WARM_UP**warm_up - 1
        self.coldness = COLDEST ** (2 * coldness - 1)
        strength = STRONGEST_BIAS * (2 * bias - 1).clip(min=0)  # half have none
        self.bias = strength[:, None] * rng.normal(size=(beams, n_actions, SCOUTS))

    def moved(self, chances: np.ndarray, step: int, beam: np.ndarray, branches: Branches) -> np.ndarray:
        """From each scout's chance of being in each state [B, scouts], its chance of taking each branch."""
        coldness = self.coldness * (step >= self.warm_up)
        return _moved(chances, beam, branches.parent, branches.action, branches.guess, coldness, self.bias)


@compiled
def _moved(
    chances: np.ndarray,
    beam: np.ndarray,
    parent: np.ndarray,
    action: np.ndarray,
    guess: np.ndarray,
    coldness: np.ndarray,
    bias: np.ndarray,
) -> np.ndarray:
    best, total = np.full(len(beam), -1e300), np.zeros(chances.shape)
    liking = np.empty((len(parent), chances.shape[1]))
    for i, up in enumerate(parent):
        best[up] = max(best[up], guess[i])
    for i, up in enumerate(parent):
        regret = max(guess[i] - best[up], -100.0)
        for j in range(chances.shape[1]):
            liking[i, j] = np.exp(coldness[beam[up], j] * regret + bias[beam[up], action[i], j])
            total[up, j] += liking[i, j]
    for i, up in enumerate(parent):
        for j in range(chances.shape[1]):
            liking[i, j] *= chances[up, j] / total[up, j]
    return liking
