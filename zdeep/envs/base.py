"""The environment protocol: a few batched tensor functions.

Shapes: B states, D entries a state, A actions, K outcomes of an action. A state is its flattened observation.
"""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.envs.spaces import Features, Leaf, flatten, leaves_of

START_SAMPLES = 4096


class Outcomes(NamedTuple):
    """Everything that each action can lead to. Entries of probability 0, and of illegal actions, are ignored."""

    next_state: Tensor  # [B, A, K, D]
    prob: Tensor  # [B, A, K]
    reward: Tensor  # [B, A, K]


class Step(NamedTuple):
    next_state: Tensor
    reward: Tensor
    done: Tensor
    truncated: Tensor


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
        raise self._missing("start(n, generator)")

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Next states [B, D] and rewards [B]. Must not change `state`, nor fail on an illegal action."""
        raise self._missing("step(state, action, generator)")

    def terminal(self, state: Tensor) -> Tensor:
        """[B], true where the episode has ended."""
        raise self._missing("terminal(state)")

    def legal(self, state: Tensor) -> Tensor:
        """[B, A], true for the actions that may be taken."""
        return torch.ones(state.shape[0], self.n_actions, dtype=torch.bool)

    def outcomes(self, state: Tensor) -> Outcomes:
        """The model. A deterministic environment has it from `step`."""
        if not self.deterministic:
            raise self._missing("outcomes(state), which a random environment needs to have a model")
        action = torch.arange(self.n_actions).repeat(state.shape[0])
        repeated = state[:, None].expand(-1, self.n_actions, -1).flatten(0, 1)
        next_state, reward = self.step(repeated, action, torch.default_generator)
        reward = reward.reshape(-1, self.n_actions, 1)
        return Outcomes(next_state.reshape(-1, self.n_actions, 1, state.shape[1]), torch.ones_like(reward), reward)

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
        return self._live_states[torch.randint(len(self._live_states), (n,), generator=generator)]

    def all_states(self) -> Tensor | None:
        """Every state, where that is quicker than searching for them."""
        return None

    def features(self, state: Tensor) -> Tensor:
        """The network's input [B, F]."""
        return self._features(state)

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

    # What follows serves zdeep itself.

    first_action = 0  # what the outside world calls action 0
    may_trap = True  # there may be loops with no way out
    truncates = False  # it stops episodes at `max_steps` by itself
    parallel = 4096  # how many episodes may run at once
    plane: Tensor | None = None  # [A, 2] moves, where a state begins with a cell of a grid that can be drawn

    @property
    def observed_leaves(self) -> list[Leaf]:
        """The observations that users give."""
        return self.leaves

    @property
    def needs_mask(self) -> bool:
        """Whether the legal actions cannot be told from the observation."""
        return False

    @property
    def has_model(self) -> bool:
        return self.deterministic or self.overrides("outcomes")

    @cached_property
    def leaves(self) -> list[Leaf]:
        return leaves_of(self.observation_space)

    @property
    def discrete(self) -> bool:
        """Whether the same state is likely to be met twice."""
        return all(leaf.kind == "discrete" for leaf in self.leaves)

    def start_distribution(self) -> tuple[Tensor, Tensor]:
        """The start states and their probabilities: exact for a table, else the shares of a sample."""
        states, counts = self.start(START_SAMPLES, torch.Generator().manual_seed(0)).unique(dim=0, return_counts=True)
        return states, counts.double() / START_SAMPLES

    def offered(self, state: Tensor) -> Tensor:
        """The legal actions before `adapt` took any away."""
        return self.legal(state)

    def overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Env, method)

    def raw_features(self) -> list[Leaf]:
        """The leading features that are raw measurements, for the network to scale."""
        return [] if self.overrides("features") else [leaf for leaf in self.leaves if leaf.kind != "discrete"]

    def observe(self, obs: Any) -> tuple[Tensor, bool]:
        """A user's observations as states, and whether there was just one."""
        rows, single = flatten(self.observed_leaves, obs)
        return torch.from_numpy(rows), single

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        """Add to flattened observations what a state holds beyond them."""
        return state

    def refuse_invalid(self, state: Tensor) -> None:
        """Raise `InputError` for observations that lie in the space but are no states of the problem."""

    def keys(self, state: Tensor) -> Tensor:
        """One int64 a state [..., D]: its exact index in a discrete space that has few enough, else a hash."""
        if state.dtype != torch.long:
            bits = (state.float() + 0.0).view(torch.int32).long()
            return ((bits ^ (bits >> 15)) * _hash_weights(state.shape[-1])).sum(-1)
        return (state * (_hash_weights(state.shape[-1]) if self._strides is None else self._strides)).sum(-1)

    def adapt(self, ensemble: Ensemble, uses_model: bool) -> None:
        """Called once the ensemble and the head are settled, before training."""

    def tabular(self) -> TabularMDP | None:
        """The table behind an environment that is one."""
        return None

    def episodes(self, n: int, generator: Generator, training: bool) -> "Episodes":
        return Episodes(self, generator, training)

    def arguments(self) -> dict[str, Any]:
        """Plain data and tensors from which a built-in environment is made again, without its files."""
        return {}

    @cached_property
    def _features(self) -> Features:
        return Features(self.leaves)

    @cached_property
    def _strides(self) -> Tensor | None:
        sizes = [size for leaf in self.leaves for size in leaf.sizes]
        if not self.discrete or math.prod(sizes) >= 2**63:
            return None
        return torch.tensor([math.prod(sizes[i + 1 :]) for i in range(len(sizes))])

    @cached_property
    def _live_states(self) -> Tensor:
        states = self.all_states()
        if states is None:
            raise self._missing("all_states() or training_start(n, generator), which starts_anywhere needs")
        return states[~self.terminal(states) & self.legal(states).any(1)]

    def _missing(self, method: str) -> InputError:
        return InputError(f"{type(self).__name__} does not define {method}")


