"""What a fit needs of a problem with features, and the part of it that all listed problems share.

Shapes: C choices, N observed choices, F features.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from zdeep.core.errors import DivergenceError, InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints
from zdeep.formats.paths import Path
from zdeep.rewards.barrier import PATIENCE, from_inside, stopping
from zdeep.rewards.likelihood import Evaluation
from zdeep.rewards.newton import Point, finite, maximise, starting_point, typical_sizes


@dataclass(frozen=True)
class Options:
    gamma: float
    horizon: int | None
    max_states: int  # of an environment that is listed
    training: Mapping[str, Any] = field(default_factory=dict)  # keys of `zdeep.fit`, for one that is not


class ImpossiblePathError(InputError):
    """The message describes the first of the `paths` that cannot happen."""

    def __init__(self, message: str, paths: Ints) -> None:
        super().__init__(message)
        self.paths = paths


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps of all paths, end to end."""

    paths: Sequence[Path]
    path: Ints  # [N]
    time: Ints  # [N]

    @classmethod
    def of(cls, paths: Sequence[Path], lengths: Sequence[int], horizon: int | None) -> "Steps":
        if 0 in lengths:
            raise InputError(f"{paths[list(lengths).index(0)].name} takes no step; remove it")
        steps = cls(paths, np.repeat(np.arange(len(paths)), lengths), np.concatenate([np.arange(n) for n in lengths]))
        if horizon:
            steps.refuse(steps.time >= horizon, lambda *_: f"it comes after the horizon of {horizon} steps")
        return steps

    @property
    def last(self) -> Bools:
        return np.append(self.time[1:] == 0, True)

    def refuse(self, impossible: Bools, cause: Callable[[Path, int], str]) -> None:
        """Raise for the first of the `impossible` steps [N]. `cause` gets its path and its place in that."""
        if impossible.any():
            path, time = self.paths[self.path[impossible][0]], int(self.time[impossible][0])
            faulty = np.unique(self.path[impossible])
            others = f" ({len(faulty):,} paths have such a step)" if len(faulty) > 1 else ""
            raise ImpossiblePathError(f"{path.place(time)}: {cause(path, time)}{others}", faulty)


@dataclass(frozen=True, eq=False)
class Observed:
    """Paths through a listed problem."""

    steps: Steps
    mdp: TabularMDP
    choice: Ints  # [N]
    features: Floats  # [C, F]
    evaluate: Callable[[Floats, Floats], Evaluation]  # of a reward [C], with derivatives for some features [C, F']

    def possible(self, at: Evaluation) -> Evaluation:
        cause = "this choice has probability 0 at any reward, since it leads, or may lead, to where no path can end"
        self.steps.refuse(np.isneginf(at.log_prob), lambda *_: cause)
        return at


class Maximum(NamedTuple):
    """Its derivatives are in the coefficients that were fitted, in their own units."""

    coef: Floats  # [F], with those that were held
    log_likelihood: float
    scores: Floats  # a row for each choice, or for each path
    path: Ints  # of each row
    information: Floats
    n_choices: int
    sampling_error: Floats | None = None  # of the fitted coefficients, if log Z was estimated
    log_likelihood_error: float = 0.0
    doubts: tuple[str, ...] = ()


class Model(ABC):
    """A problem whose reward is its own plus features times coefficients [F]."""

    names: list[str]

    @abstractmethod
    def fit(self, paths: Sequence[Path], held: Floats, free: Bools) -> Maximum:
        """The `free` coefficients are fitted. `held` has the others, and 0 for these."""

    @abstractmethod
    def log_prob(self, coef: Floats, paths: Sequence[Path]) -> Floats:
        """Of each path's choices."""

    @abstractmethod
    def policy(self, coef: Floats, at: Any, time: int) -> Any:
        """As `FittedRewards.policy` gives it."""

    @abstractmethod
    def visits(self, coef: Floats, paths: Sequence[Path]) -> Any:
        """As `FittedRewards.visits` gives them."""

    def names_of(self, free: Bools) -> list[str]:
        return [name for name, fitted in zip(self.names, free, strict=True) if fitted]


class ListedModel(Model):
    """One that the exact solver can solve."""

    @abstractmethod
    def observe(self, paths: Sequence[Path]) -> Observed:
        """Raises ImpossiblePathError at a step that does not exist."""

    def log_prob(self, coef: Floats, paths: Sequence[Path]) -> Floats:
        observed = self.observe(paths)
        at = observed.evaluate(observed.features @ coef, observed.features[:, :0])
        return np.bincount(observed.steps.path, at.log_prob).astype(np.float64)

    def first_guess(self, paths: Sequence[Path], held: Floats, free: Bools) -> Floats | None:
        """Coefficients [F] to begin from, where there is a cheap way to good ones."""
        return None

    def fit(self, paths: Sequence[Path], held: Floats, free: Bools) -> Maximum:
        observed, names = self.observe(paths), self.names_of(free)
        sizes = typical_sizes(observed.features[:, free])
        features, offset = observed.features[:, free] / sizes, observed.features @ held

        def likelihood(coef: Floats) -> Evaluation:
            return observed.possible(observed.evaluate(offset + features @ coef, features))

        guess = self.first_guess(paths, held, free)
        start = None if guess is None else finite(likelihood, guess[free] * sizes)
        start = start or starting_point(likelihood, features, names)
        try:
            best = maximise(likelihood, start, names, PATIENCE)
        except DivergenceError:
            inside = from_inside(likelihood, stopping(observed.mdp, offset, features), start, names)
            best = maximise(likelihood, inside or start, names)
        return in_own_units(best, held, free, sizes, observed.steps.path, len(observed.choice))


def in_own_units(best: Point, held: Floats, free: Bools, sizes: Floats, path: Ints, n_choices: int) -> Maximum:
    """From a maximum for features that were divided by their `sizes`."""
    coef = held.copy()
    coef[free] = best.coef / sizes
    information = best.at.information * np.outer(sizes, sizes)
    return Maximum(coef, best.height, best.at.scores * sizes, path, information, n_choices)


def named(features: Any, wanted: str) -> dict[str, Any]:
    """The user's features, if they are a mapping from names. `wanted` says to what."""
    if not isinstance(features, Mapping) or not all(isinstance(name, str) for name in features):
        raise InputError(f"features must map each name to {wanted}, not {features!r:.80}")
    return dict(features)


def as_columns(columns: Mapping[str, Floats], n_choices: int, where: Callable[[int], str]) -> Floats:
    """[C, F]. `where` describes a choice at which a feature is no number."""
    for name, column in columns.items():
        if not (finite := np.isfinite(column)).all():
            raise InputError(f"the feature {name!r} is {column[~finite][0]} {where(int(finite.argmin()))}")
    return np.array(list(columns.values()), np.float64).reshape(len(columns), n_choices).T
