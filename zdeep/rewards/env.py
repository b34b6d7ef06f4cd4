"""A `zdeep.Env` with features, each a function of states [B, D] and actions [B], whose states can be listed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.core.limits import MAX_STATES
from zdeep.core.segments import Floats
from zdeep.formats.paths import Path, as_numbers
from zdeep.protocol.listing import Listing, list_states
from zdeep.protocol.paths import as_observations
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import brief
from zdeep.protocol.wrappers import Horizon, at_time
from zdeep.rewards.likelihood import Decisions
from zdeep.rewards.model import ListedModel, Observed, Options, Steps, as_columns, named
from zdeep.rewards.table import find_choices

Feature = Callable[[Tensor, Tensor], Tensor]
CHUNK = 2**12  # states whose outcomes are held at once
FEATURE_CHUNK = 2**16


def functions_of(features: Any) -> dict[str, Feature]:
    functions = named(features, "a function of (state, action)")
    for name, function in functions.items():
        if not callable(function):
            raise InputError(f"for an environment, the feature {name!r} must be a function of (state, action)")
    return functions


def one_for_each(values: Any, n: int, what: str) -> Tensor:
    """What a user's function gave for n choices, as float64 [n]."""
    if not isinstance(values, Tensor | np.ndarray) or tuple(values.shape) not in ((n,), (n, 1)):
        found = f"shape {tuple(values.shape)}" if hasattr(values, "shape") else f"a {type(values).__name__}"
        raise InputError(f"{what} must give one number for each of its {n} rows, but gave {found}")
    return torch.as_tensor(values).reshape(n).double()


@torch.no_grad()
def measure(functions: Mapping[str, Feature], state: Tensor, action: Tensor) -> Floats:
    """The features [B, F] of legal choices."""
    chunks = list(zip(state.split(FEATURE_CHUNK), action.split(FEATURE_CHUNK), strict=True))
    columns = {
        name: torch.cat([one_for_each(function(s, a), len(a), f"the feature {name!r}") for s, a in chunks]).numpy()
        for name, function in functions.items()
    }
    return as_columns(columns, len(action), lambda row: f"at state {brief(state[row])}, action {int(action[row])}")


def states_of(problem: Problem, path: Path) -> Tensor:
    """[T, D] or [T + 1, D]."""
    try:
        given = path.states
        if isinstance(given[0], str) and problem.tabular() is None:
            given = np.array([as_numbers(text) for text in given])
        elif isinstance(given[0], Tensor):
            given = torch.stack(list(given))
        states = problem.observe(as_observations(problem, given))[0]
    except ValueError as error:
        raise InputError(f"{path.name}: {error}") from None
    if len(states) != len(path.states):
        raise InputError(f"{path.name}: each state must be a whole observation, of {states.shape[1]} numbers")
    return states


@dataclass(frozen=True, eq=False)
class Played:
    """Paths that the environment allows. Shapes: N steps of P paths."""

    steps: Steps
    state: Tensor  # [N, D]
    action: Tensor  # [N]


@torch.no_grad()
def replay(problem: Problem, paths: Sequence[Path], horizon: int | None) -> Played:
    """Raises ImpossiblePathError at a step that does not exist."""
    steps = Steps.of(paths, [len(path.actions) for path in paths], horizon)
    visited = [states_of(problem, path) for path in paths]
    state = torch.cat([states[: len(path.actions)] for states, path in zip(visited, paths, strict=True)])
    after = torch.cat([states.roll(-1, 0)[: len(path.actions)] for states, path in zip(visited, paths, strict=True)])
    goes_on = steps.time + 1 < np.array([len(states) for states in visited])[steps.path]
    action, rows = actions_of(problem, steps), torch.arange(len(state))

    def at(path: Path, time: int) -> str:
        return brief(states_of(problem, path)[time])

    steps.refuse(problem.terminal(state).numpy(), lambda path, t: f"the episode has ended in state {at(path, t)}")
    steps.refuse(
        ~problem.legal(state)[rows, action].numpy(),
        lambda path, t: f"action {path.actions[t]} is not legal in state {at(path, t)}",
    )
    leads = []
    for own in rows.split(CHUNK):
        landed, possible = _landings(problem, state[own], action[own])
        same = torch.isclose(landed.double(), after[own, None].double(), 1e-6, 1e-6).all(2)
        leads.append((same & possible).any(1))
    steps.refuse(
        goes_on & ~torch.cat(leads).numpy(),
        lambda path, t: f"action {path.actions[t]} does not lead from state {at(path, t)} to {at(path, t + 1)}",
    )
    return Played(steps, state, action)


def actions_of(problem: Problem, steps: Steps) -> Tensor:
    """[N]."""
    try:
        action = np.concatenate(
            [np.asarray(path.actions, np.float64).reshape(len(path.actions)) for path in steps.paths]
        )
    except (TypeError, ValueError):
        raise InputError("each of a path's actions must be one whole number") from None
    steps.refuse(~np.isin(action, range(problem.n_actions)), lambda path, t: f"there is no action {path.actions[t]}")
    return torch.from_numpy(action).long()


