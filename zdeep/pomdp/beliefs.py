"""The belief MDP of Rahme & Adams, section 3.2, with observations. A blind agent has only one.

Every agent also sees when the episode has ended.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.pomdp.hidden import count_observations, observation_probs
from zdeep.protocol.env import Outcomes, is_live
from zdeep.protocol.problem import START_SAMPLES, Problem, Starts
from zdeep.protocol.sampling import sample_outcome
from zdeep.protocol.wrappers import Horizon, at_time

PAIRS = 0.3  # of training's first beliefs
MAX_FIRST_STATES = 10**6
TINY = 1e-30


class Belief(NamedTuple):
    """A batch of sparse beliefs. One that has ended has no weight, and is known by its mean final reward alone."""

    states: Tensor  # [B, M, D], heaviest first
    weights: Tensor  # [B, M]
    final_reward: Tensor  # [B]

    def rows(self) -> Tensor:
        """[B, M (1 + D) + 1], as the states of `Beliefs`."""
        members = torch.cat([self.weights[..., None].float(), self.states.float()], dim=2)
        return torch.cat([members.flatten(1), self.final_reward[:, None].float()], dim=1)


class BeliefProblem(Problem, ABC):
    """A state is a belief over the states of `hidden`. The variational backup is then the belief equation."""

    deterministic = False
    task_starts = 0.1  # their share of training's first beliefs

    def __init__(self, hidden: Problem) -> None:
        self.hidden, self.n_observations = hidden, count_observations(hidden)
        self.n_actions, self.acyclic, self.max_steps = hidden.n_actions, hidden.acyclic, hidden.max_steps

    @property
    def hides_state(self) -> bool:
        return self.hidden.hides_state

    @abstractmethod
    def merge(self, states: Tensor, weights: Tensor) -> Tensor:
        """Beliefs from states [B, N, D], which may repeat, and weights [B, N], which need not sum to 1."""

    @abstractmethod
    def members(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse: states [B, M, D], and weights [B, M] that may be 0."""

    @abstractmethod
    def after(self, belief: Tensor, action: Tensor, observation: Tensor) -> Tensor:
        """By Bayes' rule, given that the episode goes on. An impossible observation leaves no weight."""

    @property
    @abstractmethod
    def first_states(self) -> Tensor:
        """The live states over which training's first beliefs are drawn."""

    def training_start(self, n: int, generator: Generator) -> Tensor:
        """The start, point beliefs and some pairs of states: all that can be reached from these is trained on."""
        states = self.first_states[torch.randint(len(self.first_states), (2 * n,), generator=generator)]
        second, kind = torch.rand(2, n, 1, generator=generator)
        second = second * (kind < PAIRS)
        beliefs = self.merge(states.unflatten(0, (n, 2)), torch.cat([1 - second, second], dim=1))
        stuck = ~self.legal(beliefs).any(1, keepdim=True)
        return torch.where((kind > 1 - self.task_starts) | stuck, self.start(n, generator), beliefs)


