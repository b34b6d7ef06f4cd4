"""Check lists of transitions and toolbox matrices, and pack them into the arrays of a TabularMDP."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zdeep.core.errors import InputError
from zdeep.core.limits import MAX_STATES, check_states
from zdeep.core.segments import Bools, Floats, Ints, expand, pointers, segment_sum

SUM_TOLERANCE = 1e-5  # admits float32 and six printed digits; the sums are then made exact


class RowError(InputError):
    """A fault in one transition. A file reader turns `row` into a line number."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def floats(values: Any, name: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def _indices(values: Any, name: str) -> Ints:
    numbers = floats(values, name)
    bad = ~((numbers >= 0) & (numbers == np.floor(numbers)) & np.isfinite(numbers))
    if bad.any():
        raise InputError(f"{name} must hold whole numbers from 0 up, not {numbers[bad][0]:g}")
    if numbers.max(initial=0) >= MAX_STATES:
        raise InputError(f"{name} holds {numbers.max():,.0f}, but the limit is {MAX_STATES:,}; number them from 0")
    return numbers.astype(np.int64)


def distribution(given: ArrayLike, n_states: int, name: str) -> Floats:
    """Probabilities by state, from probabilities or from one state."""
    values = floats(given, name)
    if values.ndim == 0:
        if not (0 <= values < n_states and values == int(values)):
            raise InputError(f"{name} must be a state from 0 to {n_states - 1}, not {given!r}")
        return np.bincount([int(values)], minlength=n_states).astype(np.float64)
    if values.shape != (n_states,):
        raise InputError(f"{name} must be a state, or {n_states} probabilities; its shape is {values.shape}")
    if not ((values >= 0).all() and abs(values.sum() - 1) <= SUM_TOLERANCE):
        raise InputError(f"{name} must be probabilities: none negative, and summing to 1, not {values.sum():.8g}")
    return values / values.sum()


@dataclass(frozen=True)
class Rows:
    """Transitions in any order."""

    state: Ints
    action: Ints
    next_state: Ints
    prob: Floats
    reward: Floats
    state_labels: Sequence[str] | None = None
    action_labels: Sequence[str] | None = None

    @classmethod
    def checked(cls, state: Any, action: Any, next_state: Any, prob: Any, reward: Any, *labels: Any) -> "Rows":
        columns = [_indices(state, "state"), _indices(action, "action"), _indices(next_state, "next_state")]
        numbers = [floats(prob, "prob"), floats(reward, "reward")]
        shapes = [column.shape for column in (*columns, *numbers)]
        if len(set(shapes) - {()}) > 1 or max(map(len, shapes)) > 1:
            raise InputError(f"state, action, next_state, prob and reward must be equally long lists, not {shapes}")
        s, a, landing, p, r = np.broadcast_arrays(*map(np.atleast_1d, (*columns, *numbers)))
        return cls(s, a, landing, p, r, *labels)

    def refuse(self, row: int, fault: str) -> RowError:
        state = self.state[row] if self.state_labels is None else repr(self.state_labels[self.state[row]])
        action = self.action[row] if self.action_labels is None else repr(self.action_labels[self.action[row]])
        return RowError(f"state {state}, action {action}: {fault}", int(row))


def _endings(terminal: Mapping[int, float] | ArrayLike | None) -> tuple[Ints, Floats]:
    if isinstance(terminal, Mapping):
        rewards = floats(list(terminal.values()), "the final rewards")
        if not np.isfinite(rewards).all():
            raise InputError(f"final rewards must be finite, not {rewards[~np.isfinite(rewards)][0]}")
        return _indices(list(terminal), "terminal"), rewards
    listed = np.ravel([] if terminal is None else list(terminal) if isinstance(terminal, set) else terminal)
    states = np.flatnonzero(listed) if listed.dtype == bool else _indices(listed, "terminal")
    return states, np.zeros(len(states))


def _count(given: int | None, labels: Sequence[str] | None, used: Sequence[Ints], what: str) -> int:
    needed = int(max(column.max(initial=-1) for column in used)) + 1
    count = given if given is not None else needed if labels is None else len(labels)
    if count < needed or (labels is not None and len(labels) != count):
        known = count if labels is None else len(labels)
        raise InputError(f"{max(needed, count)} {what}s are in use, but {known} are declared or labelled")
    return int(count)


def _prior(log_prior: ArrayLike, rows: Rows, first: Ints, shape: tuple[int, int]) -> Floats:
    prior = floats(log_prior, "log_prior")
    if prior.shape not in (shape, rows.state.shape):
        raise InputError(f"log_prior must have shape {shape}, or one entry per transition; it has {prior.shape}")
    prior = prior[rows.state[first], rows.action[first]] if prior.ndim == 2 else prior[first]
    if not (prior < np.inf).all():
        raise rows.refuse(first[np.argmin(prior < np.inf)], "log_prior must be finite or -inf")
    return prior