def _landings(problem: Problem, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor]:
    """Where each action may lead [B, K, D], and which of those [B, K] it can."""
    if problem.deterministic:
        return problem.step(state, action, torch.Generator())[0][:, None], torch.ones(len(state), 1, dtype=torch.bool)
    outcomes, rows = problem.outcomes(state), torch.arange(len(state))
    return outcomes.next_state[rows, action], outcomes.prob[rows, action] > 0


@torch.no_grad()
def outlines(problem: Problem, paths: Sequence[Path]) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The first state of each path, its length, and whether it ended. Its steps need not exist any more."""
    steps = Steps.of(paths, [len(path.actions) for path in paths], None)
    visited, length = [states_of(problem, path) for path in paths], steps.time[steps.last] + 1
    last, action = torch.stack([states[-1] for states in visited]), actions_of(problem, steps)[length.cumsum() - 1]
    landed, possible = _landings(problem, last, action)
    may_end = (problem.terminal(landed.flatten(0, 1)).view(possible.shape) & possible).any(1)
    may_end |= ~problem.legal(last)[torch.arange(len(last)), action]
    has_last = length < [len(states) for states in visited]
    ended = np.where(has_last, problem.terminal(last).numpy(), may_end.numpy())
    return torch.stack([states[0] for states in visited]), length, ended


def by_state(state: Tensor, counts: Floats) -> dict[tuple[Any, ...], Floats]:
    """Counts [B, A], summed for each distinct state [B, D] that has any."""
    met = counts.any(1)
    distinct, group = np.unique(state.numpy()[met], axis=0, return_inverse=True)
    totals = np.zeros((len(distinct), counts.shape[1]))
    np.add.at(totals, group.ravel(), counts[met])
    return dict(zip(map(tuple, distinct.tolist()), totals, strict=True))


class EnvModel(ListedModel):
    """It lists what can be reached from the states that it is asked about. With gamma = 0, that is one step."""

    def __init__(self, problem: Problem, features: Any, options: Options, paths: Sequence[Path]) -> None:
        self.problem, self.options, self.functions = problem, options, functions_of(features)
        self.names, self._timed = list(self.functions), problem
        if horizon := options.horizon if options.gamma else 1:
            self._timed = Horizon(problem, horizon)
            self._timed.n_states = None  # far fewer may be reached in so many steps
        self._list(self._at(torch.stack([states_of(problem, path)[0] for path in paths]), 0))

    def _at(self, state: Tensor, time: Any) -> Tensor:
        if self._timed is self.problem:
            return state
        return at_time(state, torch.as_tensor(time) if self.options.gamma else 0)

    def _untimed(self, state: Tensor) -> Tensor:
        return state if self._timed is self.problem else state[:, :-1]

    @torch.no_grad()
    def _list(self, roots: Tensor) -> None:
        limit = self.options.max_states if self.options.gamma else MAX_STATES
        self.listing: Listing = list_states(self._timed, limit, roots)
        self.decisions = Decisions(self.listing.mdp, self.options.gamma)
        self.features = measure(self.functions, *self.choices())
        self._policy: tuple[bytes, Floats] | None = None  # the last coefficients asked about, and the answer

    def choices(self) -> tuple[Tensor, Tensor]:
        """The state [C, D] and the action [C] of each."""
        state = self._untimed(self.listing.states)[self.listing.choice_state]
        return state, torch.from_numpy(self.listing.mdp.action).long()

    def _index(self, state: Tensor, time: Any) -> np.ndarray:
        state = self._at(state, time).to(self.listing.states.dtype)
        if not self.listing.holds(state).all():
            self._list(torch.cat([self.listing.states, state]))
        return self.listing.index(state).numpy()

    def observe(self, paths: Sequence[Path]) -> Observed:
        played = replay(self.problem, paths, self.options.horizon)
        state, time = self._index(played.state, played.steps.time), played.steps.time
        choice = find_choices(self.listing.mdp, state, played.action.numpy())
        return Observed(
            played.steps,
            self.listing.mdp,
            choice,
            self.features,
            partial(self.decisions.evaluate, choice=choice, time=time),
        )

    def policy(self, coef: Floats, at: Any, time: int) -> Floats:
        if at is None:
            raise InputError("in an environment the policy needs states: policy(observations)")
        state, single = self.problem.observe(at)
        index = self._index(state, time)
        if self._policy is None or self._policy[0] != coef.tobytes():
            self._policy = coef.tobytes(), self.listing.mdp.dense(self.decisions.policy(self.features @ coef, 0), 0.0)
        return self._policy[1][index[0] if single else index].copy()

    def visits(self, coef: Floats, paths: Sequence[Path]) -> dict[tuple[Any, ...], Floats]:
        if self.options.gamma:
            first, length, ended = outlines(self.problem, paths)
        else:
            first = torch.cat([states_of(self.problem, path)[: len(path.actions)] for path in paths])
            length, ended = np.ones(len(first), np.int64), np.zeros(len(first), bool)
        index = self._index(first, 0)
        flows = self.decisions.flows(self.features @ coef, index, length, ended)
        return by_state(self._untimed(self.listing.states), self.listing.mdp.dense(flows, 0.0))
