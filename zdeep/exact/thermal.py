"""The quantities of a problem as functions of beta."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from zdeep.core.ensemble import Backup
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats
from zdeep.core.tables import floats
from zdeep.exact.solver import PATIENT_SECONDS, Method, make_ensemble, solve
from zdeep.exact.structure import at_start


@dataclass(frozen=True, eq=False)
class Sweep:
    """One entry for each beta: the quantity at the start state, or its mean if the start is random."""

    beta: Floats
    mu: float
    log_z: Floats
    value: Floats
    variance: Floats
    length: Floats
    entropy: Floats


def sweep(
    mdp: TabularMDP,
    betas: ArrayLike,
    mu: float | str = "auto",
    backup: Backup = "variational",
    gamma: float = 1.0,
    horizon: int | None = None,
    *,
    method: Method = "auto",
    tol: float = 1e-9,
    progress: bool = False,
) -> Sweep:
    """Solve at each beta with one mu, so that value is the slope of log Z.

    Args:
        mdp: The problem.
        betas: [N], inverse temperatures.
        mu: What each step adds to log Z. "auto" is the mu of the largest beta.
        backup: As for `solve`.
        gamma: As for `solve`.
        horizon: As for `solve`.
        method: As for `solve`.
        tol: As for `solve`.
        progress: Whether to show a counter once the sweep has taken two seconds.

    Returns:
        An object with `mu`, and with `beta`, `log_z`, `value`, `variance`, `length` and `entropy`, each [N]. They are
        those of the start state, or their means if the start is random.

    Raises:
        DivergenceError: If Z is infinite at some beta. The other errors of `solve` pass through too.
    """
    beta = floats(betas, "betas")
    if beta.ndim != 1 or not len(beta):
        raise InputError(f"betas must be a list of at least one number, not {betas!r}")
    mu = make_ensemble(mdp, float(beta.max()), mu, backup, gamma, horizon).mu
    rows = []
    for one in tqdm(beta.tolist(), "sweeping", disable=not progress, delay=PATIENT_SECONDS, mininterval=1, leave=False):
        found = solve(mdp, one, mu, backup, gamma, horizon, method=method, tol=tol)
        quantities = (found.log_z, found.value, found.variance, found.length, found.entropy)
        rows.append([at_start(mdp, quantity) for quantity in quantities])
    return Sweep(beta, mu, *np.array(rows).T)
