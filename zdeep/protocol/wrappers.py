"""A horizon or a prior policy, added to any environment."""

from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.protocol.env import Outcomes
from zdeep.protocol.episodes import Episodes, Step
from zdeep.protocol.problem import Problem, Starts, forwards

MAX_ONE_HOT_TIME = 64


@forwards(Problem)
class Wrapper(Problem):
    """Is `inner` in all that a subclass does not change. What `inner` knows of its own Z does not carry over."""

    def __init__(self, inner: Problem) -> None:
        self.inner = inner

    def closed_form(self, ensemble: Ensemble) -> None:
        return None

    def tabular(self) -> TabularMDP | None:
        return None


class Prior(Wrapper):
    """KL control: each action's Z is multiplied by its probability under a prior, renormalised over the legal ones."""

    def __init__(self, inner: Problem, weights: list[float]) -> None:
        super().__init__(inner)
        if inner.factors:
            raise InputError("a prior needs one weight for each action, and there are too many; leave it out")
        if len(weights) != inner.n_actions:
            raise InputError(f"prior has {len(weights)} weights, but the environment has {inner.n_actions} actions")
        self.log_weights = torch.tensor(weights, dtype=torch.float64).log()

    def log_prior(self, state: Tensor) -> Tensor:
        legal = self.inner.offered(state)
        log_prior = self.log_weights.masked_fill(~legal & legal.any(1, keepdim=True), -torch.inf).log_softmax(1)
        own = self.inner.log_prior(state)
        return log_prior.masked_fill(~legal, 0.0) + (0.0 if own is None else own)


class Horizon(Wrapper):
    """Ends every episode after `horizon` steps, with final reward 0. A state's last entry is the time."""

    plane = None
    walks_back = False

    def __init__(self, inner: Problem, horizon: int) -> None:
        super().__init__(inner)
        if inner.truncates and horizon > inner.max_steps:
            raise InputError(
                f"horizon={horizon} is beyond the environment's limit of {inner.max_steps} steps; "
                f"add env.kwargs.max_episode_steps={horizon}"
            )
        self.horizon, self.max_steps, self.acyclic = horizon, horizon, True
        self.n_states = inner.n_states and inner.n_states * (horizon + 1)

    def unwrap(self, state: Tensor) -> Tensor:
        return state[..., :-1]

    def start(self, n: int, generator: Generator) -> Tensor:
        return at_time(self.inner.start(n, generator), 0)

    def training_start(self, n: int, generator: Generator) -> Tensor:
        return at_time(self.inner.training_start(n, generator), self.training_time(n, generator))

    def start_distribution(self) -> Starts:
        starts = self.inner.start_distribution()
        return starts._replace(states=at_time(starts.states, 0))

    def tally(self, states: Tensor) -> Starts:
        return Problem.tally(self, states)

    def training_time(self, n: int, generator: Generator) -> Tensor:
        return torch.randint(self.horizon if self.starts_anywhere else 1, (n,), generator=generator)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        next_state, reward = self.inner.step(self.unwrap(state), action, generator)
        return at_time(next_state, state[:, -1] + 1), reward

    def outcomes(self, state: Tensor) -> Outcomes:
        outcomes = self.inner.outcomes(self.unwrap(state))
        return outcomes._replace(next_state=at_time(outcomes.next_state, state[:, -1, None, None] + 1))

    def terminal(self, state: Tensor) -> Tensor:
        return self.inner.terminal(self.unwrap(state)) | (state[:, -1] >= self.horizon)

    def final_reward(self, state: Tensor) -> Tensor:
        inner = self.unwrap(state)
        return torch.where(self.inner.terminal(inner), self.inner.final_reward(inner), 0.0)

    def final_reward_anywhere(self, state: Tensor) -> Tensor:
        return self.inner.final_reward_anywhere(self.unwrap(state))

    def observation_probs(self, state: Tensor, action: Tensor) -> Tensor:
        return self.inner.observation_probs(self.unwrap(state), action)

    def observation(self, state: Tensor) -> Any:
        return self.inner.observation(self.unwrap(state))

    def features(self, state: Tensor) -> Tensor:
        return torch.cat([self.inner.features(self.unwrap(state)), self.hidden_features(state)], dim=1)

    def hidden_features(self, state: Tensor) -> Tensor:
        left = self.horizon - state[:, -1:].float()
        near = left == torch.arange(1, min(self.horizon, MAX_ONE_HOT_TIME) + 1)
        return torch.cat([4 * left / self.horizon - 2, near.float()], dim=1)

    def legal(self, state: Tensor) -> Tensor:
        return self.inner.legal(self.unwrap(state))

    def offered(self, state: Tensor) -> Tensor:
        return self.inner.offered(self.unwrap(state))

    def log_prior(self, state: Tensor) -> Tensor | None:
        return self.inner.log_prior(self.unwrap(state))

    def action_order(self, state: Tensor) -> Tensor | None:
        return self.inner.action_order(self.unwrap(state))

    def categories(self, state: Tensor) -> Tensor:
        return self.inner.categories(self.unwrap(state))

    def step_back(self, state: Tensor, action: Tensor, generator: Generator) -> Tensor:
        raise InputError("with a horizon every state can end an episode, so there is no goal to walk out of")

    def render(self, state: Tensor) -> np.ndarray | None:
        return self.inner.render(self.unwrap(state))

    def refuse_invalid(self, state: Tensor) -> None:
        self.inner.refuse_invalid(self.unwrap(state))

    def out_of_space(self, state: Tensor) -> Tensor:
        return self.inner.out_of_space(self.unwrap(state))

    def baseline(self, state: Tensor, beta: Tensor) -> None:
        """The inner guess is at a Z with no limit on time."""
        return

    def all_states(self) -> None:
        """Not every state is met at every time, so they are searched for."""
        return

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        return at_time(self.inner.complete(state, 0, action_mask), time)

    def keys(self, state: Tensor) -> Tensor:
        return self.inner.keys(self.unwrap(state)) * (2 * self.horizon + 1) + state[..., -1].long()

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return _TimedEpisodes(self, n, generator, training)


class _TimedEpisodes(Episodes):
    def __init__(self, timed: Horizon, n: int, generator: Generator, training: bool) -> None:
        super().__init__(timed, generator, training)
        self.timed = timed
        self.inner = timed.inner.episodes(n, generator, training)

    @property
    def lost(self) -> bool:
        return self.inner.lost

    def idle(self) -> Tensor | None:
        return self.inner.idle()

    def changed_since(self, hidden_state: Any) -> bool:
        return self.inner.changed_since(hidden_state)

    def begin(self, slots: Tensor) -> Tensor:
        time = self.timed.training_time(len(slots), self.generator) if self.training else 0
        return at_time(self.inner.begin(slots), time)

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        idle = self.idle()
        step, time = self.inner.step(slots, state[:, :-1], action), state[:, -1] + (1 if idle is None else ~idle[slots])
        return step._replace(next_state=at_time(step.next_state, time), done=step.done | (time >= self.timed.horizon))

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