@cache
def _hash_weights(width: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).integers(-(2**63), 2**63, width) | 1)


class Episodes:
    """Episodes running side by side, each in a slot. Only environments with hidden state need to know the slots."""

    def __init__(self, env: Env, generator: Generator, training: bool) -> None:
        self.env, self.generator, self.training = env, generator, training

    def begin(self, slots: Tensor) -> Tensor:
        return (self.env.training_start if self.training else self.env.start)(len(slots), self.generator)

    def step(self, slots: Tensor, state: Tensor, action: Tensor) -> Step:
        next_state, reward = self.env.step(state, action, self.generator)
        done = self.env.terminal(next_state)
        return Step(next_state, reward, done, torch.zeros_like(done))

    def frame(self, state: Tensor) -> np.ndarray | None:
        """A picture of slot 0, which is in `state`."""
        return self.env.render(state)

    def hidden_state(self) -> Any:
        return None

    def restore(self, hidden_state: Any, state: Tensor) -> Tensor:
        """Return to a saved point, and give the states that the slots are really in."""
        return state

    def close(self) -> None:
        """Release what the episodes hold."""


def draw(prob: Tensor, generator: Generator) -> Tensor:
    """An index for each row of weights [B, N], never one of weight 0. Several times quicker than `multinomial`."""
    total = prob.cumsum(1)
    threshold = torch.rand(prob.shape[0], 1, generator=generator, dtype=total.dtype) * total[:, -1:] * (1 - 1e-7)
    return (total[:, :-1] <= threshold).sum(1)


def sample_outcome(outcomes: Outcomes, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """`step`, for an environment that is written as its `outcomes`."""
    rows = torch.arange(len(action))
    landed = draw(outcomes.prob[rows, action], generator)
    return outcomes.next_state[rows, action, landed], outcomes.reward[rows, action, landed]


def grid_states(sizes: list[int]) -> Tensor:
    """Every point of a box, in row order."""
    return torch.cartesian_prod(*(torch.arange(size) for size in sizes)).reshape(-1, len(sizes))
