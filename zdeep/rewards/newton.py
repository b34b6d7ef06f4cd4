"""Maximum likelihood by Newton's method, and why it fails when it does.

Each feature is measured in units of its typical size, so that one threshold serves them all. Shapes: F features.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from zdeep.core.errors import DivergenceError, InputError, ZDeepError
from zdeep.core.segments import Floats
from zdeep.rewards.likelihood import Evaluation

Likelihood = Callable[[Floats], Evaluation]  # of coefficients; it raises DivergenceError where Z is infinite

MOST_STEPS, MOST_HALVINGS = 200, 40
CONVERGED = 1e-9  # the squared length of the next step, in standard errors
SETTLED = 1e-4  # its length in nats
LONGEST_STEP = 5.0  # nats, or as far again as the coefficients are from 0
NO_EFFECT = 1e-6  # a score that float32's round-off can give
LARGEST_TOLL = 1e9


class Point(NamedTuple):
    coef: Floats
    at: Evaluation


def typical_sizes(features: Floats) -> Floats:
    """The root mean square [F] of the entries of features [C, F] that are not 0; 1 if all are."""
    sizes = np.sqrt((features**2).sum(0) / np.count_nonzero(features, axis=0).clip(min=1))
    return np.where(sizes > 0, sizes, 1.0)


def curvature(at: Evaluation) -> Floats:
    """The information or, where the likelihood is not concave, the scores' outer product (Berndt et al., 1974)."""
    return at.information if _is_positive(at.information) else at.scores.T @ at.scores


def newton_step(at: Evaluation) -> Floats:
    return np.linalg.pinv(curvature(at), 1e-15, hermitian=True) @ at.scores.sum(0)


def maximise(likelihood: Likelihood, point: Point, names: Sequence[str]) -> Point:
    """From a point where Z is finite.

    Raises:
        InputError: If the likelihood rises without end, because features predict some choices perfectly.
        ZDeepError: If no maximum is found.
    """
    flat_length = np.inf  # of the last step, if it gained nothing
    for _ in range(MOST_STEPS):
        step = newton_step(point.at)
        length, flat = np.abs(step).max(), step @ point.at.scores.sum(0) < CONVERGED
        if flat and length < SETTLED:
            if not _is_positive(point.at.information):
                break
            return point
        if flat and length > flat_length / 2:  # near a maximum each step is a small part of the one before
            raise _separated(step, names)
        flat_length = length if flat else np.inf
        if (better := _search(likelihood, point, step)) is None:
            break
        point = better
    raise ZDeepError(
        f"the fit did not converge: the log-likelihood stopped at {point.at.log_prob.sum():.6g}, which is no maximum; "
        "try fewer features, or hold some coefficients with fixed="
    )


def finite_start(tolled: Likelihood, n: int, check: Callable[[Evaluation], None]) -> Floats:
    """n coefficients at which Z is finite, where cycles make it infinite at 0.

    `tolled` has one more coefficient, of a feature that is 1 at every step. A high toll makes Z finite. It is then
    taken away, as fast as the other coefficients can stand in for it. `check` sees the first evaluation.
    """
    toll = -2.0
    while (point := _finite(tolled, np.append(np.zeros(n), toll))) is None and toll > -LARGEST_TOLL:
        toll *= 4
    if point is not None:
        check(_without_toll(point.at))
    for _ in range(MOST_HALVINGS):
        if point is None:
            break
        point = _search(tolled, point, np.append(newton_step(_without_toll(point.at)), 0.0)) or point
        matrix = curvature(point.at)
        stand_in = np.linalg.lstsq(matrix[:n, :n], matrix[:n, n])[0]
        step = point.coef[n] * np.append(stand_in, -1.0)
        if _finite(tolled, point.coef + step):
            return (point.coef + step)[:n]
        shares = (share for share in 0.5 ** np.arange(1, 12) if _finite(tolled, point.coef + share * step))
        share = next(shares, None)
        point = None if share is None else _finite(tolled, point.coef + 0.75 * share * step)  # not to the very edge
    raise DivergenceError(
        "no coefficients were found at which Z is finite, since paths can go round in cycles at too little cost; "
        "add a feature that is 1 at every step, or set gamma below 1 or a horizon"
    )


def check_identified(at: Evaluation, names: Sequence[str]) -> None:
    """Raise InputError if some combination of the features changes the probability of no observed choice."""
    n = len(at.scores)
    padded = np.vstack([at.scores, np.zeros((len(names), len(names)))])
    _, sizes, directions = np.linalg.svd(padded / np.sqrt(n), full_matrices=False)
    silent = directions[sizes < NO_EFFECT]
    bends, mixtures = np.linalg.eigh(silent @ at.information @ silent.T / n)
    null = mixtures[:, np.abs(bends) < 1e-9].T @ silent
    weight = np.linalg.norm(null, axis=0)
    if idle := [name for name, own in zip(names, weight, strict=True) if own > 1 - 1e-6]:
        raise InputError(
            f"the feature {idle[0]!r} has no effect on the observed choices, since every way on from each of their "
            "states collects the same amount of it; remove it"
        )
    if len(null):
        raise InputError(
            f"the features {_listed(names, weight > 1e-3)} cannot be told apart: a combination of them has no effect "
            "on the observed choices; remove one"
        )


def _separated(step: Floats, names: Sequence[str]) -> InputError:
    involved = np.abs(step) > 0.05 * np.abs(step).max()
    if involved.sum() > 1:
        cause = f"the features {_listed(names, involved)} together predict some choices perfectly"
    else:
        side = "more" if step[involved][0] > 0 else "less"
        cause = (
            f"the feature {_listed(names, involved)} predicts some choices perfectly: no path could have {side} of it"
        )
    return InputError(f"{cause}, so the likelihood has no maximum; remove a feature, hold it with fixed=, or add paths")


def _search(likelihood: Likelihood, point: Point, step: Floats) -> Point | None:
    """Halve the step until Z is finite and the likelihood has risen, round-off aside."""
    step = step / max(1.0, np.abs(step).max() / max(LONGEST_STEP, np.abs(point.coef).max()))
    height, rise = point.at.log_prob.sum(), step @ point.at.scores.sum(0)
    for share in 0.5 ** np.arange(MOST_HALVINGS):
        trial = _finite(likelihood, point.coef + share * step)
        if trial and trial.at.log_prob.sum() >= height + 0.01 * share * rise - 1e-9 * (1 + abs(height)):
            return trial
    return None


def _finite(likelihood: Likelihood, coef: Floats) -> Point | None:
    """None where Z is infinite, or so nearly that the solver gives up."""
    try:
        return Point(coef, likelihood(coef))
    except InputError:
        raise
    except ZDeepError:
        return None


def _without_toll(at: Evaluation) -> Evaluation:
    return at._replace(scores=at.scores[:, :-1], information=at.information[:-1, :-1])


def _is_positive(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > 0)


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return " and ".join(repr(name) for name, taken in zip(names, chosen, strict=True) if taken)