class Beliefs(BeliefProblem):
    """A belief holds at most `support` live states, so they need not be listed. One with more keeps its heaviest.

    An action has an outcome for each observation, and one more for the end.
    """

    def __init__(self, hidden: Problem, support: int, start: tuple[Tensor, Tensor] | None = None) -> None:
        super().__init__(hidden)
        self.support, self.leaves = support, hidden.leaves
        starts, prob = start or hidden.start_distribution()[:2]
        if start is None and hidden.start_seen and len(starts) > 1:
            raise InputError("the file is a plain MDP, whose state is seen; train a network on it with head=state")
        if len(starts) > support:
            raise InputError(f"the start is spread over {len(starts)} states, so belief.support={support} is too small")
        self._dtype = starts.dtype
        self._start = self.merge(starts[None], prob[None])

    def split(self, rows: Tensor) -> Belief:
        members = rows[:, :-1].unflatten(1, (self.support, -1))
        return Belief(members[..., 1:].to(self._dtype), members[..., 0], rows[:, -1])

    def merge(self, states: Tensor, weights: Tensor) -> Tensor:
        kept, weights = self._heaviest(states, weights)
        weights = weights / weights.sum(1, keepdim=True).clamp(min=TINY)
        return Belief(kept, weights, torch.zeros_like(weights[:, 0])).rows()

    def members(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        return self.split(belief)[:2]

    def after(self, belief: Tensor, action: Tensor, observation: Tensor) -> Tensor:
        return self.outcomes(belief).next_state[torch.arange(len(action)), action, observation]

    def ended(self, final_reward: Tensor) -> Tensor:
        """Beliefs that have ended. They list the start's first state, so that `hidden` is only shown valid ones."""
        filler = self.split(self._start).states[:, :1].expand(final_reward.shape[0], self.support, -1)
        return Belief(filler, torch.zeros(filler.shape[:2]), final_reward).rows()

    def overflow(self, state: Tensor) -> Tensor:
        """[B, A]: the weight that each action's next belief loses to the limit on its support."""
        landed, mass, _, ends = self._push_forward(state)
        landed, seen = self._by_observation(landed, mass * ~ends)
        lost = seen.sum(1) - self._heaviest(landed, seen)[1].sum(1)
        return lost.view(-1, self.n_actions, self.n_observations).sum(2) * self.legal(state)

    def start(self, n: int, generator: Generator) -> Tensor:
        return self._start.repeat(n, 1)

    def start_distribution(self) -> Starts:
        return Starts(self._start, torch.ones(1, dtype=torch.float64))

    @cached_property
    def first_states(self) -> Tensor:
        timeless = self.hidden.inner if isinstance(self.hidden, Horizon) else self.hidden
        if (timeless.n_states or 0) > MAX_FIRST_STATES or (states := timeless.all_states()) is None:
            states = timeless.training_start(START_SAMPLES, torch.Generator().manual_seed(0))
        states = states if timeless is self.hidden else at_time(states, 0)
        return states[is_live(self.hidden, states)]

    def outcomes(self, state: Tensor) -> Outcomes:
        landed, mass, reward, ends = self._push_forward(state)
        end_mass = (mass * ends).sum(1)
        final_reward = self.hidden.final_reward(landed.flatten(0, 1)).reshape(mass.shape)
        mean_final_reward = torch.where(ends, mass * final_reward, 0.0).sum(1) / end_mass.clamp(min=TINY)
        landed, seen = self._by_observation(landed, mass * ~ends)
        going = self.merge(landed, seen).unflatten(0, (-1, self.n_observations))
        shape = (-1, self.n_actions, self.n_observations + 1)
        return Outcomes(
            torch.cat([going, self.ended(mean_final_reward)[:, None]], dim=1).reshape(*shape, going.shape[2]),
            torch.cat([seen.sum(1).reshape(-1, self.n_observations), end_mass[:, None]], dim=1).reshape(shape),
            (mass * reward).sum(1, keepdim=True).expand(-1, shape[2]).reshape(shape),
        )

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return sample_outcome(self.outcomes(state), action, generator)

    def terminal(self, state: Tensor) -> Tensor:
        return self.split(state).weights[:, 0] == 0

    def final_reward(self, state: Tensor) -> Tensor:
        return self.split(state).final_reward

    def legal(self, state: Tensor) -> Tensor:
        """What is legal in every state of the belief."""
        return self.hidden.legal(self.split(state).states.flatten(0, 1)).unflatten(0, (-1, self.support)).all(1)

    def log_prior(self, state: Tensor) -> Tensor | None:
        states, weights, _ = self.split(state)
        log_prior = self.hidden.log_prior(states.flatten(0, 1))
        return None if log_prior is None else (log_prior.unflatten(0, (-1, self.support)) * weights[..., None]).sum(1)

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        """Point beliefs."""
        state = self.hidden.complete(state, time, action_mask)
        point = self.merge(state[:, None], torch.ones(state.shape[0], 1))
        return torch.where(self.hidden.terminal(state)[:, None], self.ended(self.hidden.final_reward(state)), point)

    def _push_forward(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For each belief and action [B A, M K]: the landing states, their mass, the reward, and which ones end."""
        states, weights, _ = self.split(state)
        landed, prob, reward = (
            part.unflatten(0, (-1, self.support)).transpose(1, 2).flatten(0, 1)  # [B A, M, K, ...]
            for part in self.hidden.outcomes(states.flatten(0, 1))
        )
        mass = (prob * weights.repeat_interleave(self.n_actions, 0)[..., None]).flatten(1)
        ends = self.hidden.terminal(landed.flatten(0, 2)).reshape(mass.shape)
        return landed.flatten(1, 2), mass, reward.flatten(1), ends

    def _by_observation(self, landed: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """The same once for each observation [B A O, M K], with the mass that gives it."""
        action = torch.arange(self.n_actions)[None, :, None].expand(mass.shape[0] // self.n_actions, -1, mass.shape[1])
        prob = observation_probs(self.hidden, landed.flatten(0, 1), action.flatten()).unflatten(0, (-1, mass.shape[1]))
        seen = torch.where(mass[..., None] > 0, mass[..., None] * prob, 0.0).transpose(1, 2)
        return landed[:, None].expand(-1, self.n_observations, -1, -1).flatten(0, 1), seen.flatten(0, 1)

    def _heaviest(self, states: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The `support` distinct states with the most weight [B, M, D], and those weights. Spare places repeat one."""
        keys, order = self.hidden.keys(states).sort(1)
        group = torch.nn.functional.pad((keys[:, 1:] != keys[:, :-1]).cumsum(1), (1, 0))
        room = (states.shape[0], max(states.shape[1], self.support))
        total = weights.new_zeros(room).scatter_add(1, group, weights.gather(1, order))
        member = order.new_zeros(room).scatter_reduce(1, group, order, "amax")
        total, heaviest = (part[:, : self.support] for part in total.sort(dim=1, descending=True, stable=True))
        member = member.gather(1, heaviest)
        member = torch.where(total > 0, member, member[:, :1])
        return states.gather(1, member[..., None].expand(-1, -1, states.shape[2])), total
