"""How wrong a log Z function is, by whichever exact answer exists. Nothing here may reach training."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep import exact
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.segments import expand, segment_argmax, segment_max, segment_softmax, segment_sum
from zdeep.exact.paths import sample_paths
from zdeep.exact.structure import at_start
from zdeep.infer.guide import Guide, at
from zdeep.protocol.listing import Listing, spread
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import brief

QUICK_STATES = 20_000
MAX_RETURN_WORK = 10**8


@dataclass(frozen=True, kw_only=True)
class OracleGrade:
    states: int | None = None  # how many are graded
    log_z: float  # exact, at the start
    rmse: float | None = None
    max_error: float | None = None
    policy_tv: float | None = None
    greedy_success: float | None = None  # only where ending is the aim
    optimal_return: float | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """One reading of a guide beside the exact answer. The grade, the exact return and the figure all come from it."""

    exact: np.ndarray
    learned: np.ndarray
    choice_log_z: np.ndarray | None = None  # the guide's log Z(s, a) for each choice of a listing

    def errors(self) -> dict[str, Any]:
        error = self.learned - self.exact
        return {"rmse": float(np.sqrt(np.mean(error**2))), "max_error": float(np.abs(error).max())}


class Oracle:
    """Knows log Z at the start only, from a closed form."""

    def __init__(self, log_z: float) -> None:
        self.log_z = log_z

    def grade(self, guide: Guide, quick: bool = False) -> tuple[OracleGrade, Comparison | None]:
        """A quick grade may look at a sample of the states."""
        return OracleGrade(log_z=self.log_z), None

    def greedy_return(self, comparison: Comparison | None) -> tuple[float, float] | None:
        """The exact mean return within the step limit and the share of episodes that it cuts, where affordable."""
        return None


@torch.no_grad()
def learned_log_z(guide: Guide, states: Tensor) -> np.ndarray:
    return guide.log_z(states, at(guide.ensemble.beta, states)).numpy()


class TabularOracle(Oracle):
    """Grades every live state that an episode can reach and whose log Z is finite, all weighted equally."""

    def __init__(self, listing: Listing, ensemble: Ensemble) -> None:
        self.listing, mdp = listing, listing.mdp
        # A horizon is already part of the listed states.
        self.solution = exact.solve(mdp, ensemble.beta, ensemble.mu, ensemble.backup, ensemble.gamma)
        super().__init__(at_start(mdp, self.solution.log_z))
        self.graded = np.flatnonzero(listing.reachable & ~mdp.terminal & np.isfinite(self.solution.log_z))
        if not np.isfinite(self.log_z):
            start = brief(listing.states[np.flatnonzero((mdp.start > 0) & ~np.isfinite(self.solution.log_z))[0]])
            raise InputError(
                f"no policy is sure to end an episode from the start {start}, so Z is 0; set a horizon or gamma<1"
            )
        if mdp.terminal[mdp.start > 0].all():
            raise InputError("the start is a terminal state, so there is nothing to learn")

    def grade(self, guide: Guide, quick: bool = False) -> tuple[OracleGrade, Comparison | None]:
        graded, states, mdp = self.graded, self.listing.states, self.listing.mdp
        grade = OracleGrade(log_z=self.log_z, states=len(graded))
        if quick and len(graded) > QUICK_STATES:
            some = np.random.default_rng(0).choice(graded, QUICK_STATES, replace=False)
            errors = Comparison(self.solution.log_z[some], learned_log_z(guide, states[some])).errors()
            return replace(grade, **errors), None
        choice_log_z = self._choice_log_z(guide)
        comparison = Comparison(self.solution.log_z[graded], learned_log_z(guide, states[graded]), choice_log_z)
        gap = np.abs(segment_softmax(choice_log_z, mdp.state_ptr)[1] - self.solution.choice_policy)
        errors = comparison.errors() | {"policy_tv": float(segment_sum(gap, mdp.state_ptr)[graded].mean() / 2)}
        if self._aims_to_end and guide.ensemble.horizon is None:  # with a horizon every policy ends
            errors["greedy_success"] = float(self._solved(choice_log_z)[graded].mean())
        return replace(grade, optimal_return=None if quick else self._optimal_return, **errors), comparison

    @cached_property
    def _aims_to_end(self) -> bool:
        """Whether every step costs, and no ending is worse than another by more than a step could be."""
        mdp = self.listing.mdp
        ends = mdp.terminal[mdp.next_state]
        steps, last_steps = mdp.reward[~ends], mdp.reward[ends]
        if not (len(steps) and len(last_steps)) or steps.max() >= 0 or np.ptp(mdp.final_reward[mdp.terminal]) > 0:
            return False
        return bool(np.ptp(last_steps) == 0 or steps.min() <= last_steps.min() <= last_steps.max() <= steps.max())

    @cached_property
    def _optimal_return(self) -> float | None:
        """Within the step limit, where that is affordable."""
        mdp, problem = self.listing.mdp, self.listing.problem
        if problem.acyclic:
            return at_start(mdp, exact.optimal(mdp).value)
        if problem.max_steps * len(mdp.prob) > MAX_RETURN_WORK / 10:
            return None
        return at_start(mdp, exact.optimal(mdp, horizon=problem.max_steps).value)

    @torch.no_grad()
    def _choice_log_z(self, guide: Guide) -> np.ndarray:
        """The guide's log Z(s, a) for each choice of the listing."""
        mdp, found = self.listing.mdp, []
        size = max(1, 2**17 // mdp.n_actions)
        for first in range(0, mdp.n_states, size):
            states = self.listing.states[first : first + size]
            choices = slice(mdp.state_ptr[first], mdp.state_ptr[first + len(states)])
            live, rows = np.unique(self.listing.choice_state[choices] - first, return_inverse=True)
            if len(live):
                log_z_sa = guide.log_z_sa(states[live], at(guide.ensemble.beta, states[live]))
                found.append(log_z_sa.double().numpy()[rows, mdp.action[choices]])
        return np.concatenate(found)

    def greedy_return(self, comparison: Comparison | None) -> tuple[float, float] | None:
        mdp, limit = self.listing.mdp, self.listing.problem.max_steps
        if not comparison or comparison.choice_log_z is None:
            return None
        policy = self._greedy(comparison.choice_log_z).astype(float)
        if mdp.deterministic and mdp.start.max() == 1:
            (path,) = sample_paths(mdp, policy, 1, 0, limit)
            return path.total_reward, float(not mdp.terminal[path.states[-1]])
        if limit * len(mdp.prob) > MAX_RETURN_WORK:
            return None
        found = exact.evaluate(mdp, policy, horizon=limit)
        return at_start(mdp, found.value), 1 - at_start(mdp, found.success)

    def _greedy(self, choice_log_z: np.ndarray) -> np.ndarray:
        mdp = self.listing.mdp
        greedy = np.zeros(len(mdp.action), dtype=bool)
        greedy[segment_argmax(choice_log_z, mdp.state_ptr)[np.diff(mdp.state_ptr) > 0]] = True
        return greedy

    def _solved(self, choice_log_z: np.ndarray) -> np.ndarray:
        """States from which greedy actions, with their likeliest outcomes, lead to a terminal state."""
        listing, mdp = self.listing, self.listing.mdp
        likeliest = mdp.prob >= expand(segment_max(mdp.prob, mdp.choice_ptr), mdp.choice_ptr) - 1e-9
        used = self._greedy(choice_log_z)[listing.transition_choice] & likeliest
        return spread(mdp.next_state[used], listing.choice_state[listing.transition_choice[used]], mdp.terminal)


def closed_form(problem: Problem, ensemble: Ensemble) -> float | None:
    """Wrapped environments have none, since a horizon or a prior changes Z; so does a discount."""
    return problem.closed_form(ensemble) if ensemble.gamma == 1 else None
