"""The map recipe: keep each sampled step once, back up over all of them, and spend the network on the policy.

This is close to value iteration on a sampled model, distilled into the network.
"""

from typing import Any

import torch
from torch import Tensor

from zdeep.learn.replay import Rollout, side_by_side
from zdeep.learn.standard import StandardLearner
from zdeep.learn.targets import Targets
from zdeep.protocol.listing import distinct

LEVEL_WEIGHT = 0.03  # of the error that all of a state's actions share, which the policy ignores
FOCUS = 0.5  # of a batch is drawn by its error, since one wrong cell in a doorway loses every cell behind it
MOST_FIRST_ROUNDS = 100


class MapLearner(StandardLearner):
    def prepare(self) -> None:
        super().prepare()
        self.known: Rollout | None = None  # [1, N]
        self.network.repeats = True

    def with_replay(self, fresh: Rollout, log_z_sa: Tensor) -> tuple[Rollout, Tensor]:
        """An untried action keeps the network's guess, and holds up every state behind it. So all are tried first."""
        found = self._remember(fresh)
        for _ in range(0 if self.steps else MOST_FIRST_ROUNDS):
            found = found and self._remember(self.collector.collect(self.settings.unroll, 0.0)[0])
        assert self.known
        return self.known, self.network.log_z_sa(self.known.state[0], self.known.beta[0])[None]

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        return self.algorithm.rule.loss(predicted, _eased(predicted, batch))

    def batches(self, targets: Targets, updates: int) -> list[Tensor | slice]:
        size = self.settings.batch
        predicted = torch.cat(list(map(self.head, targets.state.split(size), targets.beta.split(size))))
        error = (targets.weight * (_eased(predicted, targets) - predicted) * (targets.log_z - predicted)).sum(1)
        error = error.nan_to_num(0.0).clamp(min=1e-12)
        chance = FOCUS * error / error.mean() + 1 - FOCUS
        return list(torch.multinomial(chance, updates * size, replacement=True, generator=self.generator).split(size))

    def _remember(self, rollout: Rollout) -> bool:
        """Whether any step was new."""
        problem, before = self.head.problem, self.known.action.numel() if self.known else 0
        steps = Rollout(*(field.flatten(0, 1)[None] for field in rollout))
        steps = side_by_side(self.known, steps) if self.known else steps
        first, _ = distinct(problem.keys(steps.state[0]) * problem.n_actions + steps.action[0])
        self.known = Rollout(*(field.index_select(1, first) for field in steps))
        return len(first) > before

    def recipe_state(self) -> dict[str, Any]:
        return super().recipe_state() | {"known": self.known and list(self.known)}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        super().load_recipe_state(saved)
        self.known = saved["known"] and Rollout(*saved["known"])


def _eased(predicted: Tensor, targets: Targets) -> Tensor:
    error = targets.weight * (targets.log_z - predicted.detach())
    shared = error.sum(1, keepdim=True) / targets.weight.sum(1, keepdim=True)
    return targets.log_z - (1 - LEVEL_WEIGHT) * shared
