"""The grade: all that is known of a network's error. The summary, the terminal and TensorBoard only show it."""

from dataclasses import asdict, dataclass
from typing import Any

from zdeep.grade.estimate import Estimate
from zdeep.grade.oracle import Comparison, OracleGrade
from zdeep.grade.pomdp import Returns
from zdeep.grade.simulation import Greedy
from zdeep.grade.verdict import Verdict, Visited

UNGRADED = dict.fromkeys(["log_z", "return", "greedy", "oracle", "estimate", "earned", "visited", "verdict", "pomdp"])
OF_ESTIMATE = ("log_z", "stderr", "lower_bound", "upper_bound", "ess", "n", "cut_off")
OF_EARNED = ("log_z", "stderr", "network_share")


@dataclass(frozen=True)
class Grade:
    log_z: float  # the network's, at the start
    verdict: Verdict
    oracle: OracleGrade | None
    comparison: Comparison | None  # behind `oracle`, state by state
    greedy_return: float | None
    estimate: Estimate | None
    doubts: tuple[str, ...]
    returns: Returns | None = None  # of a POMDP
    visited: Visited | None = None
    greedy: Greedy | None = None  # in a simulator

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.doubts + ((f"the run is {self.verdict}",) if self.verdict.word == "off" else ())

    @property
    def error(self) -> float | None:
        """In nats: the RMSE if there is one, else the distance to the far end of the interval, or at least so much."""
        if self.oracle and self.oracle.rmse is not None:
            return self.oracle.rmse
        low, high = self.verdict.low, self.verdict.high
        if low is not None and high is not None:
            return max(self.log_z - low, high - self.log_z)
        return low - self.log_z if low is not None and low > self.log_z else None

    def summary(self) -> dict[str, Any]:
        """Its part of summary.json."""
        estimate, earned = self.estimate, self.estimate and self.estimate.earned
        return {
            "log_z": self.log_z,
            "return": self.greedy_return,
            "greedy": self.greedy and asdict(self.greedy),
            "oracle": self.oracle and asdict(self.oracle),
            "estimate": estimate and {name: getattr(estimate, name) for name in OF_ESTIMATE},
            "earned": earned and {name: getattr(earned, name) for name in OF_EARNED},
            "visited": self.visited and asdict(self.visited),
            "verdict": asdict(self.verdict),
            "pomdp": self.returns and asdict(self.returns),
        }
