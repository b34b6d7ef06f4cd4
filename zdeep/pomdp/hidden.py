"""A `TabularPOMDP` as an environment, and any environment whose states can be listed as a `TabularPOMDP`."""

from typing import Any

import torch
from scipy.sparse import csr_array, vstack
from torch import Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.pomdp import TabularPOMDP
from zdeep.core.tables import SUM_TOLERANCE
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
        self.start_seen = pomdp.start_seen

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
        return {"mdp": super().arguments()["mdp"], "start_seen": self.start_seen, **own}


def saved_pomdp(
    mdp: dict[str, Any], observation: dict[str, Any], labels: list[str] | None, discount: float, start_seen: bool
) -> Pomdp:
    """The inverse of `Pomdp.arguments`."""
    matrix = csr_array(tuple(observation[part].numpy() for part in PARTS), shape=tuple(observation["shape"]))
    return Pomdp(TabularPOMDP(saved_table(mdp, "anywhere").mdp, matrix, labels, start_seen), discount)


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
    mdp, size, parts = listing.mdp, max(1, CHUNK_ENTRIES // count_observations(problem)), []
    landed = torch.zeros(mdp.n_actions, mdp.n_states, dtype=torch.bool)
    landed[mdp.action[listing.transition_choice], mdp.next_state] = True
    landed[:, torch.from_numpy(mdp.terminal)] = False
    for action in range(problem.n_actions):
        for chunk, needed in zip(states.split(size), landed[action].split(size), strict=True):
            prob = problem.observation_probs(chunk, torch.full((len(chunk),), action)).double()
            proper = ((prob.sum(1) - 1).abs() < SUM_TOLERANCE) & (prob >= 0).all(1)
            if len(wrong := chunk[needed & ~proper]):
                where = f"state {wrong[0].tolist()}, action {action}"
                raise InputError(f"observation_probs must be non-negative and sum to 1, and is not at {where}")
            parts.append(csr_array(torch.where(proper[:, None], prob / prob.sum(1, keepdim=True), 0.0).numpy()))
    return TabularPOMDP(mdp, vstack(parts, format="csr"))


def observation_probs(problem: Problem, state: Tensor, action: Tensor) -> Tensor:
    """[B, O], for a blind agent too."""
    return problem.observation_probs(state, action).float() if problem.hides_state else torch.ones(state.shape[0], 1)


def count_observations(problem: Problem) -> int:
    return observation_probs(problem, problem.start(1, torch.Generator()), torch.zeros(1, dtype=torch.long)).shape[1]
