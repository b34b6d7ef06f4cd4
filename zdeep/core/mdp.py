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

    Attributes:
        n_actions: A.
        state_ptr: [S + 1], where each state's choices begin.
        action: [C], each choice's action.
        choice_ptr: [C + 1], where each choice's transitions begin.
        next_state: [T], where each transition lands.
        prob: [T], its probability.
        reward: [T], what it pays.
        terminal: [S], true where episodes end.
        final_reward: [S], read at terminal states.
        start: [S], where episodes begin, as probabilities.
        log_prior: [C], added to log Z(s, a); beta does not scale it.
        state_labels: A name for each state.
        action_labels: A name for each action.
    """

    n_actions: int
    state_ptr: NDArray[np.int64]
    action: NDArray[np.int32]
    choice_ptr: NDArray[np.int64]
    next_state: NDArray[np.int32]
    prob: NDArray[np.float64]
    reward: NDArray[np.float64]
    terminal: NDArray[np.bool_]
    final_reward: NDArray[np.float64]
    start: NDArray[np.float64]
    log_prior: NDArray[np.float64] | None = None
    state_labels: Sequence[str] | None = None
    action_labels: Sequence[str] | None = None

    @property
    def n_states(self) -> int:
        """S."""
        return len(self.terminal)

    @property
    def deterministic(self) -> bool:
        """Whether every choice has one transition."""
        return len(self.next_state) == len(self.action)

    def __repr__(self) -> str:
        return f"TabularMDP({self.n_states:,} states, {self.n_actions:,} actions, {len(self.next_state):,} transitions)"

    def dense(self, per_choice: NDArray[np.float64], illegal: float) -> NDArray[np.float64]:
        """Spread an array by choice over a table.

        Args:
            per_choice: [C].
            illegal: The entry of an action that is illegal.

        Returns:
            [S, A].

        Raises:
            InputError: If the table would be too large.
        """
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

        Args:
            state: [T], numbered from 0.
            action: [T], numbered from 0. An action with no transitions is illegal in that state.
            next_state: [T].
            prob: [T]. Those of one state and action must sum to 1 within 1e-5.
            reward: [T].
            terminal: Maps each terminal state to its final reward, or lists them. Transitions out of them are dropped.
            start: A state, or probabilities [S]; by default the first state listed.
            log_prior: [S, A] or [T], added to log Z(s, a). An entry of -inf forbids the action.
            n_states: By default as many as are labelled, or else used.
            n_actions: Likewise.
            state_labels: A name for each state.
            action_labels: A name for each action.

        Returns:
            The problem.

        Raises:
            InputError: If the columns differ in length, a reward is not finite, or probabilities do not sum to 1.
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
        """From the MDP toolbox layout.

        Args:
            P: `P[a][s, s']`, dense or sparse. A row of zeros makes an action illegal.
            R: `R[s, a]`, `R[s]` or `R[a][s, s']`. A reward of -inf makes an action illegal.
            terminal: As for `from_transitions`. By default the states that no action leaves and where none pays: a
                toolbox has no other way to end an episode.
            start: A state, or probabilities [S].
            log_prior: [S, A], added to log Z(s, a).

        Returns:
            The problem.

        Raises:
            InputError: If the shapes disagree, or probabilities do not sum to 1.
        """
        rows, n_states, n_actions = tables.toolbox_rows(P, R)
        ends = tables.absorbing(rows, n_states) if terminal is None else terminal
        return cls(**tables.pack(rows, ends, start, log_prior, n_states, n_actions))

    @classmethod
    def from_networkx(cls, graph: Any, goal: Any, weight: str | None = "auto", start: Any = None) -> "TabularMDP":
        """Walks to a goal. State i is the i-th node, and action k takes its k-th edge.

        Args:
            graph: Any NetworkX graph.
            goal: A node, or a list of them.
            weight: An edge pays minus this attribute, or -1 if it is None. "auto" is the first of weight, cost, length
                and distance that the edges have.
            start: By default the first node that is no goal and can reach one.

        Returns:
            The problem.

        Raises:
            InputError: If a goal or the start is not in the graph.
        """
        from zdeep.core.graphs import from_networkx  # SciPy is slow to import

        return cls(**from_networkx(graph, goal, weight, start))

    @classmethod
    def from_gymnasium(cls, env: Any, action_mask: bool = False) -> "TabularMDP":
        """The model in `env.unwrapped.P`. State i is observation i; ending transitions go to one more, terminal state.

        Args:
            env: A Gymnasium environment. Its time limit is left out: pass `horizon` to the solver.
            action_mask: Whether to keep only the actions that `env.unwrapped.action_mask` allows, which changes Z.

        Returns:
            The problem.

        Raises:
            InputError: If there is no such table, or it is not the environment's true model.
        """
        from zdeep.core.gym_table import read_model  # Gymnasium is slow to import

        rows, start, n_actions = read_model(env, action_mask)
        return cls(**tables.pack(rows, [len(start) - 1], start, None, len(start), n_actions))
