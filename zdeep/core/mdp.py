"""A finite decision problem, stored sparsely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from zdeep.core import tables
from zdeep.core.limits import check_entries
from zdeep.core.segments import owners


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """S states, C choices (a state with one of its legal actions) and T transitions, as two nested CSR levels.

    State s owns choices `state_ptr[s]:state_ptr[s + 1]`, in order of action. Choice c owns transitions
    `choice_ptr[c]:choice_ptr[c + 1]`, each with a positive probability. Terminal states own no choice; any other state
    without one is a dead end. The constructor trusts its arrays; the `from_` methods check theirs.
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

    @property
    def deterministic(self) -> bool:
        """Whether every choice has one transition."""
        return len(self.next_state) == len(self.action)

    def __repr__(self) -> str:
        return f"TabularMDP({self.n_states:,} states, {self.n_actions:,} actions, {len(self.next_state):,} transitions)"

    def dense(self, per_choice: NDArray[np.float64], illegal: float) -> NDArray[np.float64]:
        """Spread an array [C] over a table [S, A]."""
        check_entries(self.n_states * self.n_actions, "a table of states by actions", "use the choice_ arrays")
        table = np.full((self.n_states, self.n_actions), illegal, dtype=np.float64)
        table[owners(self.state_ptr), self.action] = per_choice
        return table

    @classmethod
    def from_transitions(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        prob: ArrayLike,
        reward: ArrayLike,
        terminal: Mapping[int, float] | ArrayLike | None = None,
        *,
        start: ArrayLike | None = None,
        log_prior: ArrayLike | None = None,
        n_states: int | None = None,
        n_actions: int | None = None,
        state_labels: Sequence[str] | None = None,
        action_labels: Sequence[str] | None = None,
    ) -> "TabularMDP":
        """One entry per transition; a single number stands for a whole column.

        `terminal` maps each terminal state to its final reward, or lists them; transitions out of them are dropped.
        `start` is a state or probabilities by state, and defaults to the first state listed.
        `log_prior` is a table [S, A], or has one entry per transition.
        """
        rows = tables.Rows.checked(state, action, next_state, prob, reward, state_labels, action_labels)
        return cls(**tables.pack(rows, terminal, start, log_prior, n_states, n_actions))

    @classmethod
    def from_arrays(
        cls,
        P: Any,
        R: Any,
        terminal: Mapping[int, float] | ArrayLike | None = None,
        *,
        start: ArrayLike = 0,
        log_prior: ArrayLike | None = None,
    ) -> "TabularMDP":
        """The MDP toolbox layout: `P[a][s, s']`, dense or sparse, and `R[s, a]`, `R[s]` or `R[a][s, s']`.

        A row of zeros, or a reward of -inf, makes an action illegal. Unless `terminal` is given, the terminal states
        are those that no action leaves and where none pays: a toolbox has no other way to end an episode.
        """
        rows, n_states, n_actions = tables.toolbox_rows(P, R)
        ends = tables.absorbing(rows, n_states) if terminal is None else terminal
        return cls(**tables.pack(rows, ends, start, log_prior, n_states, n_actions))

    @classmethod
    def from_networkx(cls, graph: Any, goal: Any, weight: str | None = "auto", start: Any = None) -> "TabularMDP":
        """Walks to `goal`, a node or a list. State i is the i-th node, and action k takes its k-th edge.

        An edge pays minus its attribute `weight`, or -1 if that is None. "auto" is the first of weight, cost, length
        and distance that the edges have. `start` defaults to the first node that is no goal and can reach one.
        """
        from zdeep.core.graphs import from_networkx  # SciPy is slow to import

        return cls(**from_networkx(graph, goal, weight, start))

    @classmethod
    def from_gymnasium(cls, env: Any, action_mask: bool = False) -> "TabularMDP":
        """The model in `env.unwrapped.P`. State i is observation i; ending transitions go to one more, terminal state.

        Time limits are left out: pass `horizon` to the solver. `action_mask` keeps only the actions that
        `env.unwrapped.action_mask` allows, which changes Z.
        """
        from zdeep.core.gym_table import read_model  # Gymnasium is slow to import

        rows, start, n_actions = read_model(env, action_mask)
        return cls(**tables.pack(rows, [len(start) - 1], start, None, len(start), n_actions))
