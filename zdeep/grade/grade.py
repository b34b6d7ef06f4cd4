"""The grade: all that is known of a network's error. The summary, the terminal and TensorBoard only show it."""

from dataclasses import asdict, dataclass
from typing import Any

from zdeep.grade.estimate import Earned, Estimate
from zdeep.grade.oracle import Comparison, OracleGrade

UNGRADED = dict.fromkeys(["log_z", "return", "oracle", "estimate", "earned"])


@dataclass(frozen=True)
class Grade:
    log_z: float  # the network's, at the start
    oracle: OracleGrade | None = None
    greedy_return: float | None = None
    estimate: Estimate | None = None
    earned: Earned | None = None
    doubts: tuple[str, ...] = ()
    comparison: Comparison | None = None  # behind `oracle`, state by state

    def summary(self) -> dict[str, Any]:
        """Its part of summary.json."""
        parts: dict[str, Any] = {"oracle": self.oracle, "estimate": self.estimate, "earned": self.earned}
        numbers = {"log_z": self.log_z, "return": self.greedy_return}
        return numbers | {name: part and asdict(part) for name, part in parts.items()}
