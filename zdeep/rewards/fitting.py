"""`fit_rewards`: from its arguments to a result with standard errors and a verdict."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.segments import Floats
from zdeep.formats.paths import Path
from zdeep.rewards.given import MAX_LISTED, model_for, options_for, paths_for
from zdeep.rewards.model import Maximum, Options
from zdeep.rewards.result import Estimates, FittedRewards

Errors = Literal["robust", "bhhh", "hessian"]
TOLERANCE = 0.5  # standard errors, by which sampling may have moved a coefficient
REACH = 2.5  # the most that sampling is taken to have moved one, in its own standard deviations


def fit_rewards(
    problem: Any,
    paths: Any,
    features: Any,
    gamma: float = 1.0,
    errors: Errors = "robust",
    *,
    horizon: int | None = None,
    fixed: Mapping[str, float] | None = None,
    max_states: int = MAX_LISTED,
    **keys: Any,
) -> FittedRewards:
    """The rewards, linear in features, under which the Z-policy at beta 1 and mu 0 best explains observed choices.

    Args:
        problem: A `TabularMDP` or a `zdeep.Env`, whose own rewards stay as a fixed part; or a NetworkX graph.
        paths: A list of `(states, actions)`, or on a graph of lists of nodes; or a file of them.
        features: Maps each name to an array [S, A] for a table, to a function `(state, action) -> [B]` for an
            environment, and for a graph to an edge attribute or a function of a turn's three nodes. For a graph it may
            also list the attributes.
        gamma: The discount, from 0 to 1.
        errors: "robust" is the sandwich with scores summed by path. "bhhh" inverts the choices' squared scores, and
            "hessian" the observed information.
        horizon: Episodes end after so many steps. On a graph, trips must arrive within so many.
        fixed: Coefficients that are held at a value, by name.
        max_states: An environment with more states is not listed, and a network stands in for log Z.
        **keys: Those of `zdeep.fit` for that network, such as `seed`, `steps` and `net`.

    Returns:
        The coefficients with their standard errors, and the model that they make.

    Raises:
        InputError: If a path takes a step that does not exist, features cannot be told apart, or they predict some
            choices perfectly.
        DivergenceError: If no coefficients are found at which Z is finite.
        ZDeepError: If the fit does not converge.
    """
    options = options_for(gamma, horizon, max_states, keys)
    return fit_paths(problem, paths_for(problem, paths), features, options, errors, fixed or {})


def fit_paths(
    problem: Any, paths: Sequence[Path], features: Any, options: Options, errors: str, fixed: Mapping[str, float]
) -> FittedRewards:
    if errors not in get_args(Errors):
        raise InputError(f"errors must be one of {', '.join(get_args(Errors))}, not {errors!r}")
    model = model_for(problem, features, options, paths)
    _check_fixed(fixed, model.names)
    free = np.array([name not in fixed for name in model.names], bool)
    if not free.any():
        raise InputError("there is no coefficient to fit; give at least one feature that is not fixed")
    best = model.fit(paths, np.array([fixed.get(name, 0.0) for name in model.names], np.float64), free)

    covariance, errors = _covariance(best, errors)
    whole = np.zeros((len(free), len(free)))
    whole[np.ix_(free, free)] = covariance
    verdict = _verdict(best, np.sqrt(covariance.diagonal()))
    if verdict["word"] != "close":
        warnings.warn("; ".join([f"the fit is {verdict['word']}", *verdict["reasons"]]), ZDeepWarning, stacklevel=3)
    estimates = Estimates(best.coef, whole, errors, best.log_likelihood, len(paths), best.n_choices, verdict)
    return FittedRewards(estimates, model, problem, features, options, paths)


def _check_fixed(fixed: Any, names: list[str]) -> None:
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must map the names of features to their coefficients, not {fixed!r:.80}")
    for name, value in fixed.items():
        if name not in names:
            raise InputError(f"fixed names {name!r}, which is none of the features: {', '.join(names)}")
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"the fixed coefficient of {name!r} must be a finite number, not {value!r}")


def _covariance(best: Maximum, errors: str) -> tuple[Floats, str]:
    """And its kind. Scores sum to 0 at the maximum, so too few of them would claim an error of 0."""
    sizes = np.sqrt(best.information.diagonal())  # features may differ in scale by many powers of ten
    units = np.outer(sizes, sizes)
    inverse, scores = np.linalg.inv(best.information / units), best.scores / sizes
    if errors == "robust":
        scores = np.column_stack([np.bincount(best.path, column) for column in scores.T])
    spread = scores.T @ scores
    if errors != "hessian" and np.linalg.eigvals(inverse @ spread).real.min() < 1e-6:
        message = f"the paths are too few or too alike for errors={errors!r}, so the standard errors are the Hessian's"
        warnings.warn(message, ZDeepWarning, stacklevel=4)
        errors = "hessian"
    if errors == "hessian":
        return inverse / units, errors
    return (np.linalg.inv(spread) if errors == "bhhh" else inverse @ spread @ inverse) / units, errors


def _verdict(best: Maximum, stderr: Floats) -> dict[str, Any]:
    """Whether the coefficients are those of the exact maximum. `low` and `high` bound its log-likelihood."""
    word, reasons, share = "close", list(best.doubts), 0.0
    if best.sampling_error is not None:
        share = float((best.sampling_error / stderr).max())
        word = "off" if share > TOLERANCE else "unchecked" if REACH * share > TOLERANCE or reasons else "close"
        advice = "" if REACH * share <= TOLERANCE else f", where {TOLERANCE / REACH:g} would do; raise steps"
        reasons.insert(0, f"the coefficients' sampling error is at most {share:.2g} of their standard errors{advice}")
    low, high = (best.log_likelihood + sign * 1.96 * best.log_likelihood_error for sign in (-1, 1))
    return {"word": word, "low": low, "high": high, "tolerance": TOLERANCE, "sampling_error": share, "reasons": reasons}
