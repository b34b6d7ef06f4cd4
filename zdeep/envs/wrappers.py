"""A horizon or a prior policy, added to any environment."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.envs.base import Env, Episodes, Outcomes, Step
from zdeep.envs.spaces import Leaf

MAX_ONE_HOT_TIME = 64
UNTOUCHED_BY_A_PRIOR = (
    *("start", "start_distribution", "training_start", "step", "outcomes", "terminal", "final_reward"),
    *("all_states", "baseline", "complete", "keys", "episodes"),
)


class Wrapper(Env):
    """Leaves to `env` whatever concerns the observation, which `unwrap` takes out of a state."""

    def __init__(self, env: Env) -> None:
        self.env, self.leaves, self.parallel = env, env.leaves, env.parallel
        self.may_trap, self.truncates = env.may_trap, env.truncates
        self.n_actions, self.n_states, self.max_steps = env.n_actions, env.n_states, env.max_steps
        self.deterministic, self.acyclic, self.starts_anywhere = env.deterministic, env.acyclic, env.starts_anywhere

    def unwrap(self, state: Tensor) -> Tensor:
        return state

    @property
    def has_model(self) -> bool:
        return self.env.has_model

    def legal(self, state: Tensor) -> Tensor:
        return self.env.legal(self.unwrap(state))

    def log_prior(self, state: Tensor) -> Tensor | None:
        return self.env.log_prior(self.unwrap(state))

    def features(self, state: Tensor) -> Tensor:
        return self.env.features(self.unwrap(state))

    def action_order(self, state: Tensor) -> Tensor | None:
        return self.env.action_order(self.unwrap(state))

    def raw_features(self) -> list[Leaf]:
        return self.env.raw_features()

    def render(self, state: Tensor) -> np.ndarray | None:
        return self.env.render(self.unwrap(state))


class Prior(Wrapper):
    """KL control: each action's Z is multiplied by its probability under a prior, renormalised over the legal ones."""

    def __init__(self, env: Env, weights: list[float]) -> None:
        super().__init__(env)
        if len(weights) != env.n_actions:
            raise InputError(f"prior has {len(weights)} weights, but the environment has {env.n_actions} actions")
        self.plane = env.plane
        self.log_weights = torch.tensor(weights, dtype=torch.float64).log()
        for method in UNTOUCHED_BY_A_PRIOR:
            setattr(self, method, getattr(env, method))

    def log_prior(self, state: Tensor) -> Tensor:
        legal = self.env.offered(state)
        log_prior = self.log_weights.masked_fill(~legal & legal.any(1, keepdim=True), -torch.inf).log_softmax(1)
        own = self.env.log_prior(state)
        return log_prior.masked_fill(~legal, 0.0) + (0.0 if own is None else own)


class Horizon(Wrapper):
    """Ends every episode after `horizon` steps, with final reward 0. A state's last entry is the time."""

    def __init__(self, env: Env, horizon: int) -> None:
        super().__init__(env)
        if env.truncates and horizon > env.max_steps:
            raise InputError(
                f"horizon={horizon} is beyond the environment's limit of {env.max_steps} steps; "
                f"add env.kwargs.max_episode_steps={horizon}"
            )
        self.horizon, self.max_steps, self.acyclic = horizon, horizon, True
        self.n_states = env.n_states and env.n_states * (horizon + 1)

    def unwrap(self, state: Tensor) -> Tensor:
        return state[..., :-1]

    def start(self, n: int, generator: Generator) -> Tensor:
        return at_time(self.env.start(n, generator), 0)

    def training_start(self, n: int, generator: Generator) -> Tensor:
        return at_time(self.env.training_start(n, generator), self.training_time(n, generator))

    def start_distribution(self) -> tuple[Tensor, Tensor]:
        states, prob = self.env.start_distribution()
        return at_time(states, 0), prob

    def training_time(self, n: int, generator: Generator) -> Tensor:
        return torch.randint(self.horizon if self.starts_anywhere else 1, (n,), generator=generator)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        next_state, reward = self.env.step(self.unwrap(state), action, generator)
        return at_time(next_state, state[:, -1] + 1), reward

    def outcomes(self, state: Tensor) -> Outcomes:
        outcomes = self.env.outcomes(self.unwrap(state))
        return outcomes._replace(next_state=at_time(outcomes.next_state, state[:, -1, None, None] + 1))

    def terminal(self, state: Tensor) -> Tensor:
        return self.env.terminal(self.unwrap(state)) | (state[:, -1] >= self.horizon)

    def final_reward(self, state: Tensor) -> Tensor:
        inner = self.unwrap(state)
        return torch.where(self.env.terminal(inner), self.env.final_reward(inner), 0.0)

    def features(self, state: Tensor) -> Tensor:
        left = self.horizon - state[:, -1:].float()
        near = left == torch.arange(1, min(self.horizon, MAX_ONE_HOT_TIME) + 1)
        return torch.cat([super().features(state), 4 * left / self.horizon - 2, near.float()], dim=1)

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        if not isinstance(time, Tensor) and not (isinstance(time, Integral) and 0 <= time <= self.horizon):
            raise InputError(f"time must be one whole number from 0 to the horizon, {self.horizon}, not {time}")
        return at_time(self.env.complete(state, 0, action_mask), time)

    def keys(self, state: Tensor) -> Tensor:
        return self.env.keys(self.unwrap(state)) * (2 * self.horizon + 1) + state[..., -1].long()

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return _TimedEpisodes(self, n, generator, training)


class _TimedEpisodes(Episodes):
    env: Horizon

    def __init__(self, env: Horizon, n: int, generator: Generator, training: bool) -> None:
        super().__init__(env, generator, training)
        self.inner = env.env.episodes(n, generator, training)

    def begin(self, slots: Tensor) -> Tensor:
        time = self.env.training_time(len(slots), self.generator) if self.training else 0
        return at_time(self.inner.begin(slots), time)

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        step, time = self.inner.step(slots, state[:, :-1], action), state[:, -1] + 1
        return step._replace(next_state=at_time(step.next_state, time), done=step.done | (time >= self.env.horizon))

    def frame(self, state: Tensor) -> np.ndarray | None:
        return self.inner.frame(state[:-1])

    def hidden_state(self) -> Any:
        return self.inner.hidden_state()

    def restore(self, hidden_state: Any, state: Tensor) -> Tensor:
        return at_time(self.inner.restore(hidden_state, state[:, :-1]), state[:, -1])

    def close(self) -> None:
        self.inner.close()


def at_time(state: Tensor, time: Tensor | int) -> Tensor:
    state = state if state.dtype == torch.long else state.float()
    return torch.cat([state, (torch.zeros_like(state[..., 0]) + time)[..., None]], dim=-1)
