"""The T:, O: and R: statements of Cassandra's format, in which a later one overrides what earlier ones said."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from zdeep.core.segments import Bools, Floats, Ints, expand, gather, owners, segment_sum
from zdeep.formats.rounding import unrounded
from zdeep.formats.statements import Statement
from zdeep.formats.text import PathLike, fault

MAX_ENTRIES = 20_000_000  # of each of T, O and R
SUM_TOLERANCE = 1e-4
Field = int | None  # None is the wildcard


@dataclass(frozen=True)
class Axis:
    """The states, actions or observations."""

    what: str
    size: int
    labels: Sequence[str] | None

    @cached_property
    def _places(self) -> dict[str, int]:
        return {label: place for place, label in enumerate(self.labels or ())}

    def find(self, statement: Statement, place: int) -> Field:
        word = statement.words[place]
        if word == "*" or word in self._places:
            return self._places.get(word)
        if word.isascii() and word.isdigit() and len(word) < 10 and int(word) < self.size:
            return int(word)
        known = f"{', '.join(self.labels[:4])}{', ...' * (self.size > 4)}; or " if self.labels else ""
        raise statement.refuse(f"{word[:40]!r} is no {self.what} ({known}0 to {self.size - 1})", place)

    def all(self, field: Field) -> Ints:
        return np.arange(self.size) if field is None else np.array([field])

    def name(self, place: int) -> str:
        return f"{self.what} {self.labels[place] if self.labels else place}"


def fields_of(statement: Statement, axes: Sequence[Axis]) -> tuple[list[Field], int]:
    """The fields that the statement gives, and the place of the first word after them."""
    words, count = statement.words, 1
    while words[2 * count - 1 : 2 * count] == [":"]:
        count += 1
    if count > len(axes) or len(words) < 2 * count - 1:
        layout = " : ".join(axis.what for axis in axes)
        raise statement.refuse(f"this should read '{statement.keyword}: {layout} number', or stop at an earlier field")
    return [axis.find(statement, 2 * i) for i, axis in enumerate(axes[:count])], 2 * count - 1


def refuse_improper(statement: Statement, first: int, prob: Floats) -> None:
    if (bad := (prob < 0) | (prob > 1 + SUM_TOLERANCE)).any():
        raise statement.refuse(f"a probability must be from 0 to 1, not {prob[bad][0]:g}", first + int(bad.argmax()))


class Probabilities:
    """T or O: a row for each action and state, at a S + s. It logs what is written, and is put together once."""

    def __init__(self, keyword: str, actions: Axis, states: Axis, columns: Axis, start: Floats | None = None) -> None:
        self.keyword, self.axes, self.start = keyword, (actions, states, columns), start
        self._statements: list[Statement] = []
        self._written: list[tuple[Ints, Floats]] = []  # row times width plus column, and the probability
        self._size = 0
        self._cleared, self._last = np.full((2, actions.size * states.size), -1)  # each row's latest statement

    def write(self, statement: Statement) -> None:
        actions, states, columns = self.axes
        fields, first = fields_of(statement, self.axes)
        action, state, column = (*fields, None, None)[:3]
        rows = (actions.all(action)[:, None] * states.size + states.all(state)).ravel()
        self._last[rows] = len(self._statements)
        if column is None:
            self._cleared[rows] = len(self._statements)
        blocks, places, prob = self._block(statement, first, len(fields), rows, column)
        self._size += len(blocks) * len(places)
        if self._size > MAX_ENTRIES:
            raise statement.refuse(f"{self.keyword}: passes the limit of {MAX_ENTRIES:,} entries")
        self._statements.append(statement)
        self._written.append(((blocks[:, None] * columns.size + places).ravel(), np.tile(prob, len(blocks))))

    def _block(
        self, statement: Statement, first: int, given: int, rows: Ints, column: Field
    ) -> tuple[Ints, Ints, Floats]:
        """The rows at which a block of entries begins, their places from there, and their probabilities."""
        (_, states, columns), word = self.axes, [word.lower() for word in statement.words[first : first + 2]]
        if word == ["identity"] and given == 1 and states.size == columns.size:
            return rows[:: states.size], np.arange(states.size) * (columns.size + 1), np.ones(states.size)
        if word == ["uniform"] and given < 3:
            prob = np.full(columns.size, 1 / columns.size)
        elif word == ["reset"] and given < 3 and self.start is not None:
            prob = self.start
        else:
            prob = statement.numbers(first, (states.size * columns.size, columns.size, 1)[given - 1])
            refuse_improper(statement, first, prob)
            if column is not None:
                return rows, np.array([column]), prob
            rows = rows[:: states.size] if given == 1 else rows
            prob = np.full(columns.size, prob[0]) if given == 3 else prob
        return rows, np.flatnonzero(prob), prob[prob > 0]

    def matrix(self, path: PathLike, needed: Bools, declared: int) -> csr_array:
        """The `needed` rows must sum to 1, and others are made certain. A missing one is blamed on line `declared`."""
        width, n_rows = self.axes[2].size, len(needed)
        key, prob = map(np.concatenate, zip((np.zeros(0, np.int64), np.zeros(0)), *self._written, strict=True))
        order = np.repeat(np.arange(len(self._written)), [len(part) for part, _ in self._written])
        standing = np.flatnonzero(order >= self._cleared[key // width])[::-1]
        latest = standing[np.unique(key[standing], return_index=True)[1]]
        matrix = csr_array((prob[latest], np.divmod(key[latest], width)), shape=(n_rows, width))
        matrix.eliminate_zeros()
        matrix.data = unrounded(path, matrix.data, owners(matrix.indptr), SUM_TOLERANCE)
        total = segment_sum(matrix.data, matrix.indptr)
        if (wrong := (needed | (total > 0)) & (np.abs(total - 1) > SUM_TOLERANCE)).any():
            raise self._improper(path, int(wrong.argmax()), float(total[wrong][0]), declared)
        matrix.data /= expand(total, matrix.indptr)
        empty = np.flatnonzero(total == 0)
        return matrix + csr_array((np.ones(len(empty)), (empty, 0 * empty)), shape=matrix.shape)

    def _improper(self, path: PathLike, row: int, total: float, declared: int) -> Exception:
        actions, states, columns = self.axes
        where = f"{actions.name(row // states.size)} and {states.name(row % states.size)}"
        if self._last[row] < 0:
            return fault(path, declared, f"no {self.keyword}: statement gives the probabilities for {where}")
        statement = self._statements[self._last[row]]
        is_matrix = ":" not in statement.words
        word = 1 + row % states.size * columns.size if is_matrix else -1
        return statement.refuse(f"the {self.keyword}: probabilities for {where} sum to {total:.6g}, not 1", word)


def mean_rewards(
    statements: Sequence[Statement], axes: Sequence[Axis], transition: csr_array, observation: csr_array
) -> Floats:
    """For each entry of `transition`, the mean over observations. `axes` has no observations in a plain MDP."""
    n, parsed = axes[1].size, [(statement, *fields_of(statement, axes)) for statement in statements]
    entry, landing, seen, chance = np.arange(transition.nnz), transition.indices, np.zeros(0, int), np.ones(1)
    ptr = transition.indptr
    if len(axes) == 4 and (telling := [one for one, fields, _ in parsed if len(fields) < 4 or fields[3] is not None]):
        rows = owners(ptr) // n * n + landing
        if np.diff(observation.indptr)[rows].sum() > MAX_ENTRIES:
            raise telling[0].refuse(f"rewards by observation would pass the limit of {MAX_ENTRIES:,} entries")
        spread, found = gather(observation.indptr, rows)
        entry, seen, chance = owners(spread), observation.indices[found], observation.data[found]
        ptr, landing = spread[ptr], landing[entry]
    coordinates, reward = [owners(ptr) // n, owners(ptr) % n, landing, seen][: len(axes)], np.zeros(len(entry))
    for statement, fields, first in parsed:
        if len(fields) < len(axes) - 2:
            raise statement.refuse("an R: statement needs at least an action and a state")
        shape = [axis.size for axis in axes[len(fields) :]]
        block = statement.numbers(first, int(np.prod(shape))).reshape(shape)
        state = fields[1] if len(fields) > 1 else None
        low, high = (0, n) if state is None else (state, state + 1)
        for action in axes[0].all(fields[0]):
            places = np.arange(ptr[action * n + low], ptr[action * n + high])
            for field, coordinate in zip(fields[2:], coordinates[2:], strict=False):
                places = places if field is None else places[coordinate[places] == field]
            reward[places] = block[tuple(coordinate[places] for coordinate in coordinates[len(fields) :])]
    return np.bincount(entry, chance * reward, transition.nnz).astype(np.float64)
