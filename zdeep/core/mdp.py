"""A finite decision problem, stored sparsely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """S states, C choices (a state with one of its legal actions) and T transitions, as two nested CSR levels.

    State s owns choices `state_ptr[s]:state_ptr[s + 1]`, in order of action. Choice c owns transitions
    `choice_ptr[c]:choice_ptr[c + 1]`, each with a positive probability. Terminal states own no choice; any other state
    without one is a dead end.
    """

    n_actions: int
    state_ptr: NDArray[np.int64]  # [S + 1]
    action: NDArray[np.int32]  # [C]
    choice_ptr: NDArray[np.int64]  # [C + 1]
    next_state: NDArray[np.int32]  # [T]
    prob: NDArray[np.float64]  # [T]
    reward: NDArray[np.float64]  # [T]
    terminal: NDArray[np.bool_]  # [S]
    final_reward: NDArray[np.float64]  # [S]
    start: NDArray[np.float64]  # [S], where episodes begin, as probabilities
    log_prior: NDArray[np.float64] | None = None  # [C], added to log Z(s, a); beta does not scale it
    state_labels: Sequence[str] | None = None
    action_labels: Sequence[str] | None = None

    @property
    def n_states(self) -> int:
        return len(self.terminal)

    @classmethod
    def from_transitions(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        prob: ArrayLike,
        reward: ArrayLike,
        terminal: Mapping[int, float] | None = None,
    ) -> "TabularMDP":
        """One entry per transition. `terminal` maps each terminal state to its final reward."""
        s, a, s2 = (np.asarray(column, dtype=np.int64) for column in (state, action, next_state))
        ends = dict(terminal or {})
        n_states, n_actions = max(s.max(), s2.max(), *ends) + 1, int(a.max()) + 1
        is_terminal, final_reward, start = np.zeros(n_states, bool), np.zeros(n_states), np.zeros(n_states)
        is_terminal[list(ends)], final_reward[list(ends)], start[s[0]] = True, list(ends.values()), 1.0
        order = np.argsort(s * n_actions + a, kind="stable")
        order = order[~is_terminal[s[order]] & (np.asarray(prob)[order] > 0)]
        choices, first = np.unique((s * n_actions + a)[order], return_index=True)
        return cls(
            n_actions,
            np.searchsorted(choices // n_actions, np.arange(n_states + 1)),
            (choices % n_actions).astype(np.int32),
            np.append(first, len(order)),
            s2[order].astype(np.int32),
            np.asarray(prob, dtype=np.float64)[order],
            np.asarray(reward, dtype=np.float64)[order],
            is_terminal,
            final_reward,
            start,
        )
