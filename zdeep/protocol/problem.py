"""An environment as zdeep works with it: an `Env`, and what listing, training and saving need beyond that."""

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.protocol.devices import CPU, Movable, OnDevice, called_on
from zdeep.protocol.env import Env, Outcomes
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.spaces import Leaf, brief, flatten, leaves_of

START_SAMPLES = 4096
HASHED_AT_ONCE = 2**19  # entries, since hashing takes several times their memory
Class = TypeVar("Class", bound=type)


class Starts(NamedTuple):
    states: Tensor
    prob: Tensor
    draws: float = math.inf  # the size of the sample whose shares `prob` is


class Problem(Env, Movable):
    """zdeep's own environments derive from this. A user's `Env` is put inside an `Adapter`, and sees none of it."""

    factors: tuple[int, ...] = ()  # the sizes of the dimensions of an action, where each is chosen by itself
    imposed_limit = False  # `max_steps` is zdeep's, since the environment has no time limit
    time_limit: int | None = None  # a user's, which has replaced `max_steps`
    copies: int | None = None  # how many episodes must run at once, where the environment cannot be copied
    may_trap = True  # there may be loops with no way out
    truncates = False  # it stops episodes at `max_steps` by itself
    parallel = 4096  # how many episodes may run at once
    plane: Tensor | None = None  # [A, 2] moves, where a state begins with a cell of a grid that can be drawn
    observation_labels: Sequence[str] | None = None  # of a hidden state's observations
    start_seen = False  # by an agent that keeps a belief
    file_discount = 1.0  # what gamma=auto stands for

    @property
    def observed_leaves(self) -> list[Leaf]:
        """The observations that users give."""
        return self.leaves

    @property
    def needs_mask(self) -> bool:
        """Whether the legal actions cannot be told from the observation."""
        return False

    @property
    def prefers_code(self) -> bool:
        """Whether the general recipe's own inputs serve it better than its `features`."""
        return False

    @property
    def has_model(self) -> bool:
        return self.deterministic or self.defines("outcomes")

    @property
    def hides_state(self) -> bool:
        return self.defines("observation_probs")

    @property
    def n_choices(self) -> int:
        """How many actions there are. With factors, `n_actions` counts the network's outputs instead."""
        return math.prod(self.factors) if self.factors else self.n_actions

    @cached_property
    def leaves(self) -> list[Leaf]:
        return leaves_of(self.observation_space)

    @property
    def discrete(self) -> bool:
        """Whether the same state is likely to be met twice."""
        return all(leaf.kind == "discrete" for leaf in self.leaves)

    @property
    def walks_back(self) -> bool:
        return self.deterministic and self.defines("walk_start") and self.defines("step_back")

    @property
    def category_sizes(self) -> list[int]:
        """How many values each of `categories` takes; none if a network is to see `features` instead."""
        usable = self.discrete and not self.defines("features")
        return [size for leaf in self.leaves for size in leaf.sizes] if usable else []

    def categories(self, state: Tensor) -> Tensor:
        return state

    def action_name(self, action: int) -> str | None:
        return None

    def start_distribution(self) -> Starts:
        """Exact for a table, else a sample; a larger one if few states differ, which costs no more later."""
        generator = torch.Generator().manual_seed(0)
        starts = self.tally(self.start(START_SAMPLES, generator))
        if 1 < len(starts.prob) <= START_SAMPLES // 4 and starts.states.shape[1] <= 64:
            starts = self.tally(self.start(16 * START_SAMPLES, generator))
        return starts

    def tally(self, states: Tensor) -> Starts:
        """The distinct states of a sample, with their shares."""
        _, first, counts = np.unique(self.keys(states).numpy(), return_index=True, return_counts=True)
        return Starts(states[first], torch.from_numpy(counts / len(states)), len(states))

    def offered(self, state: Tensor) -> Tensor:
        """The legal actions before `for_training` took any away."""
        return self.legal(state)

    def final_reward_anywhere(self, state: Tensor) -> Tensor:
        """Of states that no episode need reach, where it counts as 0 if it is not finite."""
        return self.final_reward(state)

    def defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Env, method)

    def raw_features(self) -> list[Leaf]:
        """The leading features that are raw measurements, for the network to scale."""
        return [] if self.defines("features") else [leaf for leaf in self.leaves if leaf.kind != "discrete"]

    def observation(self, state: Tensor) -> Any:
        """What a user's encoder is given."""
        return state

    def hidden_features(self, state: Tensor) -> Tensor:
        """[B, F], for what a state holds beyond its observation."""
        return torch.zeros(state.shape[0], 0)

    def observe(self, obs: Any) -> tuple[Tensor, bool]:
        """A user's observations as states, and whether there was just one."""
        rows, single = flatten(self.observed_leaves, obs)
        return torch.from_numpy(rows), single

    def complete(self, state: Tensor, time: int | Tensor = 0, action_mask: Tensor | None = None) -> Tensor:
        """Add to flattened observations what a state holds beyond them."""
        return state

    def own_actions(self, index: np.ndarray) -> np.ndarray:
        """Actions as the outside world has them."""
        return index

    def read_mask(self, given: Any) -> np.ndarray:
        """A user's mask for one state, as `legal` has it."""
        return np.ravel(given) > 0

    def refuse_invalid(self, state: Tensor) -> None:
        """Raise `InputError` for observations that lie in the space but are no states of the problem."""

    def out_of_space(self, state: Tensor) -> Tensor:
        """[...], true for the states [..., D] with a discrete entry that `observation_space` does not have."""
        entries = state[..., state.shape[-1] - len(self._sizes) :]
        return ((entries < 0) | (entries >= self._sizes)).any(-1)

    def keys(self, state: Tensor) -> Tensor:
        """One int64 a state [..., D]: its exact index in a discrete space that has few enough, else a hash."""
        if not torch.compiler.is_exporting() and state.dim() == 2 and state.numel() > HASHED_AT_ONCE >= state.shape[1]:
            return torch.cat([Problem.keys(self, part) for part in state.split(HASHED_AT_ONCE // state.shape[1])])
        if state.dtype == torch.uint8:
            words = torch.nn.functional.pad(state, (0, -state.shape[-1] % 4)).contiguous().view(torch.int32).long()
            return (words * _hash_weights(words.shape[-1], state.device)).sum(-1)
        if state.dtype != torch.long:
            bits = (state.float() + 0.0).view(torch.int32).long()
            return ((bits ^ (bits >> 15)) * _hash_weights(state.shape[-1], state.device)).sum(-1)
        weights = _hash_weights(state.shape[-1], state.device) if self._strides is None else self._strides
        return (state * weights).sum(-1)

    def for_training(self, ensemble: Ensemble, uses_model: bool) -> "Problem":
        """The problem that a head is built around, once the ensemble is settled. It has the same log Z."""
        return self

    def as_played(self) -> "Problem":
        """What a learner that needs no model may know of it."""
        return self

    def tabular(self) -> TabularMDP | None:
        """The table behind an environment that is one."""
        return None

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return Episodes(self, generator, training)

    def arguments(self) -> dict[str, Any]:
        """Plain data and tensors from which a built-in environment is made again, without its files."""
        return {}

    @cached_property
    def _sizes(self) -> Tensor:
        return torch.tensor([size for leaf in self.leaves for size in leaf.sizes], dtype=torch.long)

    @cached_property
    def _strides(self) -> Tensor | None:
        sizes = [size for leaf in self.leaves for size in leaf.sizes]
        if not self.discrete or math.prod(sizes) >= 2**63:
            return None
        return torch.tensor([math.prod(sizes[i + 1 :]) for i in range(len(sizes))])


@cache
def _hash_weights(width: int, device: torch.device) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).integers(-(2**63), 2**63, width) | 1).to(device)


def members(interface: type) -> set[str]:
    """The public names of a class, with those that it only annotates."""
    names = {name for kind in interface.__mro__ for name in (*vars(kind), *inspect.get_annotations(kind))}
    return {name for name in names if not name.startswith("_")}


class _Forwarded:
    """Reads a member from `inner`, and a NumPy number as Python's.

    It has no setter, so an instance's own attribute comes first.
    """

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, outer: Any, owner: type) -> Any:
        if outer is None:
            return self
        found = getattr(outer.inner, self.name)
        return found.item() if isinstance(found, np.generic) else found


