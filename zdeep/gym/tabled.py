"""A Gymnasium environment whose `unwrapped.P` is a true model."""

from typing import Any

import numpy as np
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.mdp import TabularMDP
from zdeep.gym.episodes import GymEpisodes, Reading
from zdeep.gym.played import GymEnv
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import Leaf
from zdeep.protocol.table import Beginning, Table
from zdeep.protocol.wrappers import Wrapper


class GymTable(Table):
    """Only heads that need the model are trained in it.

    `always_seen` keeps the networks of format 1 as they were: all had an input for the table's end, and its pruning.
    """

    truncates = True

    def __init__(
        self, mdp: TabularMDP, outside: GymEnv, starts: Beginning = "fixed", always_seen: bool = False
    ) -> None:
        super().__init__(mdp, starts)
        self.outside, self.always_seen = outside, always_seen
        self.max_steps, self.imposed_limit, self.parallel = outside.max_steps, outside.imposed_limit, outside.parallel
        self.copies = None if self.starts_anywhere else outside.copies

    def for_training(self, ensemble: Ensemble, uses_model: bool) -> Problem:
        if uses_model:  # a backup through the model reads every landing state, so none may go untrained
            return Table.for_training(GymTable(self.mdp, self.outside, "anywhere"), ensemble, uses_model)
        return super().for_training(ensemble, uses_model) if self.always_seen else Unseen(self)

    def observation(self, state: Tensor) -> Any:
        """The table's last state, its end, is no observation, and what is said of it is never read."""
        return self.outside.observation(state.clamp(max=self.mdp.n_states - 2))

    def as_played(self) -> Problem:
        return self if self.always_seen else self.outside

    @property
    def observed_leaves(self) -> list[Leaf]:
        return self.outside.leaves

    def episodes_from(self, starts: Problem, n: int, generator: Generator, training: bool) -> Episodes:
        if training and self.starts_anywhere:
            return super().episodes_from(starts, n, generator, training)
        reading = Reading(self.outside.leaves, masked=False, listed=True)
        return GymEpisodes(self, self.outside.supply, reading, n, generator, training)

    def own_actions(self, index: np.ndarray) -> np.ndarray:
        return self.outside.own_actions(index)

    def arguments(self) -> dict[str, Any]:
        return self.outside.arguments() | {"mdp": super().arguments()["mdp"], "always_seen": self.always_seen}


class Unseen(Wrapper):
    """The table of a network that learns by playing. It serves the grade and the agent, and training never sees it."""

    inner: GymTable

    def features(self, state: Tensor) -> Tensor:
        return self.inner.outside.features(state)

    def tabular(self) -> TabularMDP:
        return self.inner.mdp
