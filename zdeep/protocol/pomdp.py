"""A `TabularPOMDP` as an environment, and any environment whose states can be listed as a `TabularPOMDP`."""

from typing import Any

import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.pomdp import TabularPOMDP
from zdeep.protocol.listing import CHUNK_ENTRIES, Listing, list_states
from zdeep.protocol.problem import Problem
from zdeep.protocol.table import Table, saved_table
from zdeep.protocol.wrappers import Horizon, at_time

MAX_HIDDEN = 100_000  # states, for a belief to be a vector over all of them
PARTS = ("data", "indices", "indptr")


class Pomdp(Table):
    def __init__(self, pomdp: TabularPOMDP, discount: float) -> None:
        super().__init__(pomdp.mdp)
        self.pomdp, self.file_discount, self.observation_labels = pomdp, discount, pomdp.observation_labels

    def observation_probs(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.from_numpy(self.pomdp.observation[(action * self.mdp.n_states + state[:, 0]).numpy()].toarray())

    def for_training(self, ensemble: Ensemble, uses_model: bool) -> Problem:
        return self if uses_model else super().for_training(ensemble, uses_model)

    def arguments(self) -> dict[str, Any]:
        matrix, labels = self.pomdp.observation, self.pomdp.observation_labels
        observation = {part: torch.tensor(getattr(matrix, part)) for part in PARTS} | {
            "shape": list(map(int, matrix.shape))
        }
        own = {"observation": observation, "labels": labels and list(labels), "discount": self.file_discount}
        return {"mdp": super().arguments()["mdp"], **own}


def saved_pomdp(mdp: dict[str, Any], observation: dict[str, Any], labels: list[str] | None, discount: float) -> Pomdp:
    """The inverse of `Pomdp.arguments`."""
    matrix = csr_array(tuple(observation[part].numpy() for part in PARTS), shape=tuple(observation["shape"]))
    return Pomdp(TabularPOMDP(saved_table(mdp, "anywhere").mdp, matrix, labels), discount)


def list_hidden(problem: Problem, limit: int = MAX_HIDDEN) -> Listing:
    """With a horizon, every state is listed at every time, since a user may ask about a belief there."""
    if not isinstance(problem, Horizon) or (problem.n_states or 0) > limit or problem.inner.all_states() is None:
        return list_states(problem, limit)
    states = list_states(problem.inner, limit).states
    return list_states(problem, limit, torch.cat([at_time(states, time) for time in range(problem.horizon)]))


def tabulated(listing: Listing) -> TabularPOMDP:
    """An environment with no observation model is one with a single observation."""
    problem, states = listing.problem, listing.states
    if isinstance(problem, Pomdp):
        return problem.pomdp
    if not problem.hides_state:
        return TabularPOMDP.blind(listing.mdp)
    chunks, parts = states.split(max(1, CHUNK_ENTRIES // count_observations(problem))), []
    for action in range(problem.n_actions):
        for chunk in chunks:
            prob = problem.observation_probs(chunk, torch.full((len(chunk),), action)).double()
            parts.append(csr_array((prob / prob.sum(1, keepdim=True)).nan_to_num(0.0).numpy()))
    return TabularPOMDP(listing.mdp, vstack(parts, format="csr"))


def observation_probs(problem: Problem, state: Tensor, action: Tensor) -> Tensor:
    """[B, O], for a blind agent too."""
    return problem.observation_probs(state, action).float() if problem.hides_state else torch.ones(state.shape[0], 1)


def count_observations(problem: Problem) -> int:
    return observation_probs(problem, problem.start(1, torch.Generator()), torch.zeros(1, dtype=torch.long)).shape[1]
