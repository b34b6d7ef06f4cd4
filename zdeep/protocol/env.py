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
    """Everything that each action can lead to. Entries of probability 0, and of illegal actions, are ignored.

    Attributes:
        next_state: [B, A, K, D], of the states' dtype: where each of an action's K outcomes lands.
        prob: [B, A, K], the outcomes' chances, which sum to 1 for each legal action.
        reward: [B, A, K], what each outcome pays.
    """

    next_state: Tensor
    prob: Tensor
    reward: Tensor


class Env:
    """Set `observation_space` and `n_actions`, and write `start`, `step` and `terminal`. The rest is optional.

    Methods work on B states at once, as a tensor [B, D]. A row is a flattened point of `observation_space`: int64
    counted from 0 if the space is discrete, else float32. Each row's result must depend on that row alone, and no
    method may change its arguments. It is given tensors on the device of the states that `start` returns, and must
    return its results there.

    Attributes:
        observation_space: The Gymnasium space of one state.
        n_actions: A. Actions are numbered from 0.
        deterministic: False if `step` is random. Then write `outcomes` to give the environment a model.
        acyclic: True if no episode can return to a state. It lets `mu=auto` be 0.
        max_step_reward: The largest reward of a step that does not end the episode; found by sampling if not given.
        max_steps: Episodes are cut off here.
        n_states: Sets the default budget, and spares a hopeless attempt at listing.
        starts_anywhere: True if `training_start` covers all states, so that short episodes suffice.
    """

    observation_space: spaces.Space
    n_actions: int
    deterministic: bool = True
    acyclic: bool = False
    max_step_reward: float | None = None
    max_steps: int = 1000
    n_states: int | None = None
    starts_anywhere: bool = False

    def start(self, n: int, generator: Generator) -> Tensor:
        """States where the task begins.

        Args:
            n: How many.
            generator: The source of any random numbers.

        Returns:
            [n, D]. None of them may be terminal, or lack a legal action.
        """
        raise _missing(self, "start(n, generator)")

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Take one action in each state.

        It must not change `state`, nor fail on an illegal action or a terminal state. Those steps add nothing to Z.

        Args:
            state: [B, D].
            action: [B], int64.
            generator: The source of any random numbers.

        Returns:
            The next states [B, D], of the dtype of `state`, and the rewards [B], which may be float, integer or bool.
        """
        raise _missing(self, "step(state, action, generator)")

    def terminal(self, state: Tensor) -> Tensor:
        """Whether the episode has ended.

        Args:
            state: [B, D].

        Returns:
            [B], bool.
        """
        raise _missing(self, "terminal(state)")

    def legal(self, state: Tensor) -> Tensor:
        """The actions that may be taken; by default all.

        Args:
            state: [B, D].

        Returns:
            [B, A], bool. A state that is not terminal and has no legal action is a dead end, whose Z is 0.
        """
        return torch.ones(state.shape[0], self.n_actions, dtype=torch.bool, device=state.device)

    def outcomes(self, state: Tensor) -> Outcomes:
        """The model. A deterministic environment has it from `step`.

        Args:
            state: [B, D]. Some may be terminal, and what it gives for those is ignored.

        Returns:
            The K outcomes of every action, with the chances that `step` gives them. Pad with probability 0.

        Raises:
            InputError: If the environment is random and does not define it.
        """
        if not self.deterministic:
            raise _missing(self, "outcomes(state), which a random environment needs to have a model")
        action = torch.arange(self.n_actions, device=state.device).repeat(state.shape[0])
        repeated = state[:, None].expand(-1, self.n_actions, -1).flatten(0, 1)
        next_state, reward = self.step(repeated, action, torch.default_generator)
        reward = reward.reshape(-1, self.n_actions, 1)
        return Outcomes(next_state.reshape(-1, self.n_actions, 1, state.shape[1]), torch.ones_like(reward), reward)

    def observation_probs(self, state: Tensor, action: Tensor) -> Tensor:
        """The chance of each of O observations. Defining it hides the state, and needs a model.

        Args:
            state: [B, D], where `action` has landed.
            action: [B], int64.

        Returns:
            [B, O], float. Each row sums to 1.
        """
        raise _missing(self, "observation_probs(state, action)")

    def final_reward(self, state: Tensor) -> Tensor:
        """What an episode is paid for ending in a state; by default 0.

        Args:
            state: [B, D].

        Returns:
            [B]. Only its values at terminal states count in Z. Training may use the others as a guess.
        """
        return torch.zeros(state.shape[0], device=state.device)

    def log_prior(self, state: Tensor) -> Tensor | None:
        """The log weights of a prior policy. They are added to log Z(s, a), and beta does not scale them.

        Args:
            state: [B, D].

        Returns:
            [B, A], float, finite at legal actions and ignored at others. None, the default, for no prior.
        """
        return None

    def training_start(self, n: int, generator: Generator) -> Tensor:
        """States where training episodes begin.

        By default they are those of `start`, or with `starts_anywhere` uniform draws from the live `all_states`.

        Args:
            n: How many.
            generator: The source of any random numbers.

        Returns:
            [n, D]. None of them may be terminal, or lack a legal action.
        """
        if not self.starts_anywhere:
            return self.start(n, generator)
        return self.__live_states[torch.randint(len(self.__live_states), (n,), generator=generator)]

    def walk_start(self, n: int, generator: Generator) -> Tensor:
        """Terminal states. With this and `step_back`, a deterministic environment is learned from walks out of them.

        Args:
            n: How many.
            generator: The source of any random numbers.

        Returns:
            [n, D].
        """
        raise _missing(self, "walk_start(n, generator)")

    def step_back(self, state: Tensor, action: Tensor, generator: Generator) -> Tensor:
        """States from which `action` leads to `state`. Each is checked with `step`.

        Args:
            state: [B, D].
            action: [B], int64.
            generator: The source of any random numbers.

        Returns:
            [B, D]. Where there is no such state, any state of the space will do.
        """
        raise _missing(self, "step_back(state, action, generator)")

    def all_states(self) -> Tensor | None:
        """Every state, where that is quicker than searching for them.

        Returns:
            [S, D], or by default None.
        """
        return None

    def features(self, state: Tensor) -> Tensor:
        """The network's input. By default, continuous entries as they are, and discrete ones one-hot unless too wide.

        Args:
            state: [B, D].

        Returns:
            [B, F], float32.
        """
        return self.__encode(state)

    def action_order(self, state: Tensor) -> Tensor | None:
        """Which output of the network is each action's, where `features` views states up to a symmetry.

        Args:
            state: [B, D].

        Returns:
            [B, A], int64: each row is a permutation of the actions. None, the default, keeps their order.
        """
        return None

    def baseline(self, state: Tensor, beta: Tensor) -> Tensor | None:
        """A cheap guess at log Z. The network learns the rest.

        Args:
            state: [B, D].
            beta: [B], float: the inverse temperature for each state.

        Returns:
            [B], float32, or by default None.
        """
        return None

    def closed_form(self, ensemble: Ensemble) -> float | None:
        """The exact log Z at the start, where a formula gives it. It only grades.

        It is not called if the run has a discount, a `horizon` or a `prior`.

        Args:
            ensemble: Has the `beta`, `mu` and `backup` of the Z that is wanted.

        Returns:
            log Z, or None where the formula does not hold.
        """
        return None

    def render(self, state: Tensor) -> np.ndarray | None:
        """A picture of one state.

        Args:
            state: [D], with no batch axis.

        Returns:
            [H, W, 3], uint8 RGB, or by default None.
        """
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
