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
from zdeep.gym.masks import mask_columns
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
    reads_masks: bool = False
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
        return self.masked and (self.hides_mask or mask_columns(self.leaves) is None or len(self.actions.sizes) > 1)

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        if not self.masked:
            return state
        columns, mask = mask_columns(self.leaves), self._unmasked.expand(state.shape[0], -1)
        if action_mask is not None:
            mask = mask & (action_mask > 0)
        elif columns is None or self.hides_mask:
            message = "the agent was trained with action masks but got none, so it may favour an illegal action"
            warnings.warn(f"{message}; pass action_mask=", ZDeepWarning, stacklevel=2)
        if columns and len(self.actions.sizes) == 1:
            mask = mask & (state[:, columns] > 0)
        elif columns and not torch.compiler.is_exporting():
            mask = mask & torch.from_numpy(np.array([self.actions.mask(row) for row in state[:, columns].numpy()]))
        return torch.cat([state, mask.to(state.dtype)], dim=1)

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return GymEpisodes(self, self.supply, Reading(self.leaves, self.masked), n, generator, training)

    def arguments(self) -> dict[str, Any]:
        names = ("masked", "reads_masks", "hides_mask", "max_steps", "imposed_limit", "copies", "source")
        plain = {"leaves": list(map(dataclasses.asdict, self.leaves)), "actions": dataclasses.asdict(self.actions)}
        return plain | {name: getattr(self, name) for name in names}
