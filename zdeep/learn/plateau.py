"""Noticing that a run has stopped improving, from its own residuals alone."""

from statistics import fmean
from typing import Any

from zdeep.learn.schedules import COOL_FROM

LEARNED, SUMMED = 0.01, 0.5  # nats of mean residual, in a step and along an episode
FEWEST_ROUNDS, PATIENT_ROUNDS = 8, 40  # in a quarter of the run so far: to trust a small residual, and a level one


class Plateau:
    """`end` is the step at which to finish. It leaves the learning rate its usual share of the run to fall to 0."""

    def __init__(self, watching: bool, episode_length: int, unroll: int) -> None:
        self.watching, self.fewest = watching, max(FEWEST_ROUNDS, 2 * episode_length // unroll)
        self.learned = min(LEARNED, SUMMED / episode_length)
        self.errors: list[float] = []
        self.end: int | None = None

    def observe(self, error: float, steps: int) -> None:
        if not self.watching or self.end:
            return
        self.errors.append(error)
        if (n := len(self.errors) // 4) >= self.fewest:
            before, now = fmean(self.errors[-2 * n : -n]), fmean(self.errors[-n:])
            if now < self.learned or (n >= PATIENT_ROUNDS and 0.98 * before < now < 1.05 * before):
                self.end = round(steps / COOL_FROM)

    def state_dict(self) -> dict[str, Any]:
        return {"errors": self.errors, "end": self.end}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if self.watching:
            self.errors, self.end = saved["errors"], saved["end"]
