"""How training episodes choose actions. This decides what is seen, and never enters a target."""

from typing import Any

import torch
from torch import Generator, Tensor

from zdeep.envs.base import Env, draw
from zdeep.learn.settings import ExploreSettings
from zdeep.nets.heads import ILLEGAL

TABLE_ENTRIES = 2**18


class Explorer:
    """Follows the policy, with uniform actions mixed in. The first slots are scouts, where states are discrete.

    A uniform action is held for a heavy-tailed number of steps (Dabney et al., 2021), which builds up momentum.
    Scouts head for the nearest action that is untried or long unused, by learning real-time A* (Korf, 1990) on a hashed
    table. That finds a far goal in time polynomial in the number of states, where a random walk may not.
    """

    def __init__(self, env: Env, n: int, settings: ExploreSettings, generator: Generator) -> None:
        self.env, self.settings, self.generator = env, settings, generator
        self.scouts = round(settings.scouts * n) if env.discrete and not env.starts_anywhere else 0
        self.distance = torch.zeros(TABLE_ENTRIES // env.n_actions | 1 if self.scouts else 0, env.n_actions)
        self.held, self.holding = torch.zeros(2, n, dtype=torch.long)
        self._slots = torch.arange(n)

    def act(self, state: Tensor, log_z_sa: Tensor, progress: float) -> tuple[Tensor, Tensor]:
        """Actions [N], and the probability with which each was taken."""
        settings = self.settings
        epsilon = settings.epsilon + min(1.0, 2 * progress) * (settings.final_epsilon - settings.epsilon)
        legal = log_z_sa > ILLEGAL
        prob = log_z_sa.softmax(1) if settings.rule == "proportional" else _uniform(log_z_sa == log_z_sa.amax(1, True))
        if settings.hold > 1:
            prob = self._hold(prob, legal, epsilon)
        elif epsilon:
            prob = prob.lerp(_uniform(legal), epsilon)
        if self.scouts:
            distance = self._distance(state[: self.scouts], legal[: self.scouts])
            prob[: self.scouts] = _uniform(distance == distance.amin(1, True))
        action = draw(prob, self.generator)
        return action, prob[self._slots, action]

    def observe(self, state: Tensor, action: Tensor, following: Tensor, cut: Tensor) -> None:
        """`following` is where each slot acts next, which is a new start where the episode was `cut`."""
        if self.settings.hold > 1:
            self.held, self.holding = action, self.holding * ~cut
        if k := self.scouts:
            beyond = self._distance(following[:k], self.env.legal(following[:k])).amin(1)
            entry = self._row(state[:k]) * self.env.n_actions + action[:k]
            self.distance.view(-1).scatter_reduce_(
                0, entry, 1 + torch.maximum(beyond, self.distance.view(-1)[entry]), "amax"
            )

    def _hold(self, prob: Tensor, legal: Tensor, epsilon: float) -> Tensor:
        begins, length = torch.rand(2, len(prob), generator=self.generator)
        holds = (self.holding > 0) & legal[self._slots, self.held]
        begins = (begins < epsilon) & ~holds
        extra = length.clamp(min=1 / self.settings.hold).reciprocal().long() - 1  # P(more than n steps) = 1 / (n + 1)
        self.holding = torch.where(begins, extra, (self.holding - 1) * holds)
        prob = torch.where(begins[:, None], _uniform(legal), prob)
        return torch.where(holds[:, None], self.held[:, None] == torch.arange(prob.shape[1]), prob)

    def _row(self, state: Tensor) -> Tensor:
        return self.env.keys(state) % len(self.distance)

    def _distance(self, state: Tensor, legal: Tensor) -> Tensor:
        return self.distance[self._row(state)].masked_fill(~legal, torch.inf)

    def state_dict(self) -> dict[str, Any]:
        return {"distance": self.distance, "held": self.held, "holding": self.holding}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.distance, self.held, self.holding = saved["distance"], saved["held"], saved["holding"]


def _uniform(mask: Tensor) -> Tensor:
    return mask / mask.sum(1, keepdim=True)