def pack(
    rows: Rows,
    terminal: Mapping[int, float] | ArrayLike | None,
    start: ArrayLike | None,
    log_prior: ArrayLike | None,
    n_states: int | None,
    n_actions: int | None,
) -> dict[str, Any]:
    """The fields of a TabularMDP."""
    ends, end_rewards = _endings(terminal)
    if not len(rows.state) and not len(ends):
        raise InputError("the problem has no transitions")
    n_states = _count(n_states, rows.state_labels, [rows.state, rows.next_state, ends], "state")
    n_actions = max(_count(n_actions, rows.action_labels, [rows.action], "action"), 1)
    check_states(n_states, "this problem")
    is_terminal, final_reward = np.zeros(n_states, bool), np.zeros(n_states)
    is_terminal[ends], final_reward[ends] = True, end_rewards

    for bad, column, fault in (
        (~((rows.prob >= 0) & (rows.prob <= 1 + SUM_TOLERANCE)), rows.prob, "a probability must be from 0 to 1"),
        (~np.isfinite(rows.reward), rows.reward, "a reward must be finite"),
    ):
        if bad.any():
            raise rows.refuse(int(bad.argmax()), f"{fault}, not {column[bad.argmax()]}")

    key = rows.state * n_actions + rows.action
    order = np.flatnonzero(~is_terminal[rows.state])
    order = order[np.argsort(key[order], kind="stable")]
    choice_ptr = np.append(np.flatnonzero(np.diff(key[order], prepend=-1)), len(order))
    first = order[choice_ptr[:-1]]
    total = segment_sum(rows.prob[order], choice_ptr)
    if (off := np.abs(total - 1) > SUM_TOLERANCE).any():
        raise rows.refuse(first[off.argmax()], f"the probabilities sum to {total[off.argmax()]:.8g}, not 1")
    possible = rows.prob[order] > 0
    order, choice_ptr = order[possible], pointers(possible)[choice_ptr]

    if start is None:
        start = rows.state[0] if len(rows.state) else ends[0]
    return {
        "n_actions": n_actions,
        "state_ptr": pointers(np.bincount(rows.state[first], minlength=n_states)),
        "action": rows.action[first].astype(np.int32),
        "choice_ptr": choice_ptr,
        "next_state": rows.next_state[order].astype(np.int32),
        "prob": rows.prob[order] / expand(total, choice_ptr),
        "reward": rows.reward[order],
        "terminal": is_terminal,
        "final_reward": final_reward,
        "start": distribution(start, n_states, "start"),
        "log_prior": None if log_prior is None else _prior(log_prior, rows, first, (n_states, n_actions)),
        "state_labels": rows.state_labels,
        "action_labels": rows.action_labels,
    }


def toolbox_rows(P: Any, R: Any) -> tuple[Rows, int, int]:
    """The transitions in `P[a][s, s']`, with the numbers of states and actions. Sparse matrices stay sparse."""
    from scipy import sparse  # slow to import

    def matrix(given: Any, name: str) -> Any:
        if not sparse.issparse(given):
            given = floats(given, name)
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise InputError(f"{name}[a] must be a square matrix, states by states; its shape is {given.shape}")
        check_states(given.shape[0], name)
        return given

    if sparse.issparse(P) or not np.iterable(P) or not len(P := list(P)):
        raise InputError("P must be a list with one matrix for each action, or an array [A, S, S]")
    moves = [sparse.coo_array(matrix(given, "P")) for given in P]
    n, d = moves[0].shape[0], len(moves)
    if any(move.shape != (n, n) for move in moves):
        raise InputError(f"the matrices in P must have one shape, not {sorted({move.shape for move in moves})}")

    rewards: list[ArrayLike]
    R = R.toarray() if sparse.issparse(R) and R.shape == (n, d) else R
    if not sparse.issparse(R) and np.iterable(R) and len(R := list(R)) == d and np.ndim(R[0]) == 2:
        pays = [sparse.csr_array(matrix(given, "R")) for given in R]
        if any(pay.shape != (n, n) for pay in pays):
            raise InputError(f"each R[a] must have the shape of P[a], {(n, n)}")
        rewards = [pay[move.row, move.col] if move.nnz else [] for pay, move in zip(pays, moves, strict=True)]
    else:
        table = floats(R, "R")
        if table.shape not in ((n, d), (n,)):
            raise InputError(f"R must have shape {(n, d)}, {(n,)} or {(d, n, n)}, not {table.shape}")
        rewards = [table[move.row, a] if table.ndim == 2 else table[move.row] for a, move in enumerate(moves)]

    action = np.repeat(np.arange(d), [move.nnz for move in moves])
    state, next_state, prob = (np.concatenate([getattr(m, part) for m in moves]) for part in ("row", "col", "data"))
    reward = np.concatenate(rewards)
    kept = (reward != -np.inf) & (prob != 0)
    return Rows.checked(state[kept], action[kept], next_state[kept], prob[kept], reward[kept]), n, d


def absorbing(rows: Rows, n_states: int) -> Bools:
    """The states that have actions, each of which stays for sure and pays nothing."""
    idle = (rows.state == rows.next_state) & (rows.reward == 0) & (np.abs(rows.prob - 1) <= SUM_TOLERANCE)
    found = np.zeros(n_states, bool)
    found[rows.state[idle]] = True
    found[rows.state[~idle]] = False
    return found
