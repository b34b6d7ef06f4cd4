"""The belief MDP of Rahme & Adams, section 3.2: act blind, and observe only that the episode has ended."""

from functools import cached_property

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.envs.base import START_SAMPLES, Env, Outcomes, sample_outcome
from zdeep.envs.wrappers import Horizon, at_time

MIXED_STARTS = 0.3
MAX_FIRST_STATES = 10**6


class Beliefs(Env):
    """A state is a sparse belief over the live states of `env`: `support` rows of (weight, state), flattened.

    An action has two outcomes: the live part of the pushed-forward belief, renormalised, and the end. The variational
    backup over those two is the belief equation. A belief with more states than `support` keeps its heaviest. An ended
    belief has no weight, and holds its mean final reward in place of the first state.
    """

    deterministic = False

    def __init__(self, env: Env, support: int, start: tuple[Tensor, Tensor] | None = None) -> None:
        self.env, self.support, self.leaves = env, support, env.leaves
        self.n_actions, self.acyclic, self.max_steps = env.n_actions, env.acyclic, env.max_steps
        starts, prob = start or env.start_distribution()
        if len(starts) > support:
            raise InputError(f"the start is spread over {len(starts)} states, so belief.support={support} is too small")
        self._dtype, self.dropped = starts.dtype, 0.0  # the most weight that any belief has lost to the support
        self._start = self.merge(starts[None], prob[None])

    @property
    def discrete(self) -> bool:
        return self.env.discrete

    def split(self, belief: Tensor) -> tuple[Tensor, Tensor]:
        """States [B, M, D] and their weights [B, M]."""
        rows = belief.unflatten(1, (self.support, -1))
        ended = self.terminal(belief)[:, None, None]
        filler = self._start.unflatten(1, (self.support, -1))[:, :1, 1:]
        return torch.where(ended, filler, rows[..., 1:]).to(self._dtype), rows[..., 0]

    def merge(self, states: Tensor, weights: Tensor) -> Tensor:
        """Beliefs from states [B, N, D], which may repeat, and weights [B, N], which need not sum to 1."""
        keys, order = self.env.keys(states).sort(1)
        group = torch.nn.functional.pad((keys[:, 1:] != keys[:, :-1]).cumsum(1), (1, 0))
        room = (states.shape[0], max(states.shape[1], self.support))
        total = weights.new_zeros(room).scatter_add(1, group, weights.gather(1, order))
        member = order.new_zeros(room).scatter_reduce(1, group, order, "amax")
        total, heaviest = (part[:, : self.support] for part in total.sort(dim=1, descending=True, stable=True))
        if not torch.compiler.is_exporting() and len(total):
            self.dropped = max(self.dropped, float((weights.sum(1) - total.sum(1)).max()))
        member = member.gather(1, heaviest)
        member = torch.where(total > 0, member, member[:, :1])
        kept = states.gather(1, member[..., None].expand(-1, -1, states.shape[2]))
        total = total / total.sum(1, keepdim=True).clamp(min=1e-30)
        return torch.cat([total[..., None].float(), kept.float()], dim=2).flatten(1)

    def start(self, n: int, generator: Generator) -> Tensor:
        return self._start.repeat(n, 1)

    @cached_property
    def first_states(self) -> Tensor:
        """The states over which training's first beliefs are drawn."""
        base = self.env.env if isinstance(self.env, Horizon) else self.env
        if (base.n_states or 0) > MAX_FIRST_STATES or (states := base.all_states()) is None:
            states = base.training_start(START_SAMPLES, torch.Generator().manual_seed(0))
        states = states if base is self.env else at_time(states, 0)
        return states[~self.env.terminal(states) & self.env.legal(states).any(1)]

    def training_start(self, n: int, generator: Generator) -> Tensor:
        """The start, point beliefs and some pairs of states: all that can be reached from these is trained on."""
        states = self.first_states[torch.randint(len(self.first_states), (2 * n,), generator=generator)]
        second, kind = torch.rand(2, n, 1, generator=generator)
        second = second * (kind < MIXED_STARTS)
        beliefs = self.merge(states.unflatten(0, (n, 2)), torch.cat([1 - second, second], dim=1))
        return torch.where((kind > 0.9) | ~self.legal(beliefs).any(1, keepdim=True), self._start, beliefs)

    def outcomes(self, state: Tensor) -> Outcomes:
        states, weights = self.split(state)
        landed, prob, reward = (
            part.unflatten(0, (-1, self.support)).transpose(1, 2).flatten(0, 1).flatten(1, 2)
            for part in self.env.outcomes(states.flatten(0, 1))
        )  # [B A, M K, ...]
        mass = (
            prob.unflatten(1, (self.support, -1)) * weights.repeat_interleave(self.n_actions, 0)[..., None]
        ).flatten(1)
        ends = self.env.terminal(landed.flatten(0, 1)).reshape(mass.shape)
        final_reward = self.env.final_reward(landed.flatten(0, 1)).reshape(mass.shape)
        live_mass, end_mass = (mass * ~ends).sum(1), (mass * ends).sum(1)
        going = self.merge(landed, mass * ~ends)
        ended = torch.zeros_like(going)
        ended[:, 1] = torch.where(ends, mass * final_reward, 0.0).sum(1) / end_mass.clamp(min=1e-30)
        shape = (-1, self.n_actions, 2)
        return Outcomes(
            torch.stack([going, ended], dim=1).reshape(*shape, going.shape[1]),
            torch.stack([live_mass, end_mass], dim=1).reshape(shape),
            (mass * reward).sum(1, keepdim=True).expand(-1, 2).reshape(shape),
        )

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return sample_outcome(self.outcomes(state), action, generator)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == 0

    def final_reward(self, state: Tensor) -> Tensor:
        return state[:, 1]

    def legal(self, state: Tensor) -> Tensor:
        """What is legal in every state of the belief."""
        return self.env.legal(self.split(state)[0].flatten(0, 1)).unflatten(0, (-1, self.support)).all(1)

    def log_prior(self, state: Tensor) -> Tensor | None:
        states, weights = self.split(state)
        log_prior = self.env.log_prior(states.flatten(0, 1))
        return None if log_prior is None else (log_prior.unflatten(0, (-1, self.support)) * weights[..., None]).sum(1)

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        """Point beliefs."""
        state = self.env.complete(state, time, action_mask)
        point = self.merge(state[:, None], torch.ones(state.shape[0], 1))
        final_reward = self.env.final_reward(state)[:, None].float() * (torch.arange(point.shape[1]) == 1)
        return torch.where(self.env.terminal(state)[:, None], final_reward, point)
