"""Beliefs as vectors of probabilities, for an environment whose states can be listed."""

import warnings
from functools import cached_property

import numpy as np
import torch
from gymnasium import spaces
from scipy.sparse import csr_array, eye_array
from torch import Generator, Tensor

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats
from zdeep.pomdp.beliefs import BeliefProblem
from zdeep.pomdp.hidden import tabulated
from zdeep.protocol.env import is_live
from zdeep.protocol.episodes import Episodes, Step
from zdeep.protocol.listing import Listing
from zdeep.protocol.problem import Problem, Starts
from zdeep.protocol.sampling import draw
from zdeep.protocol.wrappers import Horizon

LEAST = 1e-15  # no possible state is rounded out of a belief, nor down to where float32 is slow
MAX_START_ENTRIES = 2**24


class ListedBeliefs(BeliefProblem):
    """A state is [S] probabilities. One that has ended has all its weight on terminal states."""

    task_starts = 0.7

    def __init__(self, listing: Listing) -> None:
        super().__init__(listing.problem)
        self.listing, self.pomdp, mdp = listing, tabulated(listing), listing.mdp
        self.observation_space = spaces.Box(0.0, 1.0, (mdp.n_states,))
        self.start_beliefs, self.start_prob = _first_beliefs(mdp, self.hidden.start_seen)

    @property
    def has_model(self) -> bool:
        return True

    def merge(self, states: Tensor, weights: Tensor) -> Tensor:
        index = self.listing.index(states.flatten(0, 1)).view(weights.shape)
        belief = torch.zeros(len(index), self.listing.mdp.n_states).scatter_add_(1, index, weights.float())
        return belief / belief.sum(1, keepdim=True)

    def members(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        return self.listing.states.expand(len(belief), -1, -1), belief

    def after(self, belief: Tensor, action: Tensor, observation: Tensor) -> Tensor:
        pushed = self.pomdp.pushed(as_sparse(belief), action.numpy())
        return as_dense(self.pomdp.conditioned(pushed, action.numpy(), observation.numpy()))

    @cached_property
    def first_states(self) -> Tensor:
        states = self.listing.states
        states = states[states[:, -1] == 0] if isinstance(self.hidden, Horizon) else states
        return states[is_live(self.hidden, states)]

    def start(self, n: int, generator: Generator) -> Tensor:
        if len(self.start_prob) == 1:
            return as_dense(self.start_beliefs).repeat(n, 1)
        rows = torch.multinomial(torch.from_numpy(self.start_prob), n, replacement=True, generator=generator)
        return as_dense(self.start_beliefs[rows.numpy()])

    def start_distribution(self) -> Starts:
        return Starts(as_dense(self.start_beliefs), torch.from_numpy(self.start_prob))

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        belief, taken = as_sparse(state), action.numpy()
        pushed = self.pomdp.pushed(belief, taken)
        observation = draw(torch.from_numpy(self.pomdp.chances(pushed, taken).toarray()), generator).numpy()
        reward = (belief @ self.pomdp.reward.T)[np.arange(len(taken)), taken]
        return as_dense(self.pomdp.conditioned(pushed, taken, observation)), torch.from_numpy(reward)

    def terminal(self, state: Tensor) -> Tensor:
        return _mean(state, self.listing.mdp.terminal) > 0

    def final_reward(self, state: Tensor) -> Tensor:
        return _mean(state, self.listing.mdp.final_reward)

    def legal(self, state: Tensor) -> Tensor:
        """What is legal in every state of the belief."""
        return _mean(state, ~self.pomdp.legal.T) == 0

    def log_prior(self, state: Tensor) -> Tensor | None:
        if self.listing.mdp.log_prior is None:
            return None
        return _mean(state, np.where(self.pomdp.legal, self.pomdp.log_prior, 0.0).T)

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        """Point beliefs."""
        return self.merge(self.hidden.complete(state, time, action_mask)[:, None], torch.ones(len(state), 1))

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return (_UntilAbsorbed if training else Episodes)(self, generator, training)


def _first_beliefs(mdp: TabularMDP, start_seen: bool) -> tuple[csr_array, Floats]:
    """And their probabilities. A start that is not seen gives a single belief."""
    if not (live := mdp.start * ~mdp.terminal).any():
        raise InputError("the start is a terminal state, so there is nothing to learn")
    if ended := mdp.start[mdp.terminal].sum():
        message = f"{ended:.2%} of the episodes begin in a terminal state; log Z and the returns are those of the rest"
        warnings.warn(message, ZDeepWarning, stacklevel=1)
    if not start_seen:
        return csr_array(live[None] / live.sum()), np.ones(1)
    states = np.flatnonzero(live)
    if len(states) * mdp.n_states > MAX_START_ENTRIES:
        raise InputError(f"a plain MDP with {len(states):,} starts is too large for beliefs; use head=state")
    return eye_array(mdp.n_states, format="csr")[states], live[states] / live.sum()


class _UntilAbsorbed(Episodes):
    """Once no action can change the state, a training episode takes one more step, and is cut off."""

    env: ListedBeliefs

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        absorbing = self.env.pomdp.absorbing
        nothing_moves = bool(absorbing.all())  # then the task is to find out which state it is
        absorbed = (_mean(state, ~absorbing) == 0) & (not nothing_moves)
        return super().step(slots, state, action)._replace(truncated=absorbed)


def plans_with_beliefs(problem: Problem) -> bool:
    """Whether a head's problem is graded and played as a POMDP, with discounted returns."""
    return isinstance(problem, ListedBeliefs) or (isinstance(problem, BeliefProblem) and problem.hides_state)


def as_sparse(belief: Tensor) -> csr_array:
    values = belief.numpy()
    places = np.flatnonzero(values > 0)
    pointers = np.searchsorted(places, values.shape[1] * np.arange(len(values) + 1)).astype(np.int32)
    columns = (places % values.shape[1]).astype(np.int32)
    return csr_array((values.ravel()[places].astype(np.float64), columns, pointers), shape=values.shape)


def as_dense(belief: csr_array) -> Tensor:
    weights = belief.data.clip(min=LEAST).astype(np.float32)
    return torch.from_numpy(csr_array((weights, belief.indices, belief.indptr), shape=belief.shape).toarray())


def _mean(belief: Tensor, values: Floats | np.ndarray) -> Tensor:
    """Of `values` [S] or [S, A]."""
    if not values.any():
        return torch.zeros(len(belief), *values.shape[1:])
    return belief @ torch.from_numpy(values.astype(np.float32))
