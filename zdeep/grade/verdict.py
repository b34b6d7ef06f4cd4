"""One word for a run, from an interval for the true log Z."""

import math
from dataclasses import dataclass
from typing import Literal

from zdeep.core.ensemble import Ensemble

Word = Literal["close", "off", "unchecked"]
RELATIVE = 0.02  # of |log Z|, where a discount or chance makes it a long sum of means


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
class Evidence:
    """`low` and `high` are infinite where nothing bounds log Z."""

    low: float = -math.inf
    high: float = math.inf
    rmse: float | None = None
    sampled: bool = False
    gaps: tuple[str, ...] = ()  # why an end is missing or far, and what would settle it


def tolerance_for(
    least: float, ensemble: Ensemble, deterministic: bool, log_z: float, evidence: Evidence, offset: float = 0.0
) -> float:
    """The network's log Z counts only as far as the interval bears it out, and an `offset` does not enlarge it."""
    if deterministic and ensemble.gamma == 1:
        return least
    log_z = min(max(log_z, evidence.low), evidence.high)
    return max(least, RELATIVE * min(abs(log_z), abs(log_z - offset)))


def judge(log_z: float, evidence: Evidence, tolerance: float, advice: str) -> Verdict:
    """`advice` is what to try if the network is off."""
    low, high, rmse = evidence.low, evidence.high, evidence.rmse or 0.0
    outside, farthest = max(low - log_z, log_z - high), max(log_z - low, high - log_z)
    faults = []
    if outside > tolerance:
        faults.append(f"the network is {outside:.3g} nats {'below' if log_z < low else 'above'} that")
    if rmse > tolerance:
        faults.append(f"its RMSE over the states is {rmse:.3g} nats")
    word: Word
    if faults:
        word, reasons = "off", [f"{' and '.join(faults)}, where {tolerance:.2g} would do", advice]
    elif farthest <= tolerance:
        word, reasons = "close", []
    else:
        wide = f"that leaves open whether the network is within {tolerance:.2g} nats"
        word, reasons = "unchecked", list(evidence.gaps or [f"{wide}; train for longer, or raise grade.samples"])
    if evidence.sampled and word != "off" and math.isfinite(high):
        reasons.append("the interval is sampled, so it is blind to a mode that nothing has seen")
    ends = (end if math.isfinite(end) else None for end in (low, high))
    return Verdict(word, next(ends), next(ends), tolerance, tuple(reasons))
