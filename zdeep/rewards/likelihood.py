"""The likelihood of observed choices in a table, and its derivatives in the reward.

Shapes: S states, C choices, N observed choices, F features.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from zdeep import exact
from zdeep.core.limits import check_entries, check_states
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats, Ints, expand, owners, pointers, segment_sum
from zdeep.exact.horizon import count_visits
from zdeep.exact.linear import Chain, courses
from zdeep.exact.solution import mean_landing
from zdeep.exact.structure import lay_out
from zdeep.exact.system import System, mean_reward

TOLERANCE = 1e-12  # of log Z; a line search compares sums of thousands of them


class Evaluation(NamedTuple):
    """The log-likelihood at one reward. If a choice is impossible, the derivatives mean nothing."""

    log_prob: Floats  # [N]
    scores: Floats  # [N, F], the gradient of each log probability in the features' coefficients
    information: Floats  # [F, F], minus the Hessian of their sum
    slope: Floats  # [C], the gradient of their sum in the reward of each choice


def unrolled(mdp: TabularMDP, horizon: int, must_end: bool) -> TabularMDP:
    """A copy of the table for each step: state t S + s is s at time t, and choice t C + c is c.

    At the horizon an episode ends with no reward, or, if it `must_end` by itself, is at a dead end.
    """
    check_states(mdp.n_states * (horizon + 1), f"with horizon={horizon} the problem")
    check_entries(len(mdp.prob) * horizon, "the transitions at all times", "use a shorter horizon")
    later = mdp.n_states * np.arange(1, horizon + 1, dtype=np.int32)
    choices = np.append(np.tile(np.diff(mdp.state_ptr), horizon), np.zeros(mdp.n_states, np.int64))
    return TabularMDP(
        n_actions=mdp.n_actions,
        state_ptr=pointers(choices),
        action=np.tile(mdp.action, horizon),
        choice_ptr=pointers(np.tile(np.diff(mdp.choice_ptr), horizon)),
        next_state=(later[:, None] + mdp.next_state).ravel(),
        prob=np.tile(mdp.prob, horizon),
        reward=np.tile(mdp.reward, horizon),
        terminal=np.append(np.tile(mdp.terminal, horizon), mdp.terminal | (not must_end)),
        final_reward=np.tile(np.where(mdp.terminal, mdp.final_reward, 0.0), horizon + 1),
        start=np.append(mdp.start, np.zeros(mdp.n_states * horizon)),
        log_prior=None if mdp.log_prior is None else np.tile(mdp.log_prior, horizon),
    )


def _myopic(mdp: TabularMDP) -> TabularMDP:
    """The same choices, each of which ends the episode. That is gamma = 0, which the solver does not take."""
    n = len(mdp.action)
    return replace(
        mdp,
        state_ptr=np.append(mdp.state_ptr, n),
        choice_ptr=np.arange(n + 1),
        next_state=np.full(n, mdp.n_states, np.int32),
        prob=np.ones(n),
        reward=mean_reward(mdp),
        terminal=np.append(mdp.terminal, True),
        final_reward=np.zeros(mdp.n_states + 1),
        start=np.append(mdp.start, 0.0),
    )


@dataclass(frozen=True, eq=False)
class Decisions:
    """A table in which choices follow the Z-policy at beta 1 and mu 0. A `reward` [C] is added to the table's own."""

    mdp: TabularMDP
    gamma: float
    horizon: int | None = None
    must_end: bool = False

    def policy(self, reward: Floats, time: int) -> Floats:
        """The probability of each choice [C]."""
        return self._solve(reward).choice_policy.reshape(self.horizon or 1, -1)[time if self.horizon else 0]

    def evaluate(self, reward: Floats, features: Floats, choice: Ints, time: Ints) -> Evaluation:
        """Of the choices [N] that were made at these times, for features [C, F].

        Raises:
            DivergenceError: If Z is infinite.
        """
        solution, made = self._solve(reward), choice + (time * len(reward) if self.horizon else 0)
        mdp, gamma, policy = solution.mdp, solution.ensemble.gamma, solution.choice_policy
        owner, features = owners(mdp.state_ptr), np.tile(features, (self.horizon or 1, 1))
        system = System.build(mdp, lay_out(mdp, gamma), solution.ensemble)
        chain = Chain(system.matrix(policy[system.choices]), system.level_ptr, courses("auto", system.level_ptr))
        live = system.states

        # G = d log Z / d coefficient solves G = E[feature + gamma G']. A choice's score is its term of that, less G.
        scores = np.empty_like(features)
        for column, feature in enumerate(features.T):
            paid = segment_sum(policy * feature, mdp.state_ptr)
            total = system.scatter(chain.solve(paid[live]), mdp.n_states, 0.0)
            scores[:, column] = feature + gamma * mean_landing(mdp, total) - total[owner]

        # The likelihood loses log Z of each state that is left, and gains that of each that is reached. Flows from
        # those sources and sinks carry both derivatives back to the choices.
        counts = np.bincount(made, minlength=len(policy)).astype(np.float64)
        reached = np.bincount(mdp.next_state, gamma * expand(counts, mdp.choice_ptr) * mdp.prob, mdp.n_states)
        net = (segment_sum(counts, mdp.state_ptr) - reached)[live]
        visits = chain.visits(net.clip(min=0)) - chain.visits((-net).clip(min=0))
        flow = system.scatter(visits, mdp.n_states, 0.0)[owner] * policy

        log_z = np.nan_to_num(solution.log_z, neginf=0.0)
        log_prob = solution.choice_log_z[made] - log_z[owner[made]]
        return Evaluation(log_prob, scores[made], (scores.T * flow) @ scores, self._over_time(counts - flow))

    def flows(self, reward: Floats, first: Ints, length: Ints, ended: Bools) -> Floats:
        """How often each choice [C] is made, with no discount, by episodes from the states `first`.

        Those that `ended` go on to their end. The others take `length` steps, and so do all if some may never end.
        """
        mdp, policy = self._timed, self._solve(reward).choice_policy
        visits = np.zeros(mdp.n_states)
        if ended.any():
            start = np.bincount(first[ended], minlength=mdp.n_states).astype(np.float64)
            visits = exact.evaluate(replace(mdp, start=start), policy).visits
        if np.isinf(visits).any():
            visits, ended = np.zeros(mdp.n_states), np.zeros_like(ended)
        here = np.zeros(mdp.n_states)
        for left in range(length[~ended].max(initial=0), 0, -1):  # each sets out so that all stop together
            here += np.bincount(first[~ended & (length == left)], minlength=mdp.n_states)
            visits = visits + here
            here = count_visits(mdp, here, [policy], 1.0) - here
        return self._over_time(expand(visits.clip(min=0), mdp.state_ptr) * policy)

    @cached_property
    def _timed(self) -> TabularMDP:
        return unrolled(self.mdp, self.horizon, self.must_end) if self.horizon else self.mdp

    def _over_time(self, values: Floats) -> Floats:
        return values.reshape(self.horizon or 1, -1).sum(0)

    def _solve(self, reward: Floats) -> exact.Solution:
        mdp = self._timed if self.gamma else _myopic(self._timed)
        paid = mdp.reward + expand(np.tile(reward, self.horizon or 1), mdp.choice_ptr)
        return exact.solve(replace(mdp, reward=paid), mu=0.0, gamma=self.gamma or 1.0, tol=TOLERANCE)
