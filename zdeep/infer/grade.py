"""How wrong a log Z function is, by whichever exact answer exists. Nothing here may reach training."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zdeep import exact
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.segments import expand, segment_argmax, segment_max, segment_softmax, segment_sum
from zdeep.envs.base import Env, draw
from zdeep.envs.beliefs import Beliefs
from zdeep.envs.listing import Listing, TooManyStatesError, distinct, list_states, spread
from zdeep.exact.structure import at_start
from zdeep.infer.guide import Guide, at
from zdeep.nets.heads import Head

QUICK_STATES = 20_000
MAX_RETURN_WORK = 10**8
PROBE_BELIEFS = 64
BLANK: dict[str, Any] = dict.fromkeys(["states", "log_z", "rmse", "max_error", "policy_tv", "greedy_success"])


class Oracle:
    """Knows log Z at the start only, from a closed form."""

    def __init__(self, log_z: float) -> None:
        self.log_z = log_z

    def grade(self, guide: Guide, quick: bool = False) -> dict[str, Any]:
        """The `oracle` part of the summary. A quick grade may look at a sample of the states."""
        return BLANK | {"log_z": self.log_z}


def _errors(guide: Guide, states: Tensor, log_z: np.ndarray) -> dict[str, Any]:
    with torch.no_grad():
        error = guide.log_z(states, at(guide.ensemble.beta, states)).numpy() - log_z
    return {"rmse": float(np.sqrt(np.mean(error**2))), "max_error": float(np.abs(error).max())}


class TabularOracle(Oracle):
    """Grades every live state that an episode can reach and whose log Z is finite, all weighted equally."""

    def __init__(self, listing: Listing, ensemble: Ensemble) -> None:
        self.listing, mdp = listing, listing.mdp
        # A horizon is already part of the listed states.
        self.solution = exact.solve(mdp, ensemble.beta, ensemble.mu, ensemble.backup, ensemble.gamma)
        super().__init__(at_start(mdp, self.solution.log_z))
        self.graded = np.flatnonzero(listing.reachable & ~mdp.terminal & np.isfinite(self.solution.log_z))
        if not np.isfinite(self.log_z):
            raise InputError("no policy is sure to end an episode from the start, so Z is 0; set a horizon or gamma<1")
        if mdp.terminal[mdp.start > 0].all():
            raise InputError("the start is a terminal state, so there is nothing to learn")

    def grade(self, guide: Guide, quick: bool = False) -> dict[str, Any]:
        graded, mdp = self.graded, self.listing.mdp
        found = super().grade(guide) | {"states": len(graded)}
        if quick and len(graded) > QUICK_STATES:
            some = np.random.default_rng(0).choice(graded, QUICK_STATES, replace=False)
            return found | _errors(guide, self.listing.states[some], self.solution.log_z[some])
        found |= _errors(guide, self.listing.states[graded], self.solution.log_z[graded])
        choice_log_z = self.choice_log_z(guide)
        gap = np.abs(segment_softmax(choice_log_z, mdp.state_ptr)[1] - self.solution.choice_policy)
        found["policy_tv"] = float(segment_sum(gap, mdp.state_ptr)[graded].mean() / 2)
        if mdp.terminal.any() and guide.ensemble.horizon is None:  # with a horizon every policy ends
            found["greedy_success"] = float(self._solved(choice_log_z)[graded].mean())
        return found

    @torch.no_grad()
    def choice_log_z(self, guide: Guide) -> np.ndarray:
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

    def greedy_return(self, guide: Guide) -> float | None:
        """The exact mean return within the step limit, where chance makes episodes differ and the sum is affordable."""
        mdp, limit = self.listing.mdp, self.listing.env.max_steps
        if (mdp.deterministic and mdp.start.max() == 1) or limit * len(mdp.prob) > MAX_RETURN_WORK:
            return None
        value = exact.evaluate(mdp, self._greedy(self.choice_log_z(guide)).astype(float), horizon=limit).value
        return at_start(mdp, value)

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


class BeliefOracle(Oracle):
    """Grades the start, and a fixed sample of the beliefs that random actions reach, against `belief_log_z`."""

    def __init__(self, env: Beliefs, listing: Listing, ensemble: Ensemble) -> None:
        generator = torch.Generator().manual_seed(0)
        layers = [torch.cat([env.start(1, generator), env.training_start(PROBE_BELIEFS, generator)])]
        while len(layers[-1]):
            belief = env.step(layers[-1], draw(env.legal(layers[-1]).float(), generator), generator)[0]
            layers.append(belief[~env.terminal(belief) & env.legal(belief).any(1)])
        beliefs = torch.cat(layers)
        first, inverse = distinct(env.keys(beliefs))
        self.beliefs = beliefs[first]
        states, weights = env.split(self.beliefs)
        index = listing.index(states.flatten(0, 1)).view_as(weights)
        dense = torch.zeros(len(index), listing.mdp.n_states, dtype=torch.float64).scatter_add_(
            1, index, weights.double()
        )
        dense /= dense.sum(1, keepdim=True)
        self.exact = exact.belief_log_z(listing.mdp, dense.numpy(), ensemble.beta, ensemble.mu, None, ensemble.gamma)
        super().__init__(float(self.exact[inverse[0]]))

    def grade(self, guide: Guide, quick: bool = False) -> dict[str, Any]:
        finite = np.isfinite(self.exact)
        errors = _errors(guide, self.beliefs[finite], self.exact[finite])
        return super().grade(guide) | {"states": int(finite.sum())} | errors


def closed_form(env: Env, ensemble: Ensemble) -> float | None:
    """Wrapped environments have none, since a horizon or a prior changes Z; so does a discount."""
    return env.closed_form(ensemble) if ensemble.gamma == 1 else None


def find_oracle(head: Head, max_states: int) -> Oracle | None:
    """The best exact answer to be had. Raises `DivergenceError` if the oracle finds that Z is infinite."""
    env, ensemble = head.env, head.ensemble
    if isinstance(env, Beliefs):
        return _belief_oracle(env, ensemble, max_states)
    if env.has_model and env.discrete:
        try:
            listing = list_states(env, max_states)
            for beta in head.beta_range or ():  # log Z is convex in beta, so it is finite between finite ends
                TabularOracle(listing, replace(ensemble, beta=beta))
            return TabularOracle(listing, ensemble)
        except TooManyStatesError:
            pass
    log_z = closed_form(env, ensemble)
    return None if log_z is None else Oracle(log_z)


def _belief_oracle(env: Beliefs, ensemble: Ensemble, max_states: int) -> Oracle | None:
    if not (env.acyclic and env.discrete):
        return None
    try:
        return BeliefOracle(
            env,
            list_states(
                env.env,
                max_states,
                roots=torch.cat([env.first_states, env.split(env.start(1, torch.Generator()))[0][0]]),
            ),
            ensemble,
        )
    except InputError:  # too many states, or too large a tree of beliefs
        return None
