"""Any environment with a model as a `TabularMDP`, for the oracle."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.core.limits import MAX_STATES
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import owners
from zdeep.protocol.env import Outcomes
from zdeep.protocol.problem import START_SAMPLES, Problem
from zdeep.protocol.spaces import brief

CHUNK_ENTRIES = 2**20


class TooManyStatesError(InputError):
    def __init__(self, limit: int, count: int | None = None) -> None:
        have = f"about 10^{len(str(count)) - 1} states, more" if count else "more states"
        super().__init__(f"the environment has {have} than the {limit:,} that can be listed; zdeep.train needs no list")


@dataclass(frozen=True, eq=False)
class Listing:
    """`states[i]` is state i of `mdp`. They are in order of their keys."""

    problem: Problem
    states: Tensor
    mdp: TabularMDP

    def index(self, state: Tensor) -> Tensor:
        return _find(self._keys, self.problem.keys(state))

    def holds(self, state: Tensor) -> Tensor:
        """[B], true for the states that are listed."""
        keys = self.problem.keys(state)
        return self._keys[torch.searchsorted(self._keys, keys).clamp_(max=len(self._keys) - 1)] == keys

    @cached_property
    def _keys(self) -> Tensor:
        return self.problem.keys(self.states)

    @cached_property
    def choice_state(self) -> np.ndarray:
        return owners(self.mdp.state_ptr)

    @cached_property
    def transition_choice(self) -> np.ndarray:
        return owners(self.mdp.choice_ptr)

    @cached_property
    def reachable(self) -> np.ndarray:
        """[S], true where a training episode can come."""
        if self.problem.starts_anywhere:
            return np.ones(self.mdp.n_states, dtype=bool)
        return spread(self.choice_state[self.transition_choice], self.mdp.next_state, self.mdp.start > 0)


def spread(source: np.ndarray, target: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The mask of nodes that edges lead to from the mask `roots`."""
    n = len(roots)
    source, target = np.append(source, np.full(roots.sum(), n)), np.append(target, np.flatnonzero(roots))
    graph = sparse.csr_array((np.ones(len(source), dtype=bool), (source, target)), shape=(n + 1, n + 1))
    found = np.zeros(n + 1, dtype=bool)
    found[csgraph.breadth_first_order(graph, n, return_predecessors=False)] = True
    return found[:n]


def list_states(problem: Problem, limit: int = MAX_STATES, roots: Tensor | None = None) -> Listing:
    """List the states reached from the starts and `roots`, and tabulate the model.

    Raises `TooManyStatesError` above `limit`.
    """
    if not problem.has_model:
        raise InputError("the environment has no model of its transitions, so its states cannot be listed")
    if problem.n_states and problem.n_states > limit:
        raise TooManyStatesError(limit, problem.n_states)
    if (mdp := problem.tabular()) is not None:
        return Listing(problem, torch.arange(mdp.n_states)[:, None], mdp)
    generator = torch.Generator().manual_seed(0)
    starts, start_prob, _ = problem.start_distribution()
    states = problem.all_states()
    if states is None:
        roots = problem.training_start(START_SAMPLES, generator) if roots is None else roots
        states = _search(problem, torch.cat([starts, roots]), limit)
    keys, order = problem.keys(states).sort()
    states = states[order]
    del order
    return Listing(problem, states, _tabulate(problem, states, keys, starts, start_prob))


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The position of one row for each distinct key, in order of key, and each row's index among those."""
    unique, inverse = torch.unique(keys, return_inverse=True)
    return torch.empty_like(unique).scatter_(0, inverse, torch.arange(len(keys))), inverse


def _expand(problem: Problem, states: Tensor) -> Iterator[tuple[Tensor, Tensor, Outcomes, Tensor]]:
    """Chunks of states with their choices [B, A], outcomes, and the mask [B, A, K] of real transitions."""
    for chunk in states.split(max(1, CHUNK_ENTRIES // problem.outcomes(states[:1]).next_state.numel())):
        choices = problem.legal(chunk) & ~problem.terminal(chunk)[:, None]
        outcomes = problem.outcomes(chunk)
        yield chunk, choices, outcomes, choices[..., None] & (outcomes.prob > 0)


def _search(problem: Problem, roots: Tensor, limit: int) -> Tensor:
    frontier = roots[distinct(problem.keys(roots))[0]]
    layers, seen = [frontier], problem.keys(frontier).numpy()
    while len(frontier):
        found = []
        for _, _, outcomes, real in _expand(problem, frontier):
            landed = outcomes.next_state[real]
            _refuse_outside(problem, landed)
            keys, first = np.unique(problem.keys(landed).numpy(), return_index=True)
            place = np.searchsorted(seen, keys)
            new = seen[place.clip(max=len(seen) - 1)] != keys
            seen = np.insert(seen, place[new], keys[new])
            found.append(landed[first[new]])
            if len(seen) > limit:
                raise TooManyStatesError(limit)
        layers.append(frontier := torch.cat(found))
    return torch.cat(layers)


def _refuse_outside(problem: Problem, landed: Tensor) -> None:
    """A state outside the space may share its key with another, and would be taken for it."""
    if (outside := problem.out_of_space(landed)).any():
        raise InputError(f"step leads to the state {brief(landed[outside][0])}, which is outside observation_space")


def _find(sorted_keys: Tensor, keys: Tensor) -> Tensor:
    index = torch.searchsorted(sorted_keys, keys).clamp_(max=len(sorted_keys) - 1)
    if (sorted_keys[index] != keys).any():
        raise InputError("the environment reached a state that is not among its listed states")
    return index


def _tabulate(problem: Problem, states: Tensor, keys: Tensor, starts: Tensor, start_prob: Tensor) -> TabularMDP:
    parts: dict[str, list[np.ndarray]] = {}
    for chunk, choices, outcomes, real in _expand(problem, states):
        prob = outcomes.prob.double()
        columns = {
            "state_ptr": choices.sum(1, dtype=torch.int32),
            "action": choices.nonzero()[:, 1].int(),
            "choice_ptr": real.sum(2, dtype=torch.int32)[choices],
            "next_state": _find(keys, problem.keys(outcomes.next_state[real])).int(),
            "prob": (prob / prob.sum(2, keepdim=True))[real],  # float32 thirds do not sum to 1 in float64
            "reward": outcomes.reward[real].double(),
            "terminal": problem.terminal(chunk),
            "final_reward": torch.where(problem.terminal(chunk), problem.final_reward(chunk).double(), 0.0),
        }
        if (log_prior := problem.log_prior(chunk)) is not None:
            columns["log_prior"] = log_prior[choices].double()
        for name, column in columns.items():
            parts.setdefault(name, []).append(column.numpy())
    arrays: dict = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    for name in ("state_ptr", "choice_ptr"):
        arrays[name] = np.append(0, arrays[name].cumsum(dtype=np.int64))
    arrays["start"] = np.bincount(_find(keys, problem.keys(starts)).numpy(), start_prob.numpy(), minlength=len(states))
    return TabularMDP(n_actions=problem.n_actions, **arrays)
