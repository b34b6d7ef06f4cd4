"""A `TabularMDP` as an environment: users' tables and graphs, and the paper's decision tree."""

import dataclasses
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import owners
from zdeep.exact.structure import is_acyclic, max_step_reward, viable_choices
from zdeep.protocol.env import Outcomes, is_live
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.problem import Problem, Starts
from zdeep.protocol.sampling import draw
from zdeep.protocol.wrappers import Wrapper

Beginning = Literal["anywhere", "fixed"]
MAX_PAIRS = 10**8


class Table(Problem):
    """The observation is the state's index."""

    may_trap = False

    def __init__(self, mdp: TabularMDP, starts: Beginning = "anywhere") -> None:
        if starts not in get_args(Beginning):
            raise InputError(f"env.starts={starts!r}: should be 'anywhere' or 'fixed'")
        self.mdp, self.starts = mdp, starts
        self.observation_space = spaces.Discrete(mdp.n_states)
        self.n_states, self.n_actions = mdp.n_states, mdp.n_actions
        self.starts_anywhere = starts == "anywhere"
        self.deterministic = mdp.deterministic
        self.max_steps = min(1000 + 4 * mdp.n_states, 20_000)
        self.max_step_reward = max_step_reward(mdp)

    @cached_property
    def acyclic(self) -> bool:  # type: ignore[override]
        return is_acyclic(self.mdp)

    def for_training(self, ensemble: Ensemble, uses_model: bool) -> Problem:
        return self if ensemble.horizon else Pruned(self, viable_choices(self.mdp, ensemble.backup, ensemble.gamma))

    def start_distribution(self) -> Starts:
        states = self._columns["start"].nonzero()
        return Starts(states, self._columns["start"][states[:, 0]])

    def training_start(self, n: int, generator: Generator) -> Tensor:
        return self.start_among(self._live_states, n, generator)

    def start_among(self, live: np.ndarray, n: int, generator: Generator) -> Tensor:
        """Starts of training episodes, drawn from the states `live`. They are on the host, where the generator is."""
        if self.starts_anywhere:
            rows = torch.randint(len(live), (n,), generator=generator, device="cpu")
        else:
            rows = torch.multinomial(torch.from_numpy(self.mdp.start[live]), n, replacement=True, generator=generator)
        return torch.as_tensor(live[rows.numpy(), None])

    def start(self, n: int, generator: Generator) -> Tensor:
        chances = torch.tensor(self.mdp.start, device="cpu")
        return torch.as_tensor(torch.multinomial(chances, n, replacement=True, generator=generator)[:, None])

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        entry, prob = self._entries(self._choice[state[:, 0], action])
        entry = entry.gather(1, draw(prob, generator)[:, None])[:, 0]
        return self._columns["next_state"][entry, None].long(), self._columns["reward"][entry]

    def outcomes(self, state: Tensor) -> Outcomes:
        entry, prob = self._entries(self._choice[state[:, 0]])
        return Outcomes(self._columns["next_state"][entry, None].long(), prob, self._columns["reward"][entry])

    def terminal(self, state: Tensor) -> Tensor:
        return self._columns["terminal"][state[:, 0]]

    def final_reward(self, state: Tensor) -> Tensor:
        return self._columns["final_reward"][state[:, 0]]

    def legal(self, state: Tensor) -> Tensor:
        return self._choice[state[:, 0]] >= 0

    def log_prior(self, state: Tensor) -> Tensor | None:
        if self.mdp.log_prior is None:
            return None
        return self._columns["log_prior"][self._choice[state[:, 0]].clamp(min=0)]

    def all_states(self) -> Tensor:
        return torch.arange(self.mdp.n_states)[:, None]

    def tabular(self) -> TabularMDP:
        return self.mdp

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return self.episodes_from(self, n, generator, training)

    def episodes_from(self, starts: Problem, n: int, generator: Generator, training: bool) -> Episodes:
        """Episodes that begin where `starts` says, which is this table or a pruned one."""
        return Episodes(starts, generator, training)

    def observe(self, obs: Any) -> tuple[Tensor, bool]:
        """Takes states by index, or by label if they are given as text."""
        if self.mdp.state_labels is not None and np.asarray(obs).dtype.kind == "U":
            try:
                obs = np.vectorize(self._indices.__getitem__)(obs)
            except KeyError as error:
                raise InputError(f"no state is labelled {str(error.args[0])!r}") from None
        return super().observe(obs)

    def arguments(self) -> dict[str, Any]:
        labels = {name: getattr(self.mdp, name) for name in ("state_labels", "action_labels")}
        names = {name: [str(label) for label in found] for name, found in labels.items() if found is not None}
        return {"mdp": {"n_actions": int(self.n_actions), **self._columns, **names}, "starts": self.starts}

    def _entries(self, choice: Tensor) -> tuple[Tensor, Tensor]:
        """The transitions of choices [...], padded to [..., K], and their probabilities."""
        pointer, choice = self._columns["choice_ptr"], choice.clamp(min=0)
        entry, end = pointer[choice, None] + torch.arange(self._branching), pointer[choice + 1, None]
        inside = torch.minimum(entry, end - 1)
        return inside, self._columns["prob"][inside] * (entry < end)

    @cached_property
    def _live_states(self) -> np.ndarray:
        return _live(self, self.all_states())

    @cached_property
    def _branching(self) -> int:
        return int(np.diff(self.mdp.choice_ptr).max())

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {str(label): i for i, label in enumerate(self.mdp.state_labels or ())}

    @cached_property
    def _columns(self) -> dict[str, Tensor]:
        fields = {field.name: getattr(self.mdp, field.name) for field in dataclasses.fields(self.mdp)}
        return {k: torch.tensor(v) for k, v in fields.items() if isinstance(v, np.ndarray) and "labels" not in k}

    @cached_property
    def _choice(self) -> Tensor:
        """[S, A]: the index of each choice, or -1 where the action is illegal."""
        mdp = self.mdp
        if mdp.n_states * mdp.n_actions > MAX_PAIRS:
            raise InputError(
                f"{mdp.n_states:,} states with up to {mdp.n_actions:,} actions exceed the {MAX_PAIRS:,} pairs that "
                "training on a table can hold; zdeep.solve has no such limit"
            )
        choice = np.full((mdp.n_states, mdp.n_actions), -1, dtype=np.int32)
        choice[owners(mdp.state_ptr), mdp.action] = np.arange(len(mdp.action))
        return torch.as_tensor(choice)


