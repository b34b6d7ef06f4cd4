"""A network with all that gives it meaning, and the way from users' terms to its own."""

import os
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from zdeep.config.environments import describe, name_of
from zdeep.config.placement import device_of_states
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.core.plain import plain_data
from zdeep.core.tables import SUM_TOLERANCE, floats
from zdeep.gym.played import GymEnv
from zdeep.infer.guide import Merging, at
from zdeep.infer.sample import Trajectory, sample
from zdeep.infer.search import Found, search
from zdeep.infer.simulate import simulate
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import Head
from zdeep.pomdp.beliefs import BeliefProblem, Beliefs
from zdeep.pomdp.heads import MixtureHead, ProductHead
from zdeep.pomdp.listed_beliefs import ListedBeliefs, plans_with_beliefs
from zdeep.protocol.devices import on
from zdeep.protocol.fingerprint import fingerprint
from zdeep.protocol.paths import action_indices, as_observations
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import taken
from zdeep.protocol.spaces import lowest_values
from zdeep.record.history import Columns

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Model:
    """`problem` is the one that was given; `head.problem` is that with the horizon, prior and beliefs."""

    head: Head
    problem: Problem
    config: TrainConfig
    parts: tuple[tuple["Model", dict[str, Any]], ...] = ()  # of a composed model, each with its summary

    def contents(self, summary: dict[str, Any], history: Columns | None = None) -> dict[str, Any]:
        """What a checkpoint holds, but for the state of training."""
        return {
            "config": self.config.model_dump(mode="json"),
            "env": plain_data(describe(self.problem)),
            "fingerprint": self._fingerprint,
            "weights": {name: tensor.cpu() for name, tensor in self.head.state_dict().items()},
            "own_encoder": getattr(self.head, "encoder", None) is not None,
            "architecture": self.head.architecture,
            "layout": plain_data(asdict(self.head.layout)) if isinstance(self.head, GeneralHead) else None,
            "summary": summary,
            "history": {name: torch.tensor(column) for name, column in (history or {}).items()},
            "parts": [part.contents(its_summary) for part, its_summary in self.parts],
        }

    @cached_property
    def _fingerprint(self) -> dict[str, Tensor] | None:
        """Of an environment whose code the checkpoint does not hold."""
        return fingerprint(self.problem) if name_of(self.problem) == "custom" else None

    @property
    def shows_states(self) -> bool:
        """Whether sampled episodes have states. Those of a blind network have only beliefs."""
        return self.config.belief.family != "mixture" or plans_with_beliefs(self.head.problem)

    def sample(self, n: int, beta: float, generator: Generator, start: Tensor | None = None) -> list[Trajectory]:
        """Episodes in the environment's own numbers."""
        if plans_with_beliefs(self.head.problem):
            paths = simulate(Merging(self.head), n, beta, generator)
        else:
            paths = sample(self.head, n, beta, generator, start)
        lowest = lowest_values(self.problem.observed_leaves) if self.shows_states else []
        has_origin = any(leaf.first and leaf.kind == "box" for leaf in self.problem.observed_leaves)
        first = np.array(lowest, dtype=np.float64 if has_origin else paths[0].observations.dtype)
        return [
            replace(
                path,
                observations=path.observations[:, : len(first)] + first,
                actions=self.problem.own_actions(path.actions),
            )
            for path in paths
        ]

    def search(self, start: Tensor, width: int, beta: float, plans: int = 1) -> Found:
        """On the network's device, if the problem can be there."""
        device = device_of_states(self.head)
        with on(device):
            return search(self._searching_head, start.to(device), width, beta, plans)

    @cached_property
    def _searching_head(self) -> Head:
        return self.head.with_states_on(device_of_states(self.head))

    def states(self, obs: Any, time: ArrayLike = 0, action_mask: Any = None) -> tuple[Tensor, bool]:
        state, single = self.problem.observe(obs)
        self.problem.refuse_invalid(state)
        mask = None if action_mask is None else self._masks(action_mask, len(state))
        state = self.head.problem.complete(state, self._times(time, len(state)), mask)
        if mask is not None and (self.head.problem.legal(state) & ~mask).any():
            raise InputError("action_mask forbids an action that was legal in training, and a mask changes Z")
        return state, single

    def start(self, obs: Any, time: ArrayLike) -> Tensor | None:
        """[1, D], the state that episodes are to begin in; None for the problem's own start."""
        if obs is None:
            return None
        self._refuse_beliefs("start")
        if isinstance(self.problem, GymEnv):
            raise InputError("start needs an environment that can step from any state: a zdeep.Env, or a table")
        state, _ = self.states(obs, time)
        if len(state) != 1:
            raise InputError(f"start takes one observation, not {len(state)}")
        return state

    @torch.no_grad()
    def log_prob(self, obs: Any, actions: Any, beta: float, time: ArrayLike, action_mask: Any) -> Tensor:
        """[T], of each action of a path whose first state is at `time`."""
        self._refuse_beliefs("log_prob")
        obs = as_observations(self.problem, obs)
        n = len(self.problem.observe(obs)[0])
        action = action_indices(self.problem, actions, n)
        times = np.asarray(time) + np.arange(n) if np.ndim(time) == 0 else time
        state = self.states(obs, times, action_mask)[0][: len(action)]
        if not len(state):
            return torch.zeros(0, dtype=torch.float64)
        log_policy = self.head.log_z_sa(state, at(beta, state)).double().log_softmax(1)
        return taken(log_policy.masked_fill(~self.head.problem.legal(state), -torch.inf), action)

    def _refuse_beliefs(self, what: str) -> None:
        if isinstance(self.head.problem, BeliefProblem):
            raise InputError(f"{what} needs an agent that sees the state; one that keeps a belief has agent.tracker")

    def _masks(self, given: Any, n: int) -> Tensor:
        rows = [given] if n == 1 else given
        if n > 1 and np.ndim(given[0]) == 0 and len(given) % n == 0:
            rows = np.reshape(given, (n, -1))
        masks = np.array([self.problem.read_mask(row) for row in rows])
        if masks.shape != (n, self.problem.n_actions):
            raise InputError(f"action_mask needs {self.problem.n_actions} entries for each of {n} observation(s)")
        return torch.from_numpy(masks)

    def _times(self, given: ArrayLike, n: int) -> Tensor:
        time, horizon = np.asarray(given), self.config.horizon
        if not horizon:
            return torch.zeros(n, dtype=torch.long)
        if time.dtype.kind not in "iu" or time.shape not in ((), (n,)) or time.min() < 0 or time.max() > horizon:
            raise InputError(
                f"time must be one whole number from 0 to the horizon, {horizon}, or one for each observation, "
                f"not {given!r}"
            )
        return torch.tensor(time).long().expand(n)

    def weighted(self, obs: Any, weights: Any, time: int) -> tuple[Tensor, Tensor]:
        """A user's belief: its states, and their positive weights."""
        if self.config.head != "belief":
            raise InputError(f"beliefs need an agent trained with head=belief, not head={self.config.head}")
        state, mass = self.problem.observe(obs)[0], torch.tensor(floats(weights, "weights")).flatten()
        self.problem.refuse_invalid(state)
        if len(mass) != len(state) or not (mass >= 0).all() or abs(mass.sum() - 1) > SUM_TOLERANCE:
            raise InputError(f"weights must be {len(state)} probabilities that sum to 1, one for each observation")
        state, mass = self._hidden.complete(state, self._times(time, len(state)))[mass > 0], mass[mass > 0]
        if self._hidden.terminal(state).any():
            raise InputError("a belief is over live states, since the agent sees when the episode has ended")
        return state, mass

    @property
    def _hidden(self) -> Problem:
        problem = self.head.problem
        return problem.hidden if isinstance(problem, BeliefProblem) else problem

    def belief(self, obs: Any, weights: Any, time: int) -> tuple[Head, Tensor]:
        head, hidden, (state, mass) = self.head, self._hidden, self.weighted(obs, weights, time)
        if isinstance(head.problem, ListedBeliefs):
            return head, head.problem.merge(state[None], mass[None])
        support = len(state) * hidden.outcomes(state).prob.shape[2]
        beliefs = Beliefs(hidden, support, start=(state, mass))
        guide = head.over(beliefs) if isinstance(head, MixtureHead) else ProductHead(head, beliefs)
        return guide, beliefs.start(1, torch.Generator())

    def beta(self, beta: float | None) -> float:
        own = self.head.ensemble.beta
        low, high = self.head.beta_range or (own, own)
        if beta is not None and np.size(beta) != 1:
            raise InputError("beta must be one number")
        if beta is not None and not low <= beta <= high:
            trained = f"at beta={own:g} only" if low == high else f"for beta from {low:g} to {high:g}"
            raise InputError(f"beta={beta} is out of reach: the network was trained {trained}; see beta_range")
        return own if beta is None else float(beta)
