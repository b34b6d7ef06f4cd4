"""Solve the Z equation of a tabular problem."""

import math
from numbers import Real
from typing import Literal, get_args

import numpy as np
from tqdm import tqdm

from zdeep.core.ensemble import Backup, Ensemble
from zdeep.core.errors import DivergenceError, InputError, ZDeepError
from zdeep.core.mdp import TabularMDP
from zdeep.exact import iteration
from zdeep.exact.horizon import HorizonSolution
from zdeep.exact.solution import Solution
from zdeep.exact.structure import as_variational, check_can_end, lay_out, resolve_mu
from zdeep.exact.system import System

Method = Literal["auto", "sweeps", "newton", "krylov"]

PATIENT_SECONDS = 2  # before progress is shown


def make_ensemble(
    mdp: TabularMDP, beta: float, mu: float | str, backup: Backup, gamma: float, horizon: int | None
) -> Ensemble:
    """Check the problem's type and the settings, and resolve mu="auto"."""
    if not isinstance(mdp, TabularMDP):
        raise InputError(f"expected a TabularMDP, not a {type(mdp).__name__}; see TabularMDP.from_gymnasium")
    if isinstance(mu, str):
        if mu != "auto":
            raise InputError(f"mu must be a number or 'auto', not {mu!r}")
        mu = resolve_mu(mdp, beta, gamma, horizon)
    return Ensemble(beta, mu, gamma, horizon, backup)


def solve(
    mdp: TabularMDP,
    beta: float = 1.0,
    mu: float | str = "auto",
    backup: Backup = "variational",
    gamma: float = 1.0,
    horizon: int | None = None,
    *,
    method: Method = "auto",
    tol: float = 1e-9,
    progress: bool = False,
) -> Solution:
    """log Z of every state, to within `tol` or as near as float64 allows; `Solution.error` says how near.

    Args:
        mdp: The problem.
        beta: The inverse temperature, at least 0.
        mu: What each step adds to log Z. "auto" chooses one for which Z is finite.
        backup: How x = beta r + mu + gamma log Z(s') is averaged over outcomes: "variational" is E[x], and "averaged"
            is log E[exp x].
        gamma: The discount, above 0 and at most 1.
        horizon: Episodes end after so many steps, with final reward 0.
        method: "sweeps" is Gauss-Seidel. "newton" and "krylov" are soft policy iteration, on a sparse LU and on
            BiCGSTAB. "auto" begins with sweeps, and changes when they stall.
        tol: The error that is allowed, in nats.
        progress: Whether to show a counter once a solve has taken two seconds.

    Returns:
        log Z, and what follows from it.

    Raises:
        InputError: If a setting is out of range, or there is no terminal state, discount or horizon.
        DivergenceError: If Z is infinite. Its `critical_mu` is the bound on mu.
        ZDeepError: If the method does not converge.
    """
    if method not in get_args(Method):
        raise InputError(f"method must be one of {', '.join(get_args(Method))}, not {method!r}")
    if not (isinstance(tol, Real) and 0 < tol < math.inf):
        raise InputError(f"tol must be a positive number, not {tol!r}")
    ensemble = make_ensemble(mdp, beta, mu, backup, gamma, horizon)
    with tqdm(
        desc="solving", total=horizon, disable=not progress, delay=PATIENT_SECONDS, mininterval=1, leave=False
    ) as bar:

        def report(stage: str, residual: float) -> None:
            bar.set_postfix_str(f"{stage}, residual {residual:.1e}", refresh=False)
            bar.update()

        if horizon is not None:
            return HorizonSolution.compute(mdp, ensemble, bar.update)
        check_can_end(mdp, gamma)
        return _stationary(mdp, ensemble, method, min(tol, 1e-3), report)


def _stationary(mdp: TabularMDP, ensemble: Ensemble, method: str, tol: float, report: iteration.Report) -> Solution:
    problem = as_variational(mdp, ensemble.backup)
    layout = lay_out(problem, ensemble.gamma)
    system = System.build(problem, layout, ensemble, fold=True)
    log_z = iteration.first_guess(system)
    settled = iteration.run_sweeps(system, log_z, method, report)

    may_diverge = ensemble.gamma == 1 and not layout.acyclic
    rate = iteration.growth(problem, layout, ensemble, report) if may_diverge and not settled else None
    if rate is None or rate[0] <= 0:
        found = iteration.run_newton(system, log_z, tol, method, report)
        if found is not None:
            name = "acyclic" if layout.acyclic else found.method if method == "auto" else method
            log_z = system.scatter(found.log_z, mdp.n_states, -np.inf)
            return Solution(mdp, ensemble, log_z, found.residual, found.error, name)
    if may_diverge:
        upper = (rate or iteration.growth(problem, layout, ensemble, report))[1]
        if upper > -1e-9:
            critical = ensemble.mu - upper
            raise DivergenceError(
                f"Z is infinite at beta={ensemble.beta:g}, mu={ensemble.mu:g}: longer trajectories gain weight without "
                f"end. mu must be below {round(critical, 6) + 0.0:.7g}; use mu={math.floor(critical * 10 - 0.5) / 10}, "
                "or set gamma below 1 or a horizon",
                critical,
            )
    cure = "use method='auto'" if method != "auto" else "episodes are too long for float64; lower mu or gamma"
    raise ZDeepError(f"the solver did not converge with method={method!r}; {cure}")
