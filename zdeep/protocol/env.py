"""What a user writes: a few batched tensor functions.

Shapes: B states, D entries a state, A actions, K outcomes of an action, O observations of a hidden state.
A state is a flattened point of `observation_space`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.protocol.spaces import Features, leaves_of


class Outcomes(NamedTuple):
    """Everything that each action can lead to. Entries of probability 0, and of illegal actions, are ignored."""

    next_state: Tensor  # [B, A, K, D]
    prob: Tensor  # [B, A, K]
    reward: Tensor  # [B, A, K]


class Env:
    """Set `observation_space` and `n_actions`, and write `start`, `step` and `terminal`. The rest is optional."""

    observation_space: spaces.Space
    n_actions: int
    deterministic: bool = True  # if not, write `outcomes` to give the environment a model
    acyclic: bool = False  # no episode can return to a state; lets mu=auto be 0
    max_step_reward: float | None = None  # of a step that does not end the episode; found by sampling if not given
    max_steps: int = 1000  # episodes are cut off here
    n_states: int | None = None  # sets the default budget, and spares a hopeless attempt at listing
    starts_anywhere: bool = False  # `training_start` covers all states, so short episodes suffice

    def start(self, n: int, generator: Generator) -> Tensor:
        """States [n, D] where the task begins."""
        raise _missing(self, "start(n, generator)")

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Next states [B, D] and rewards [B]. Must not change `state`, nor fail on an illegal action."""
        raise _missing(self, "step(state, action, generator)")

    def terminal(self, state: Tensor) -> Tensor:
        """[B], true where the episode has ended."""
        raise _missing(self, "terminal(state)")

    def legal(self, state: Tensor) -> Tensor:
        """[B, A], true for the actions that may be taken."""
        return torch.ones(state.shape[0], self.n_actions, dtype=torch.bool)

    def outcomes(self, state: Tensor) -> Outcomes:
        """The model. A deterministic environment has it from `step`."""
        if not self.deterministic:
            raise _missing(self, "outcomes(state), which a random environment needs to have a model")
        action = torch.arange(self.n_actions).repeat(state.shape[0])
        repeated = state[:, None].expand(-1, self.n_actions, -1).flatten(0, 1)
        next_state, reward = self.step(repeated, action, torch.default_generator)
        reward = reward.reshape(-1, self.n_actions, 1)
        return Outcomes(next_state.reshape(-1, self.n_actions, 1, state.shape[1]), torch.ones_like(reward), reward)

    def observation_probs(self, state: Tensor, action: Tensor) -> Tensor:
        """[B, O], the chance of each observation after `action` has landed in `state`. It hides the state."""
        raise _missing(self, "observation_probs(state, action)")

    def final_reward(self, state: Tensor) -> Tensor:
        """[B], read at terminal states only."""
        return torch.zeros(state.shape[0])

    def log_prior(self, state: Tensor) -> Tensor | None:
        """[B, A] log weights of a prior policy, which beta does not scale."""
        return None

    def training_start(self, n: int, generator: Generator) -> Tensor:
        """States where training episodes begin."""
        if not self.starts_anywhere:
            return self.start(n, generator)
        return self.__live_states[torch.randint(len(self.__live_states), (n,), generator=generator)]

    def walk_start(self, n: int, generator: Generator) -> Tensor:
        """Terminal states [n, D]. With this and `step_back`, zdeep learns from walks out of them."""
        raise _missing(self, "walk_start(n, generator)")

    def step_back(self, state: Tensor, action: Tensor, generator: Generator) -> Tensor:
        """States [B, D] from which `action` leads to `state`. Where there is none, any state will do."""
        raise _missing(self, "step_back(state, action, generator)")

    def all_states(self) -> Tensor | None:
        """Every state, where that is quicker than searching for them."""
        return None

    def features(self, state: Tensor) -> Tensor:
        """The network's input [B, F]."""
        return self.__encode(state)

    def action_order(self, state: Tensor) -> Tensor | None:
        """[B, A]: which output of the network is each action's, where `features` views states up to a symmetry."""
        return None

    def baseline(self, state: Tensor, beta: Tensor) -> Tensor | None:
        """A cheap guess [B] at log Z. The network learns the rest."""
        return None

    def closed_form(self, ensemble: Ensemble) -> float | None:
        """The exact log Z at the start, where a formula gives it. It only grades."""
        return None

    def render(self, state: Tensor) -> np.ndarray | None:
        """An RGB picture of one state [D]."""
        return None

    # The double underscores keep these clear of a subclass's own names.

    @cached_property
    def __encode(self) -> Features:
        return Features(leaves_of(self.observation_space))

    @cached_property
    def __live_states(self) -> Tensor:
        states = self.all_states()
        if states is None:
            raise _missing(self, "all_states() or training_start(n, generator), which starts_anywhere needs")
        return states[is_live(self, states)]


def is_live(env: Env, state: Tensor) -> Tensor:
    """[B], true where the episode can go on: it has not ended, and some action is legal."""
    return ~env.terminal(state) & env.legal(state).any(1)


def _missing(env: Env, method: str) -> InputError:
    return InputError(f"{type(env).__name__} does not define {method}")
