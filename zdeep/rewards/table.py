"""A `TabularMDP` with features, each an array [S, A]."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, Ints, owners, segment_sum
from zdeep.core.tables import floats
from zdeep.formats.cells import plain
from zdeep.formats.paths import Path
from zdeep.rewards.likelihood import Decisions
from zdeep.rewards.model import ListedModel, Observed, Options, Steps, as_columns, named

UNKNOWN = -1


def find_choices(mdp: TabularMDP, state: Ints, action: Ints) -> Ints:
    """The index of each state's choice of that action, or UNKNOWN."""
    keys = owners(mdp.state_ptr).astype(np.int64) * mdp.n_actions + mdp.action
    wanted = state.astype(np.int64) * mdp.n_actions + action
    place = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where((keys[place] == wanted) & (state >= 0) & (action >= 0), place, UNKNOWN)


def _indices(parts: Sequence[Any], labels: Sequence[str] | None, n: int, what: str) -> Ints:
    """The entries of all `parts`, end to end. Text is a label, and a number an index. Some may be UNKNOWN."""
    index, found = None, []
    for part in parts:
        values = np.asarray(part.tolist() if isinstance(part, np.ndarray) and part.dtype == object else part)
        if values.size != len(values) or values.dtype.kind not in "biufU":
            raise InputError(f"in a table, each of a path's {what} is one index or label")
        if values.dtype.kind == "U":
            index = index or {str(label): i for i, label in enumerate(range(n) if labels is None else labels)}
            texts = values.ravel().tolist()
            values = np.array([index[text] if text in index else index.get(plain(text), UNKNOWN) for text in texts])
        found.append(values.ravel())
    values = np.concatenate(found)
    return np.where((values >= 0) & (values < n) & (values % 1 == 0), values, UNKNOWN).astype(np.int64)


def _shown(value: Any) -> str:
    return repr(np.asarray(value).item())


class TableModel(ListedModel):
    def __init__(self, mdp: TabularMDP, features: Any, options: Options) -> None:
        self.mdp, self.decisions = mdp, Decisions(mdp, options.gamma, options.horizon)
        self.state = owners(mdp.state_ptr)  # of each choice
        columns = {name: self._column(name, array) for name, array in named(features, "an array [S, A]").items()}
        self.names = list(columns)
        self.features = as_columns(
            columns, len(mdp.action), lambda c: f"at state {self.state[c]}, action {mdp.action[c]}"
        )

    def _column(self, name: str, given: Any) -> Floats:
        shape = (self.mdp.n_states, self.mdp.n_actions)
        if callable(given):
            raise InputError(f"for a table, the feature {name!r} must be an array of shape {shape}, not a function")
        array = floats(given, f"the feature {name!r}")
        lacks_the_end = array.shape == (shape[0] - 1, shape[1]) and self.mdp.terminal[-1]  # which a reader has added
        if array.shape != shape and not lacks_the_end:
            raise InputError(f"the feature {name!r} must have shape {shape}, states by actions, not {array.shape}")
        return array[self.state, self.mdp.action]

    def _read(self, paths: Sequence[Path]) -> tuple[Steps, Ints, Ints, Ints]:
        """With the state and the action of each step, and the next state where the path gives it."""
        mdp = self.mdp
        steps = Steps.of(paths, [len(path.actions) for path in paths], self.decisions.horizon)
        visited = _indices([path.states for path in paths], mdp.state_labels, mdp.n_states, "states")
        action = _indices([path.actions for path in paths], mdp.action_labels, mdp.n_actions, "actions")
        counts = np.array([len(path.states) for path in paths])
        row = (counts.cumsum() - counts)[steps.path] + steps.time
        goes_on = steps.time + 1 < counts[steps.path]
        state, after = visited[row], np.where(goes_on, visited[row + goes_on], UNKNOWN)
        steps.refuse(state == UNKNOWN, lambda path, t: f"there is no state {_shown(path.states[t])}")
        steps.refuse(goes_on & (after == UNKNOWN), lambda path, t: f"there is no state {_shown(path.states[t + 1])}")
        return steps, state, action, after

    def observe(self, paths: Sequence[Path]) -> Observed:
        mdp, (steps, state, action, after) = self.mdp, self._read(paths)
        choice = find_choices(mdp, state, action)
        steps.refuse(mdp.terminal[state], lambda path, t: f"the episode has ended in state {_shown(path.states[t])}")
        steps.refuse(
            choice == UNKNOWN,
            lambda path, t: f"state {_shown(path.states[t])} has no action {_shown(path.actions[t])}",
        )
        transitions = owners(mdp.choice_ptr).astype(np.int64) * mdp.n_states + mdp.next_state
        steps.refuse(
            (after != UNKNOWN) & ~np.isin(choice * mdp.n_states + after, transitions),
            lambda path, t: (
                f"action {_shown(path.actions[t])} does not lead from state {_shown(path.states[t])} "
                f"to {_shown(path.states[t + 1])}"
            ),
        )
        return Observed(
            steps, mdp, choice, self.features, partial(self.decisions.evaluate, choice=choice, time=steps.time)
        )

    def policy(self, coef: Floats, at: Any, time: int) -> Floats:
        table = self.mdp.dense(self.decisions.policy(self.features @ coef, time), 0.0)
        if at is None:
            return table
        state = _indices([np.ravel(at)], self.mdp.state_labels, self.mdp.n_states, "states")
        if UNKNOWN in state:
            raise InputError(f"there is no state {_shown(np.ravel(at)[state.argmin()])}")
        return table[state] if np.ndim(at) else table[state[0]]

    def visits(self, coef: Floats, paths: Sequence[Path]) -> Floats:
        mdp, (steps, state, action, after) = self.mdp, self._read(paths)
        may_end = segment_sum(mdp.terminal[mdp.next_state], mdp.choice_ptr) > 0
        choice, length = find_choices(mdp, state, action), steps.time[steps.last] + 1
        # A last choice that has been taken out of the problem tells nothing, so such a path goes on to an end.
        ended = np.where(after == UNKNOWN, may_end[choice] | (choice == UNKNOWN), mdp.terminal[after])[steps.last]
        return mdp.dense(self.decisions.flows(self.features @ coef, state[steps.time == 0], length, ended), 0.0)
