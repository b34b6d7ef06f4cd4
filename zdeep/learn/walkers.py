"""Where the walks recipe finds its states: on walks out of the goal, and with wanderers, who never go back to it."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.learn import ranks
from zdeep.learn.targets import Targets
from zdeep.protocol.problem import Problem
from zdeep.protocol.walks import Walked, walk

SHORTEST, FIRST_LENGTH, LONGEST = 8, 16, 1000
FEWEST_WALKERS = 256  # long walks are thinned, since neighbours on one teach much the same
WANDERERS, BURN_IN = 256, 500
WANDERED = -1.0  # stands for how far their walks have come
APART = 0.7  # standard deviations of log Z, by which the ends of walks may differ from where wanderers are
GROWTH = 1.5  # of the length, at most, in a round


class Walkers:
    """`wandering` is the wanderers' share of the states."""

    def __init__(self, problem: Problem, ensemble: Ensemble, wandering: float, generator: Generator) -> None:
        self.problem, self.ensemble, self.wandering, self.generator = problem, ensemble, wandering, generator
        self.length, self.wanderers = float(FIRST_LENGTH), problem.walk_start(WANDERERS, generator)
        self._wander(BURN_IN)

    def rows(self, wanted: int, played: Tensor) -> tuple[Targets, Walked]:
        """About so many states in random order, with `played` among them, and the walks from which the rest are.

        The columns of `Targets.log_z` are the action that leads back, how far the walk had come, from 0 to 1, and its
        log weight. Only walks have a positive value in the second.
        """
        length, wandered = round(self.length), self._wander(math.ceil(self.wandering * wanted / WANDERERS))
        wanted = max(wanted // 4, wanted - len(played) - len(wandered))
        n = max(FEWEST_WALKERS, math.ceil(wanted / length))
        walked = walk(self.problem, n, length, self.ensemble.beta, self.ensemble.mu, self.generator)
        kept = torch.randperm(len(walked.state), generator=self.generator)[:wanted]
        of_walks = torch.stack([walked.action, walked.depth / length, walked.log_weight], dim=1)[kept]
        of_others = torch.zeros(len(wandered) + len(played), 3)
        of_others[: len(wandered), 1] = WANDERED
        order = torch.randperm(len(kept) + len(of_others), generator=self.generator)
        state = torch.cat([walked.state[kept], wandered, played])[order]
        beta, weight = torch.full((len(state),), self.ensemble.beta), torch.ones(len(state), 1)
        return Targets(state, beta, torch.cat([of_walks, of_others])[order], weight), walked

    def adapt_length(self, rows: Targets, log_z: Tensor) -> None:
        """Walks grow until, by the network's `log_z`, they end about as far from the goal as the wanderers are."""
        how_far = rows.log_z[:, 1]
        ends, far = log_z[how_far > 0.75], log_z[how_far == WANDERED]
        apart = (ends.mean() - far.mean()) / far.std() if min(len(ends), len(far)) > 1 else torch.tensor(APART)
        pull = (ranks.average(apart.nan_to_num(APART)) / APART - 1).clamp(-0.5, 1.0)
        self.length = min(LONGEST, max(SHORTEST, self.length * GROWTH ** float(pull)))

    def _wander(self, steps: int) -> Tensor:
        met = walk(self.problem, WANDERERS, steps, 0.0, 0.0, self.generator, self.wanderers).state
        if len(met):
            self.wanderers = met[torch.arange(-WANDERERS, 0) % len(met)]
        else:  # none could go on
            self.wanderers = self.problem.walk_start(WANDERERS, self.generator)
        return met

    def state_dict(self) -> dict[str, Any]:
        return {"length": self.length, "wanderers": self.wanderers}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.length, self.wanderers = saved["length"], saved["wanderers"]
