"""The error that an amount of compute buys, from the curves of runs and not only from their ends."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from zdeep.record.folder import HISTORY
from zdeep.survey.runs import Row, decides_z, grouped, label_of, true_log_z, values_of


@dataclass(frozen=True)
class Curve:
    """A falling staircase: from `compute[i]` on, the error is at most `error[i]`."""

    compute: np.ndarray
    error: np.ndarray

    def at(self, compute: np.ndarray) -> np.ndarray:
        """Infinite before its first point."""
        return np.append(np.inf, self.error)[np.searchsorted(self.compute, compute, side="right")]

    def needs(self, error: float) -> float:
        """The compute for that error; infinite if it is never reached."""
        return float(self.compute[self.error <= error].min(initial=np.inf))


@dataclass(frozen=True)
class Contest:
    """The settings that were tried on one problem with one algorithm."""

    name: str
    problem: str
    family: str  # the environment, with the algorithm where those differ
    states: float | None
    curves: dict[str, Curve]  # by setting, each the median over its seeds

    @property
    def frontier(self) -> Curve:
        return combined(list(self.curves.values()), np.min)

    def cheapest(self, error: float) -> str:
        return min(self.curves, key=lambda setting: self.curves[setting].needs(error))


def staircase(points: Sequence[Sequence[float]]) -> Curve:
    """From a run's (compute, error) in order of time.

    Each point gets the worst error from there on, since a network that passes through the truth has not found it.
    """
    compute, errors = np.array(points, dtype=float).T
    return Curve(compute, np.maximum.accumulate(errors[::-1])[::-1])


def combined(curves: Sequence[Curve], how: Callable[..., np.ndarray]) -> Curve:
    """`how` is `np.median` over seeds, or `np.min` over settings."""
    compute = np.unique(np.concatenate([curve.compute for curve in curves]))
    return Curve(compute, how([curve.at(compute) for curve in curves], axis=0))


def contests_of(rows: list[Row], keys: list[str], cost: str, error: str) -> list[Contest]:
    """Settings of the environment and of which Z is learned make the problem. The others compete on it.

    Each algorithm has a contest of its own, so that their frontiers can be compared.
    """
    of_problem = [key for key in keys if decides_z(key, rows)]
    of_family = [key for key in keys if key == "algorithm"]
    own = [*of_problem, *of_family]
    others, found = [key for key in keys if key not in own], []
    for name, members in grouped(rows, lambda row: label_of(row, own)).items():
        curves = {}
        for setting, runs in grouped(members, lambda row: label_of(row, others, with_env=False)).items():
            if seeds := [curve for row in runs if (curve := curve_of(row, cost, error))]:
                curves[setting] = combined(seeds, np.median)
        if curves:
            sizes = values_of(members, "states")
            problem, family = label_of(members[0], of_problem), label_of(members[0], of_family)
            found.append(Contest(name, problem, family, np.median(sizes) if sizes else None, curves))
    return sorted(found, key=lambda contest: (contest.family, contest.states or 0))


def curve_of(row: Row, cost: str, error: str) -> Curve | None:
    if row.get(cost) is None or row.get(error) is None:
        return None
    points = [point for point in _logged(row, cost, error) if 0 < point[0] < row[cost]]
    return staircase([*sorted(points), (row[cost], row[error])])


def _logged(row: Row, cost: str, error: str) -> list[tuple[float, float]]:
    """None for a run of an earlier release, or one whose history cannot be read."""
    column, zero = ("eval/log_z", true_log_z(row)) if error == "log_z_error" else (error.replace(".", "/"), 0.0)
    try:
        with (row["folder"] / HISTORY).open(encoding="utf-8-sig", newline="") as file:
            lines = [line for line in csv.DictReader(file) if line.get(cost) and line.get(column)]
        return [(float(line[cost]), abs(float(line[column]) - (zero or 0.0))) for line in lines]
    except (OSError, ValueError, csv.Error):
        return []