def forwards(interface: type) -> Callable[[Class], Class]:
    """Make a class leave to its `inner` every member of `interface` that it does not define itself."""

    def decorate(outer: Class) -> Class:
        for name in members(interface) - set(vars(outer)):
            setattr(outer, name, _Forwarded(name))
        return outer

    return decorate


def device_of(env: Env) -> torch.device:
    """Where an environment keeps its tensors, which is where its starts are."""
    try:
        with OnDevice(CPU):
            return torch.device(env.start(2, torch.Generator().manual_seed(0)).device)
    except Exception:  # `check_env` says what is wrong with it
        return CPU


@forwards(Env)
class _Hosted(Env):
    """An environment whose tensors are on a device, as one that takes and gives the host's."""

    def __init__(self, inner: Env, device: torch.device) -> None:
        self.inner = inner
        for name in members(Env) - set(Env.__annotations__):
            setattr(self, name, partial(called_on, device, getattr(inner, name)))


@forwards(Env)
class Adapter(Problem):
    """A user's own environment, with its numbers as zdeep needs them: floats without a gradient, and all finite."""

    def __init__(self, given: Env) -> None:
        self.given, self.device = given, device_of(given)
        self.inner = given if self.device == CPU else _Hosted(given, self.device)

    def _moved(self, device: torch.device) -> Self:
        """To the environment's own device, where nothing needs to be copied."""
        twin = super()._moved(device)
        twin.inner = self.given
        return twin

    def defines(self, method: str) -> bool:
        return getattr(type(self.given), method) is not getattr(Env, method)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed, reward = self.inner.step(state, action, generator)
        reward = self._finite(
            "the reward", reward, state, lambda: self._choices(state).gather(1, action[:, None])[:, 0]
        )
        return landed.detach(), reward

    def outcomes(self, state: Tensor) -> Outcomes:
        found = self.inner.outcomes(state)
        prob = self._finite("outcomes.prob", found.prob, state, lambda: self._choices(state)[..., None])
        reward = self._finite("the reward", found.reward, state, lambda: self._choices(state)[..., None] & (prob > 0))
        return Outcomes(found.next_state.detach(), prob, reward)

    def final_reward(self, state: Tensor) -> Tensor:
        return self._finite("final_reward", self.inner.final_reward(state), state, lambda: self.terminal(state))

    def final_reward_anywhere(self, state: Tensor) -> Tensor:
        return self.inner.final_reward(state).detach().double().nan_to_num(0.0, 0.0, 0.0)

    def log_prior(self, state: Tensor) -> Tensor | None:
        found = self.inner.log_prior(state)
        return None if found is None else self._finite("log_prior", found, state, lambda: self._choices(state))

    def features(self, state: Tensor) -> Tensor:
        return self.inner.features(state).detach()

    def _choices(self, state: Tensor) -> Tensor:
        return self.legal(state) & ~self.terminal(state)[:, None]

    def _finite(self, what: str, values: Tensor, state: Tensor, counts: Callable[[], Tensor]) -> Tensor:
        """`counts` gives the mask of the entries that are not ignored. It is seldom needed, and so is put off."""
        values = values.detach() if values.dtype in (torch.float32, torch.float64) else values.detach().float()
        if torch.compiler.is_exporting():  # no branch may depend on the data
            return values.nan_to_num(0.0, 0.0, 0.0)
        if math.isfinite(values.sum()):
            return values
        if (faults := (counts() & ~values.isfinite()).nonzero()).numel():
            name, where = type(self.given).__name__, brief(state[faults[0, 0]])
            raise InputError(f"{name}: {what} holds NaN or infinity at state {where}; to forbid an action, use legal")
        return values.nan_to_num(0.0, 0.0, 0.0)


def as_problem(env: Env) -> Problem:
    """A built-in problem is itself one, unless a user has given it NumPy numbers."""
    if not isinstance(env, Problem):
        return Adapter(env)
    given = {name: getattr(env, name, None) for name in Env.__annotations__}
    if numbers := {name: value.item() for name, value in given.items() if isinstance(value, np.generic)}:
        vars(env := copy.copy(env)).update(numbers)
    return env


def with_time_limit(problem: Problem, steps: int | None) -> Problem:
    """Episodes are cut off sooner. As in Gymnasium, that is no part of Z."""
    if steps is None or steps >= problem.max_steps:
        return problem
    limited = copy.copy(problem)
    limited.max_steps = limited.time_limit = steps
    return limited


def as_given(problem: Problem) -> Env:
    """The inverse of `as_problem`."""
    return problem.given if isinstance(problem, Adapter) else problem
