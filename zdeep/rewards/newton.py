"""Maximum likelihood by Newton's method, and why it fails when it does.

Each feature is measured in units of its typical size, so that one threshold serves them all. Shapes: F features.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from zdeep.core.errors import DivergenceError, InputError, ZDeepError
from zdeep.core.segments import Floats
from zdeep.rewards.likelihood import Evaluation

Likelihood = Callable[[Floats], Evaluation]  # of coefficients; it raises DivergenceError where Z is infinite

MOST_STEPS, MOST_HALVINGS = 200, 14
CONVERGED = 1e-7  # the squared length of the next step, in standard errors
SETTLED = 1e-4  # its length in nats
LONGEST_STEP = 5.0  # nats, or as far again as the coefficients are from 0
NO_EFFECT = 1e-6  # a score that float32's round-off can give
SCALES = (1, 3, 10, 30, 100, 300, 1000)  # nats, of the first guesses
CYCLES = (
    "since paths can go round in cycles at too little cost; add a feature that is 1 at every step, as 'links' is on a "
    "graph, or set gamma below 1 or a horizon"
)


class Point(NamedTuple):
    coef: Floats
    at: Evaluation

    @property
    def height(self) -> float:
        return float(self.at.log_prob.sum())


def typical_sizes(features: Floats) -> Floats:
    """The root mean square [F] of the entries of features [C, F] that are not 0; 1 if all are."""
    sizes = np.sqrt((features**2).sum(0) / np.count_nonzero(features, axis=0).clip(min=1))
    return np.where(sizes > 0, sizes, 1.0)


def newton_step(at: Evaluation) -> Floats:
    """Where the likelihood is not concave, each curvature counts by its size, so that the step still leads uphill."""
    bends, axes = np.linalg.eigh(at.information)
    bends = np.abs(bends).clip(min=1e-16 * np.abs(bends).max() + 1e-100)
    return axes @ (at.scores.sum(0) @ axes / bends)


def maximise(likelihood: Likelihood, point: Point, names: Sequence[str], patience: int = MOST_HALVINGS) -> Point:
    """From a point where Z is finite.

    Raises:
        InputError: If the likelihood rises without end, because features predict some choices perfectly.
        DivergenceError: If Z is still infinite after a step has been halved `patience` times.
        ZDeepError: If no maximum is found.
    """
    flat_length = np.inf  # of the last step, if it gained nothing
    for _ in range(MOST_STEPS):
        step = newton_step(point.at)
        length, flat = np.abs(step).max(), step @ point.at.scores.sum(0) < CONVERGED
        if flat and length < SETTLED:
            if np.linalg.eigvalsh(point.at.information)[0] <= 0:
                break
            return point._replace(coef=point.coef + step)  # too short a step to change the derivatives
        if flat and length > flat_length / 2:  # near a maximum each step is a small part of the one before
            raise _separated(step, names)
        flat_length = length if flat else np.inf
        point = _search(likelihood, point, step, patience)
    raise _not_converged(point)


def starting_point(likelihood: Likelihood, features: Floats, names: Sequence[str]) -> Point:
    """The best of a few guesses at which every feature has an effect.

    At a steep guess the paths may be all but certain, so that none has. That is no fault of the features.

    Raises:
        DivergenceError: If Z is infinite at all of them.
        InputError: If the features cannot be told apart at any.
    """
    if not (guesses := _rising_guesses(likelihood, features)):
        raise DivergenceError(f"no coefficients were found at which Z is finite, {CYCLES}")
    for guess in guesses[:0:-1]:
        with contextlib.suppress(InputError):
            check_identified(guess.at, names)
            return guess
    check_identified(guesses[0].at, names)
    return guesses[0]


def _rising_guesses(likelihood: Likelihood, features: Floats) -> list[Point]:
    """No reward, and then rewards that make every step dearer and dearer, for as long as the likelihood gains.

    With cycles Z is infinite at the first, or under a discount describes an agent that never means to arrive.
    """
    guesses = [point] if (point := finite(likelihood, np.zeros(features.shape[1]))) else []
    of_one_sign = (features <= 0).all(0).astype(np.float64) - (features >= 0).all(0)
    nearest_to_a_toll = np.linalg.lstsq(features, -np.ones(len(features)))[0]
    for direction in (of_one_sign, nearest_to_a_toll):
        for scale in SCALES if direction.any() else ():
            point = finite(likelihood, np.multiply(scale, direction))
            if point and (not guesses or point.height > guesses[-1].height):
                guesses.append(point)
            elif guesses:
                return guesses
        if guesses:
            break
    return guesses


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


def _search(likelihood: Likelihood, point: Point, step: Floats, patience: int) -> Point:
    """Halve the step until Z is finite and the likelihood has risen, round-off aside."""
    step = step / max(1.0, np.abs(step).max() / max(LONGEST_STEP, np.abs(point.coef).max()))
    rise, round_off = step @ point.at.scores.sum(0), 1e-9 * (1 + abs(point.height))
    for halvings in range(MOST_HALVINGS + 1):
        share = 0.5**halvings
        trial = finite(likelihood, point.coef + share * step)
        if trial is None and halvings >= patience:
            raise DivergenceError(f"the fit did not converge: the likelihood rises until Z is infinite, {CYCLES}")
        if trial and trial.height >= point.height + 0.01 * share * rise - round_off:
            return trial
    raise _not_converged(point)


def _not_converged(point: Point) -> ZDeepError:
    return ZDeepError(
        f"the fit did not converge: the log-likelihood stopped at {point.height:.6g}, which is no maximum; "
        "try fewer features, or hold some coefficients with fixed="
    )


def finite(likelihood: Likelihood, coef: Floats) -> Point | None:
    """None where Z is infinite, or so nearly that the solver gives up."""
    try:
        return Point(coef, likelihood(coef))
    except InputError:
        raise
    except ZDeepError:
        return None


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    return " and ".join(repr(name) for name, taken in zip(names, chosen, strict=True) if taken)
