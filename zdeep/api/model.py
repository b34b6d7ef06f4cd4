"""A network with all that gives it meaning, and the way from users' terms to its own."""

import os
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor

from zdeep.config.environments import describe
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.infer.sample import Trajectory, sample
from zdeep.nets.belief_heads import MixtureHead, ProductHead
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import Head
from zdeep.protocol.beliefs import Beliefs
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import lowest_values

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Model:
    """`problem` is the one that was given; `head.problem` is that with the horizon, prior and beliefs."""

    head: Head
    problem: Problem
    config: TrainConfig
    parts: tuple[tuple["Model", dict[str, Any]], ...] = ()  # of a composed model, each with its summary

    def contents(self, summary: dict[str, Any]) -> dict[str, Any]:
        """What a checkpoint holds, but for the state of training."""
        return {
            "config": self.config.model_dump(mode="json"),
            "env": describe(self.problem),
            "weights": {name: tensor.cpu() for name, tensor in self.head.state_dict().items()},
            "own_encoder": getattr(self.head, "encoder", None) is not None,
            "layout": asdict(self.head.layout) if isinstance(self.head, GeneralHead) else None,
            "summary": summary,
            "parts": [part.contents(its_summary) for part, its_summary in self.parts],
        }

    def sample(self, n: int, beta: float, generator: Generator) -> list[Trajectory]:
        """Episodes in the environment's own numbers. A blind agent observes nothing."""
        paths = sample(self.head, n, beta, generator)
        lowest = [] if self.config.belief.family == "mixture" else lowest_values(self.problem.observed_leaves)
        first = np.array(lowest, dtype=paths[0].observations.dtype)
        return [
            replace(
                path,
                observations=path.observations[:, : len(first)] + first,
                actions=path.actions + self.problem.first_action,
            )
            for path in paths
        ]

    def states(self, obs: Any, time: int = 0, action_mask: ArrayLike | None = None) -> tuple[Tensor, bool]:
        state, single = self.problem.observe(obs)
        self.problem.refuse_invalid(state)
        mask = None if action_mask is None else torch.tensor(np.asarray(action_mask, dtype=bool))
        if mask is not None and mask.numel() != len(state) * self.problem.n_actions:
            raise InputError(
                f"action_mask needs {self.problem.n_actions} entries for each of {len(state)} observation(s)"
            )
        mask = None if mask is None else mask.reshape(len(state), -1)
        state = self.head.problem.complete(state, time, mask)
        if mask is not None and (self.head.problem.legal(state) & ~mask).any():
            raise InputError("action_mask forbids an action that was legal in training, and a mask changes Z")
        return state, single

    def belief(self, obs: Any, weights: Any, time: int) -> tuple[Head, Tensor]:
        if self.config.head != "belief":
            raise InputError(f"beliefs need an agent trained with head=belief, not head={self.config.head}")
        head, mass = self.head, torch.tensor(np.asarray(weights, dtype=np.float64)).flatten()
        hidden = head.observed if isinstance(head, MixtureHead) else head.problem
        state = self.problem.observe(obs)[0]
        self.problem.refuse_invalid(state)
        if len(mass) != len(state) or not (mass >= 0).all() or abs(mass.sum() - 1) > 1e-6:
            raise InputError(f"weights must be {len(state)} probabilities that sum to 1, one for each observation")
        state, mass = hidden.complete(state, time)[mass > 0], mass[mass > 0]
        if hidden.terminal(state).any():
            raise InputError("a belief is over live states, since the agent sees when the episode has ended")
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
