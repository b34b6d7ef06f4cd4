"""Anyone's Gymnasium environment as a zdeep environment."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.errors import ZDeepWarning
from zdeep.gym.actions import Actions
from zdeep.gym.episodes import GymEpisodes, Reading
from zdeep.gym.supply import Supply
from zdeep.gym.trial import UNLIMITED_STEPS
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import Features, Leaf, unflatten

PARALLEL = 64


@dataclasses.dataclass(eq=False)
class GymEnv(Problem):
    """An environment that can only be played. A state is the flattened observation, then the action mask if it has one.

    `source` holds the id, arguments and wrappers that make it again, where it has those.
    """

    leaves: list[Leaf] = dataclasses.field()
    actions: Actions
    masked: bool = False
    hides_mask: bool = False  # some source forbids more than the observation's own mask does
    max_steps: int = UNLIMITED_STEPS
    imposed_limit: bool = False
    copies: int | None = None
    source: dict[str, Any] | None = None
    supply: Supply | None = None

    deterministic = False
    truncates = True

    def __post_init__(self) -> None:
        self.n_actions, self.factors = len(self.actions.unmasked), self.actions.factors
        self.parallel, self.width = self.copies or PARALLEL, sum(leaf.width for leaf in self.leaves)
        self._encode, self._unmasked = Features(self.leaves), torch.from_numpy(self.actions.unmasked)

    def features(self, state: Tensor) -> Tensor:
        return self._encode(state)

    def observation(self, state: Tensor) -> Any:
        return unflatten(self.leaves, state[:, : self.width])

    def raw_features(self) -> list[Leaf]:
        return [leaf for leaf in self.leaves if leaf.kind != "discrete"]

    def terminal(self, state: Tensor) -> Tensor:
        return torch.zeros(state.shape[0], dtype=torch.bool)

    def legal(self, state: Tensor) -> Tensor:
        return state[:, self.width :] > 0 if self.masked else self._unmasked.expand(state.shape[0], -1)

    def keys(self, state: Tensor) -> Tensor:
        return super().keys(state[..., : self.width])

    def own_actions(self, index: np.ndarray) -> np.ndarray:
        return self.actions.decode(index)

    def read_mask(self, given: Any) -> np.ndarray:
        return self.actions.mask(given)

    @property
    def needs_mask(self) -> bool:
        shown = [leaf.width for leaf in self.leaves if leaf.path == ("action_mask",)]
        return self.masked and (shown != [self.n_actions] or len(self.actions.sizes) > 1 or self.hides_mask)

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        if not self.masked:
            return state
        if action_mask is None and self.needs_mask:
            message = "the agent was trained with action masks but got none, so it may favour an illegal action"
            warnings.warn(f"{message}; pass action_mask=", ZDeepWarning, stacklevel=2)
        if action_mask is None:
            action_mask = self._shown_mask(state)
        return torch.cat([state, action_mask.to(state.dtype) * self._unmasked], dim=1)

    def _shown_mask(self, state: Tensor) -> Tensor:
        parts = state.split([leaf.width for leaf in self.leaves], dim=1)
        for leaf, part in zip(self.leaves, parts, strict=True):
            if leaf.path == ("action_mask",) and leaf.width == self.n_actions and len(self.actions.sizes) == 1:
                return part
        return torch.ones(state.shape[0], self.n_actions)

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return GymEpisodes(self, self.supply, Reading(self.leaves, self.masked), n, generator, training)

    def arguments(self) -> dict[str, Any]:
        names = ("masked", "hides_mask", "max_steps", "imposed_limit", "copies", "source")
        plain = {"leaves": list(map(dataclasses.asdict, self.leaves)), "actions": dataclasses.asdict(self.actions)}
        return plain | {name: getattr(self, name) for name in names}
