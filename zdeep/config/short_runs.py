"""A run of few gradient steps gets smaller rounds, so that its targets are still renewed often enough."""

from typing import Any

from zdeep.config.schema import TrainConfig

FEWEST_ROUNDS = 20


def updates_within(config: TrainConfig, wanted: int) -> int:
    """The gradient steps of a round: `wanted`, unless the run would then have too few rounds."""
    steps: int | str = config.steps
    if isinstance(steps, str) or config.minutes or config.env_steps:
        return wanted
    return min(wanted, _most_updates(steps))


def has_small_rounds(stored: dict[str, Any]) -> bool:
    """Whether a checkpoint's config has the rounds that `updates_within` gives a short run."""
    return stored["recipe"] in ("general", "chance") and stored["learn"]["updates"] == _most_updates(stored["steps"])


def _most_updates(steps: int) -> int:
    return max(1, steps // FEWEST_ROUNDS)
