"""Runs as lines: those that differ only in their seeds share a point, and one setting moves it along x."""

from dataclasses import dataclass

import numpy as np

from zdeep.record.cards import SMALLEST_ERROR
from zdeep.survey.power_law import FEWEST_PLACES, FEWEST_RUNS, PowerLaw, fit_power_law
from zdeep.survey.runs import ERRORS, Row, decides_z, grouped, label_of, values_of


@dataclass(frozen=True)
class Series:
    name: str
    points: list[list[Row]]  # in the order of x
    x: str

    def measured(self, y: str) -> list[tuple[float, list[float]]]:
        """Each point's median x, and its runs' y."""
        found = ((float(np.median(values_of(runs, self.x))), values_of(runs, y)) for runs in self.points)
        return [(place, values) for place, values in found if values]

    def law(self, y: str) -> PowerLaw | None:
        usable = self._usable(y)
        return fit_power_law(*np.array(usable).T) if usable else None

    def sentence(self, y: str) -> str:
        law = self.law(y)
        left_out = sum(len(values) for _, values in self.measured(y)) - len(self._usable(y))
        note = f" Left out of the fit: {left_out} run(s) with a value that has no logarithm." if left_out else ""
        if law is None:
            return f"a power law needs {FEWEST_RUNS} runs with {y}, at {FEWEST_PLACES} values of {self.x}.{note}"
        if law.misfit:
            return f"a power law does not fit {y} against {self.x}: the best is off by a factor {law.misfit:.3g}.{note}"
        trend = ", so no trend is shown" if law.low <= 0 <= law.high else ""
        interval = f"the exponent is {law.low:.3g} to {law.high:.3g} (95%){trend}"
        return f"{y} = {law.factor:.3g} {self.x}^{law.exponent:.3g}; {interval}.{note}"

    def _usable(self, y: str) -> list[tuple[float, float]]:
        floor = SMALLEST_ERROR if y in ERRORS else 0.0
        return [(x, value) for x, values in self.measured(y) for value in values if x > 0 and value > floor]


def varied(rows: list[Row], keys: list[str]) -> str:
    """What a sweep is about: the problem's size if that was varied, or else the first number that was."""
    points = grouped(rows, lambda row: label_of(row, keys)).values()
    sizes = {np.median(found) for runs in points if (found := values_of(runs, "states"))}
    if len(sizes) > 1 and any(key.startswith("env.") for key in keys):
        return "states"
    return next((key for key in keys if len(set(values_of(rows, key))) > 1), "states")


def series_of(rows: list[Row], keys: list[str], x: str) -> list[Series]:
    """`keys` are the settings in which the runs differ. All have an x."""
    candidates = [None, *(key for key in keys if _may_join(key, rows, x))]
    return max((_split(rows, keys, along, x) for along in candidates), key=_reach)


def _may_join(key: str, rows: list[Row], x: str) -> bool:
    """Whether one line may pass through its values. Another algorithm or Z is another line, though x may differ."""
    if key == x or key.startswith("env."):
        return True
    return bool(values_of(rows, key)) and not decides_z(key, rows)


def _split(rows: list[Row], keys: list[str], along: str | None, x: str) -> list[Series]:
    found = []
    for name, members in grouped(rows, lambda row: label_of(row, [key for key in keys if key != along])).items():
        points = grouped(members, lambda row: label_of(row, keys)).values()
        found.append(Series(name, sorted(points, key=lambda runs: np.median(values_of(runs, x))), x))
    return found


def _reach(lines: list[Series]) -> float:
    """How far they go along x, for their size."""
    places = [[place for place, _ in line.measured(line.x)] for line in lines]
    return float(np.mean([np.ptp(own) / (np.abs(own).max() or 1) for own in places]))
