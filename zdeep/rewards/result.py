"""What `fit_rewards` gives: the estimates, their table, and the model that they make."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.segments import Floats
from zdeep.formats.paths import Path
from zdeep.rewards.given import is_graph, model_for, paths_for
from zdeep.rewards.model import ImpossiblePathError, Model, Options

HEADINGS = ("feature", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]")


@dataclass(frozen=True, eq=False)
class Estimates:
    coef: Floats
    covariance: Floats  # 0 for a coefficient that was held
    errors: str
    log_likelihood: float
    n_paths: int
    n_choices: int
    verdict: dict[str, Any]


def wald_test(coef: float, stderr: float) -> tuple[float, float, float, float]:
    """z, its two-sided p-value, and the ends of the 95% interval."""
    reach = float(special.ndtri(0.975)) * stderr
    return coef / stderr, float(2 * special.ndtr(-abs(coef / stderr))), coef - reach, coef + reach


class FittedRewards:
    """Made by `zdeep.fit_rewards`. Printing it gives the table of coefficients.

    Attributes:
        coef: The coefficients, by feature.
        stderr: Their standard errors; 0 for a coefficient that was fixed.
        covariance: [F, F], in the order of `coef`.
        log_likelihood: Of the observed choices.
        verdict: Whether this is the maximum: `word`, `reasons`, `sampling_error`, `tolerance`, and `low` and `high`, a
            95% interval for the log-likelihood.
    """

    coef: dict[str, float]
    stderr: dict[str, float]
    covariance: Floats
    log_likelihood: float
    verdict: dict[str, Any]

    def __init__(
        self, estimates: Estimates, model: Model, problem: Any, features: Any, options: Options, paths: Sequence[Path]
    ) -> None:
        """For zdeep's own use.

        Args:
            estimates: What the fit found.
            model: The problem with its features, ready to solve.
            problem: As given to `fit_rewards`.
            features: Likewise.
            options: The discount, the horizon and the other settings.
            paths: Those that were fitted.
        """
        self._estimates, self._model, self._problem = estimates, model, problem
        self._features, self._options, self._paths = features, options, paths
        self.coef = dict(zip(model.names, estimates.coef.tolist(), strict=True))
        self.stderr = dict(zip(model.names, np.sqrt(estimates.covariance.diagonal()).tolist(), strict=True))
        self.covariance = estimates.covariance
        self.log_likelihood = estimates.log_likelihood
        self.verdict = estimates.verdict

    def policy(self, at: Any = None, time: int = 0) -> Any:
        """The probability of each action.

        Args:
            at: States, which a table does not need. On a graph, the destination.
            time: The steps taken so far, if there is a horizon.

        Returns:
            [S, A] or [B, A]. On a graph a dict by edge or, if some feature is of turns, by (edge before, edge).
        """
        horizon = self._options.horizon
        if not isinstance(time, int | np.integer) or time < 0 or (horizon and time >= horizon):
            raise InputError(f"time must be a whole number from 0 and below the horizon, not {time!r}")
        return self._model.policy(self._estimates.coef, at, int(time))

    def log_prob(self, paths: Any = None) -> Floats:
        """The log probability of each path's choices, given its first state and what chance did.

        Args:
            paths: As for `fit_rewards`; by default those that were fitted.

        Returns:
            One number for each path. It is -inf, with a warning, for one that takes a step that does not exist.
        """
        given = self._given(paths)
        log_prob, possible = np.full(len(given), -np.inf), np.arange(len(given))
        while len(possible):
            try:
                log_prob[possible] = self._model.log_prob(self._estimates.coef, [given[int(i)] for i in possible])
                break
            except ImpossiblePathError as error:
                warnings.warn(f"{error}; its probability is 0", ZDeepWarning, stacklevel=2)
                possible = np.delete(possible, error.paths)
        return log_prob

    def visits(self, paths: Any = None) -> Any:
        """How often each choice is expected to be made, with no discount, if the paths were taken again.

        Args:
            paths: As for `fit_rewards`; by default those that were fitted. Each starts from its first state, and one
                that was cut short takes as many steps again. On a graph only the origin and the destination count.

        Returns:
            [S, A] for a table, a dict of flows by edge for a graph, and a dict of [A] by state for an environment.
        """
        return self._model.visits(self._estimates.coef, self._given(paths))

    def on(self, problem: Any, features: Any = None) -> "FittedRewards":
        """The same coefficients in a changed problem, such as a graph with a road closed. Nothing is fitted again.

        Args:
            problem: Of the same kind as the one that was fitted.
            features: With the same names; by default the same features.

        Returns:
            The same estimates, whose methods answer for the changed problem.

        Raises:
            InputError: If only one of the two problems is a graph, or the features have other names.
        """
        if is_graph(problem) != is_graph(self._problem):
            raise InputError(
                f"the fit was of a {type(self._problem).__name__}, so it cannot go on a {type(problem).__name__}"
            )
        features = self._features if features is None else features
        if sorted(map(str, features)) != sorted(self.coef):
            raise InputError(f"the features must be those that were fitted: {', '.join(self.coef)}")
        ordered = {name: features[name] for name in self.coef} if hasattr(features, "keys") else list(self.coef)
        model = model_for(problem, ordered, self._options, self._paths)
        return FittedRewards(self._estimates, model, problem, ordered, self._options, self._paths)

    def _given(self, paths: Any) -> Sequence[Path]:
        return self._paths if paths is None else paths_for(self._problem, paths)

    def __repr__(self) -> str:
        rows = [HEADINGS]
        for name, coef in self.coef.items():
            if stderr := self.stderr[name]:
                z, p, low, high = wald_test(coef, stderr)
                rows.append(
                    (name, f"{coef:#.6g}", f"{stderr:#.4g}", f"{z:.2f}", f"{p:.3f}", f"{low:#.4g}", f"{high:#.4g}")
                )
            else:
                rows.append((name, f"{coef:#.6g}", "fixed", "", "", "", ""))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        head, *body = (
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
        )
        own, rule = self._estimates, "-" * len(head)
        reasons = "; ".join(own.verdict["reasons"]) or "the likelihood is exact, and this is its maximum"
        facts = f"{own.n_paths:,} paths, {own.n_choices:,} choices; log-likelihood {own.log_likelihood:.4f}"
        lines = [f"{facts}; {own.errors} standard errors", head, rule, *body, rule, f"{own.verdict['word']}: {reasons}"]
        return "\n".join(lines)


def parts_of(fitted: FittedRewards) -> tuple[Estimates, Model]:
    """For zdeep's own use. They are no members, since every member of the result must be kept for good."""
    return fitted._estimates, fitted._model