class Pruned(Wrapper):
    """A table in which an action is illegal if its Z is 0, because it leads, or may lead, where no episode ends."""

    inner: Table

    def __init__(self, inner: Table, viable: np.ndarray) -> None:
        super().__init__(inner)
        states = inner.all_states()
        self._legal = inner.legal(states).clone()
        self._legal[owners(inner.mdp.state_ptr)[~viable], inner.mdp.action[~viable]] = False
        self._live_states = _live(self, states)

    def legal(self, state: Tensor) -> Tensor:
        return self._legal[state[:, 0]]

    def training_start(self, n: int, generator: Generator) -> Tensor:
        return self.inner.start_among(self._live_states, n, generator)

    def episodes(self, n: int, generator: Generator, training: bool) -> Episodes:
        return self.inner.episodes_from(self, n, generator, training)

    def tabular(self) -> TabularMDP:
        return self.inner.mdp


def _live(table: Problem, all_states: Tensor) -> np.ndarray:
    return np.flatnonzero(is_live(table, all_states).cpu().numpy())


def saved_table(mdp: dict[str, Any], starts: Beginning) -> Table:
    """The inverse of `Table.arguments`."""
    fields: dict[str, Any] = {
        name: value.numpy() if isinstance(value, Tensor) else value for name, value in mdp.items()
    }
    return Table(TabularMDP(**fields), starts)
