"""One word for a run, from an interval for the true log Z at the start and the error over the visited states."""

import math
from dataclasses import dataclass
from typing import Literal

Word = Literal["close", "off", "unchecked"]


@dataclass(frozen=True)
class Verdict:
    word: Word
    low: float | None
    high: float | None
    tolerance: float
    reasons: tuple[str, ...]

    def __str__(self) -> str:
        return "; ".join([f"{self.word}: {self._claim()}", *self.reasons])

    def _claim(self) -> str:
        if self.low is None:
            where = "unknown" if self.high is None else f"at most {self.high:.4f}"
        elif self.high is None:
            where = f"at least {self.low:.4f}"
        elif f"{self.low:.4f}" == f"{self.high:.4f}":
            where = f"{self.low:.4f}"
        else:
            where = f"between {self.low:.4f} and {self.high:.4f}"
        within = f", and the network is within {self.tolerance:.2g} nats of that" if self.word == "close" else ""
        return f"the true log Z is {where}{within}"


@dataclass(frozen=True)
class Visited:
    """The RMSE of log Z over the states that the policy visits, and the ends of a 95% interval for it."""

    rmse: float | None
    low: float
    high: float | None
    states: int  # at which it was measured
    starts_close: float | None = None  # the share of random starts at which the network is within the tolerance


@dataclass(frozen=True)
class Evidence:
    """`low` and `high` are infinite where nothing bounds log Z."""

    low: float = -math.inf
    high: float = math.inf
    rmse: float | None = None  # the oracle's, over all its states; it counts only in place of `visited`
    sampled: bool = False
    gaps: tuple[str, ...] = ()  # why an end is missing or far, and what would settle it
    visited: Visited | None = None
    shared: float = 0.0  # of each end's margin: the error of a sample of starts, which the network's log Z has too
    objections: tuple[str, ...] = ()  # to `close`, whatever the numbers say


def judge(log_z: float, evidence: Evidence, tolerance: float, advice: str) -> Verdict:
    """`advice` is what to try if the network is off."""
    low, high, visited = evidence.low, evidence.high, evidence.visited
    objections = [*evidence.objections, *_left_open(visited, tolerance)]
    word: Word
    if faults := _faults(log_z, evidence, tolerance):
        word, reasons = "off", [f"{' and '.join(faults)}, where {tolerance:.2g} would do", advice]
    elif not max(log_z - low, high - log_z) - evidence.shared <= tolerance:
        wide = f"that leaves open whether the network is within {tolerance:.2g} nats"
        word, reasons = "unchecked", list(evidence.gaps or [f"{wide}; train for longer, or raise grade.samples"])
    else:
        word, reasons = "unchecked" if objections else "close", objections
    if visited and visited.starts_close is not None:
        reasons.append(
            f"it is within {tolerance:.2g} nats at {math.floor(100 * visited.starts_close + 1e-6)}% of the starts"
        )
    if evidence.sampled and word != "off" and math.isfinite(high):
        reasons.append("the interval is sampled, so it is blind to a mode that nothing has seen")
    ends = (end if math.isfinite(end) else None for end in (low, high))
    return Verdict(word, next(ends), next(ends), tolerance, tuple(reasons))


def _faults(log_z: float, evidence: Evidence, tolerance: float) -> list[str]:
    faults, visited = [], evidence.visited
    if (outside := max(evidence.low - log_z, log_z - evidence.high)) > tolerance:
        faults.append(f"the network is {outside:.3g} nats {'below' if log_z < evidence.low else 'above'} that")
    if visited and visited.low > tolerance:
        faults.append(f"its RMSE over the visited states is {visited.rmse:.3g} nats")
    elif not visited and (evidence.rmse or 0.0) > tolerance:
        faults.append(f"its RMSE over the states is {evidence.rmse:.3g} nats")
    return faults


def _left_open(visited: Visited | None, tolerance: float) -> list[str]:
    if visited is None or (visited.high is not None and visited.high <= tolerance):
        return []
    size = "has no upper bound" if visited.high is None else f"is between {visited.low:.2g} and {visited.high:.2g} nats"
    return [
        f"the start is within {tolerance:.2g} nats, but the RMSE over the visited states {size}; "
        "train for longer, or raise grade.samples"
    ]
