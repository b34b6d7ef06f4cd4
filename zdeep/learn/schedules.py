"""Numbers that change through a run. Each is a function of its progress, from 0 to 1."""

from collections.abc import Callable

Schedule = Callable[[float], float]
SETTLE_FROM = 0.3  # under random dynamics, where a run turns from getting close to averaging out the noise
COOL_FROM = 0.4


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
