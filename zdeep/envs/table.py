"""A `TabularMDP` as an environment: users' tables and graphs, and the paper's decision tree."""

import dataclasses
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import checked
from zdeep.core.segments import owners
from zdeep.envs.base import Env, Outcomes, draw
from zdeep.exact.structure import is_acyclic, max_step_reward, viable_choices
from zdeep.formats.graph import read_graph
from zdeep.formats.table import read_table

Label = str | int
Starts = Literal["anywhere", "fixed"]
MAX_PAIRS = 10**8
ABSENT, PRUNED = -1, -2


class Table(Env):
    """The observation is the state's index."""

    may_trap = False

    def __init__(self, mdp: TabularMDP, starts: Starts = "anywhere") -> None:
        if starts not in get_args(Starts):
            raise InputError(f"env.starts={starts!r}: should be 'anywhere' or 'fixed'")
        self.mdp, self.starts = mdp, starts
        self.observation_space = spaces.Discrete(mdp.n_states)
        self.n_states, self.n_actions = mdp.n_states, mdp.n_actions
        self.starts_anywhere = starts == "anywhere"
        self.deterministic = mdp.deterministic
        self.max_steps = min(1000 + 4 * mdp.n_states, 20_000)
        self.max_step_reward = max_step_reward(mdp)
        self._viable = np.ones(len(mdp.action), dtype=bool)

    @cached_property
    def acyclic(self) -> bool:  # type: ignore[override]
        return is_acyclic(self.mdp)

    def adapt(self, ensemble: Ensemble, uses_model: bool) -> None:
        """Make illegal the actions whose Z is 0 because they lead, or may lead, where no episode ends."""
        self._viable = np.ones(len(self.mdp.action), dtype=bool)
        if ensemble.horizon is None:
            self._viable = viable_choices(self.mdp, ensemble.backup, ensemble.gamma)
        for cached in ("_choice", "_live_states"):
            self.__dict__.pop(cached, None)

    def offered(self, state: Tensor) -> Tensor:
        return self._choice[state[:, 0]] != ABSENT

    def start_distribution(self) -> tuple[Tensor, Tensor]:
        states = self._columns["start"].nonzero()
        return states, self._columns["start"][states[:, 0]]

    def training_start(self, n: int, generator: Generator) -> Tensor:
        if self.starts_anywhere:
            return super().training_start(n, generator)
        live = self._live_states
        return live[torch.multinomial(self._columns["start"][live[:, 0]], n, replacement=True, generator=generator)]

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.multinomial(self._columns["start"], n, replacement=True, generator=generator)[:, None]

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
        """[S, A]: the index of each choice, or why the action is illegal."""
        mdp = self.mdp
        if mdp.n_states * mdp.n_actions > MAX_PAIRS:
            raise InputError(
                f"{mdp.n_states:,} states with up to {mdp.n_actions:,} actions exceed the {MAX_PAIRS:,} pairs that "
                "training on a table can hold; zdeep.solve has no such limit"
            )
        choice = np.full((mdp.n_states, mdp.n_actions), ABSENT, dtype=np.int32)
        choice[owners(mdp.state_ptr), mdp.action] = np.where(self._viable, np.arange(len(mdp.action)), PRUNED)
        return torch.from_numpy(choice)


def saved_table(mdp: dict[str, Any], starts: Starts) -> Table:
    """The inverse of `Table.arguments`."""
    fields: dict[str, Any] = {
        name: value.numpy() if isinstance(value, Tensor) else value for name, value in mdp.items()
    }
    return Table(TabularMDP(**fields), starts)


@checked
def table_file(file: Path, start: Label | None = None, starts: Starts = "anywhere") -> Table:
    return Table(read_table(file, start=None if start is None else str(start)), starts)


@checked
def graph_file(
    file: Path,
    goal: Label | list[Label],
    start: Label | None = None,
    directed: bool | None = None,
    starts: Starts = "anywhere",
) -> Table:
    goals = [str(label) for label in (goal if isinstance(goal, list) else [goal])]
    return Table(read_graph(file, goals, start=None if start is None else str(start), directed=directed), starts)
