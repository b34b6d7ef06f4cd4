"""Numbers that change with a run's progress, which goes from 0 to 1, and when to stop early."""

from collections.abc import Callable
from statistics import fmean
from typing import Any

Schedule = Callable[[float], float]
SETTLE_FROM = 0.3  # under random dynamics, where a run turns from getting close to averaging out the noise
COOL_FROM = 0.4
LEARNED, SUMMED = 0.01, 0.5  # nats of mean residual, in a step and along an episode
FAIR = 0.5  # the same times the root of an episode's steps, which is about the spread of its log weight
FEWEST_ROUNDS, PATIENT_ROUNDS = 8, 40  # in a quarter of the run so far: to trust a small residual, and a level one


def full_step(progress: float) -> float:
    return 1.0


def harmonic_step(progress: float, final: float) -> float:
    """The step size alpha of Z-learning: 1 until `SETTLE_FROM`, then falling as 1 / t to `final`."""
    settled = max(0.0, (progress - SETTLE_FROM) / (1 - SETTLE_FROM))
    return 1 / (1 + settled * (1 / final - 1))


def quadratic_decay(progress: float) -> float:
    """The share of the learning rate that is left."""
    return (1 - progress) ** 2


def held_then_linear(progress: float, until: float = 1.0) -> float:
    """1 until `COOL_FROM`, and 0 from `until`."""
    return min(1.0, max(0.0, (until - progress) / (until - COOL_FROM)))


class Plateau:
    """Notices that a run has stopped improving, from its own residuals alone.

    `end` is the step at which to finish. It leaves the learning rate its usual share of the run to fall to 0.
    """

    def __init__(self, watching: bool, episode_length: int, unroll: int) -> None:
        self.watching, self.fewest = watching, max(FEWEST_ROUNDS, 2 * episode_length // unroll)
        self.learned = min(LEARNED, SUMMED / episode_length)
        self.fair = FAIR / episode_length**0.5
        self.errors: list[float] = []
        self.end: int | None = None

    def observe(self, error: float, steps: int, may_settle: bool = False) -> None:
        """A run that `may_settle` needs only a fair residual."""
        if not self.watching or self.end:
            return
        self.errors.append(error)
        if may_settle and fmean(self.errors[-1 - len(self.errors) // 4 :]) < self.fair:
            self.end = round(steps / COOL_FROM)
        elif (n := len(self.errors) // 4) >= self.fewest:
            before, now = fmean(self.errors[-2 * n : -n]), fmean(self.errors[-n:])
            if now < self.learned or (n >= PATIENT_ROUNDS and 0.98 * before < now < 1.05 * before):
                self.end = round(steps / COOL_FROM)

    def state_dict(self) -> dict[str, Any]:
        return {"errors": self.errors, "end": self.end}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if self.watching:
            self.errors, self.end = saved["errors"], saved["end"]
