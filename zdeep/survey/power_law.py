"""y = a x^b, fitted to runs on logarithmic axes."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

FEWEST_PLACES, FEWEST_RUNS = 3, 5
RESAMPLES = 999
FAR = 100.0  # standard errors, beyond which the interval has no end
EXACT = 1e-12
WEIGHTS = np.sqrt([0.5, 1, 1.5]) * [[1], [-1]]  # of the wild bootstrap, with six values since runs are few (Webb, 2023)
SIGNIFICANT = 0.01
NOTABLE = np.log(1.1)  # a law that is within 10% at every x fits, however well the seeds agree


@dataclass(frozen=True)
class PowerLaw:
    factor: float
    exponent: float
    low: float  # of a 95% interval for the exponent
    high: float
    misfit: float | None  # if it does not fit, the largest factor by which it misses the runs at one x

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.factor * x**self.exponent


def fit_power_law(x: np.ndarray, y: np.ndarray) -> PowerLaw | None:
    """Least squares, with an interval by a restricted wild bootstrap, which lets the noise differ with x.

    Args:
        x: [N], positive, and equal for runs that differ only in their seeds.
        y: [N], positive.

    Returns:
        None if there are too few runs, or too few values of x.
    """
    if len(set(x)) < FEWEST_PLACES or len(x) < FEWEST_RUNS:
        return None
    log_x, log_y = np.log(x), np.log(y)
    centred = log_x - log_x.mean()
    exponent, stderr, residuals = _line(centred, log_y)
    signs = np.random.default_rng(0).choice(WEIGHTS.ravel(), (RESAMPLES, len(x)))

    def plausibility(distance: float) -> float:
        """Positive if an exponent so many standard errors away is not rejected. The resamples are drawn under it."""
        slopes, stderrs, _ = _line(centred, signs * (residuals - distance * stderr * centred))
        return float(np.quantile(np.abs(slopes) / stderrs.clip(min=1e-300), 0.95)) - abs(distance)

    def end(far: float) -> float:
        if stderr < EXACT:
            return float(exponent)
        distance = far * np.inf if plausibility(far) > 0 else optimize.brentq(plausibility, 0, far, xtol=0.01)
        return float(exponent + distance * stderr)

    factor = np.exp(log_y.mean() - exponent * log_x.mean())
    return PowerLaw(float(factor), float(exponent), end(-FAR), end(FAR), _misfit(centred, residuals))


def _leverage(centred: np.ndarray) -> np.ndarray:
    return 1 / len(centred) + centred**2 / (centred @ centred)


def _line(centred: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of y: the slope, its standard error (HC3 of MacKinnon & White, 1985), and the residuals."""
    weights = centred / (centred @ centred)
    slope = y @ weights
    residuals = y - y.mean(-1, keepdims=True) - slope[..., None] * centred
    return slope, np.linalg.norm(weights * residuals / (1 - _leverage(centred)), axis=-1), residuals


def _misfit(centred: np.ndarray, residuals: np.ndarray) -> float | None:
    """By F-tests of the line against a parabola and, where seeds show the noise, against a free mean at each x."""
    places, index = np.unique(centred, return_inverse=True)
    means = np.bincount(index, residuals) / np.bincount(index)
    parabola = np.polyval(np.polyfit(centred, residuals, 2), centred)

    def beaten_by(fitted: np.ndarray, parameters: int) -> bool:
        extra, left = parameters - 2, len(residuals) - parameters
        if not left:
            return False
        noise = max(np.sum((residuals - fitted) ** 2) / left, 1e-300)
        return bool(stats.f.sf(fitted @ fitted / extra / noise, extra, left) < SIGNIFICANT)

    worst = np.abs(means).max()
    fails = worst > NOTABLE and (beaten_by(parabola, 3) or beaten_by(means[index], len(places)))
    return float(np.exp(worst)) if fails else None
