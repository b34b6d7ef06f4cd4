"""Find the fixed point of a System, with a bound on its error, or the mu at which it ceases to have one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zdeep.core.ensemble import Ensemble
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, pointers, segment_softmax, segment_sum
from zdeep.exact.linear import EPS, WINDOW, Chain, courses, largest
from zdeep.exact.structure import Layout, endless_choices
from zdeep.exact.system import System

Report = Callable[[str, float], None]

NEWTON_STEPS = 200
LONGEST = 1e12  # expected steps; float64 cannot tell longer episodes from endless ones


@dataclass(frozen=True, eq=False)
class FixedPoint:
    log_z: Floats
    residual: float
    error: float
    method: str


def first_guess(system: System) -> Floats:
    """A low one. From below good news travels a whole path per sweep; from above bad news travels one step."""
    steps = min(10.0 * (system.levels + 10), 1 / max(1 - system.gamma, EPS))
    low = system.final.min(initial=0.0) + steps * (system.gain.min(initial=0.0) - 1)
    log_z = np.full(len(system.states), 0.0 if system.acyclic else low)
    log_z[: len(system.final)] = system.final
    return log_z


def run_sweeps(system: System, log_z: Floats, method: str, report: Report) -> bool:
    """Sweep `log_z` in place for as long as that pays. Returns whether it has settled."""
    if system.acyclic:
        system.sweep(log_z, 1)
        return True
    span, factor = (200, 0.9) if method == "sweeps" else (2, 0.02)
    sizes: list[float] = []
    while len(sizes) <= span or sizes[-1] < factor * sizes[-1 - span]:
        system.sweep(log_z, WINDOW)
        sizes.append(largest(system.backup(log_z)[0]))
        report("sweeps", sizes[-1])
        if sizes[-1] <= max(1e-7, 8 * EPS * largest(log_z)):  # one Newton step finishes from here
            return True
        if method in ("newton", "krylov"):
            break
    return False


def run_newton(system: System, log_z: Floats, tol: float, method: str, report: Report) -> FixedPoint | None:
    """Take Newton steps (soft policy iteration) until the error is bounded by `tol` or by round-off; None if never.

    With W the policy's matrix and r the residual, the error is (I - W)^-1 r to first order. The norm of that inverse is
    the longest expected episode, and any n with n - W n >= c > 0 proves that to be at most max(n) / c.
    """
    methods, used, steps = courses(method, system.level_ptr), "sweeps", None
    for _ in range(NEWTON_STEPS):
        residual, policy = system.backup(log_z)
        size, scale = largest(residual), largest(log_z)
        if not math.isfinite(size):
            return None
        report(used, size)
        noise = EPS * (1 + largest(segment_sum(policy * np.abs(system.gain), system.state_ptr)))
        noise += EPS * (1 - system.gamma) * scale
        chain = Chain(system.matrix(policy), system.level_ptr, methods)
        del policy

        longest = math.inf
        if system.acyclic:
            longest = system.levels
        elif system.gamma < 1:
            longest = 1 / (1 - system.gamma)
        elif size <= max(1e-4, tol, 100 * EPS * scale):
            steps, missed = chain.approach(np.ones(len(log_z)), 0.25, steps)
            if not (missed < 1 and largest(steps) < LONGEST):
                return None
            longest = largest(steps) / (1 - missed)
        if (error := (size + noise) * longest) <= tol:
            return FixedPoint(log_z, size, error, used)

        step, missed = chain.approach(residual, size * min(max(size, 1e-6), 1e-3, 0.1 / min(longest, 1e9)))
        used = methods[0]
        error = largest(step) + (missed + noise) * longest
        if longest < math.inf and error <= max(tol, 4 * (EPS * scale + noise * longest)):
            return FixedPoint(log_z, size, error, used)
        log_z = log_z + step
    return None


def growth(mdp: TabularMDP, layout: Layout, ensemble: Ensemble, report: Report) -> tuple[float, float]:
    """Bounds on the rate, per step, at which the log weight of endless trajectories grows. Z is finite if it is < 0.

    The rate is the limit of (1 - gamma) max log Z as gamma -> 1, on the choices that can go on for ever. The upper
    bound is rigorous. The lower is extrapolated, and is -inf if the upper one settles the matter.
    """
    endless = endless_choices(mdp, layout.viable)
    if not endless.any():
        return -math.inf, -math.inf
    # The terminal states are gone, but distance from them still tells the linear solver the shape of the graph.
    kept = segment_sum(endless, mdp.state_ptr)[layout.states] > 0
    system = System.build(mdp, Layout(layout.states[kept], pointers(kept)[layout.level_ptr], endless, False), ensemble)
    upper = float(segment_softmax(system.gain, system.state_ptr)[0].max())
    log_z, slack = np.zeros(len(system.states)), math.inf
    for leak in 10.0 ** -np.arange(2, 11, 2):
        if upper < 0:
            return -math.inf, upper
        shifted = replace(system, gain=system.gain - upper, gamma=1 - leak)
        found = run_newton(shifted, log_z, 1e-9 / leak, "auto", report)
        if found is None:
            break
        log_z = found.log_z - found.log_z.max()
        bound = min(float(system.backup(log_z)[0].max()), upper)
        slack, upper = (upper - bound) / 20 + 1e-8 if leak < 1e-2 else math.inf, bound
        if slack < 1e-7:
            break
    return upper - slack, upper
