"""One stopping rule for both sides of a race."""

import time
from collections.abc import Callable


class Stopwatch:
    """Measures the error each time the CPU time of training has grown by a tenth. That takes none of the time."""

    def __init__(self, goal: float, patience: float) -> None:
        self.goal, self.patience = goal, patience
        self.curve = [(0.0, float("inf"))]  # seconds and error
        self.began = time.process_time()

    def should_stop(self, error: Callable[[], float]) -> bool:
        if (spent := time.process_time() - self.began) > 1.1 * self.curve[-1][0]:
            self.measure(error)
        return self.least <= self.goal or spent > self.patience

    def measure(self, error: Callable[[], float]) -> None:
        paused = time.process_time()
        self.curve.append((paused - self.began, error()))
        self.began += time.process_time() - paused

    @property
    def least(self) -> float:
        return min(error for _, error in self.curve)

    def time_to(self, error: float) -> float:
        return next((spent for spent, found in self.curve if found <= error), float("inf"))

    def columns(self) -> dict[str, float]:
        """The time to the goal; or else all the time that was spent, and the least error."""
        if self.least <= self.goal:
            return {"reached": True, "seconds": self.time_to(self.goal)}
        return {"reached": False, "seconds": self.curve[-1][0], "least": self.least}
