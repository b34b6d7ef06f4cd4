"""Episodes of a network's policy, which importance weights turn into those of any nearby reward (Geyer, 1994).

An anchor is a state whose log Z the likelihood needs. Shapes: B episodes, K anchors, F features.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Generator, Tensor

from zdeep.api.agent import Agent, model_of
from zdeep.api.fitting import fit
from zdeep.core.beam_kernels import logsumexp_by
from zdeep.core.errors import ZDeepWarning
from zdeep.core.segments import Floats, Ints
from zdeep.infer.sample import play
from zdeep.protocol.env import Env
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.problem import Problem
from zdeep.rewards.env import Feature, measure, one_for_each
from zdeep.rewards.model import Options

# The weights judge the network, so it needs no grade. A table was out of reach already.
TRAINING = {"mu": 0.0, "grade.samples": 0, "grade.episodes": 0, "grade.max_states": 0, "learn.sweeps": 0}
TRAINING["learn.updates"] = 20  # in a round; short runs would otherwise spend most of their time on beams


class Rewarded(Env):
    """The problem with its features paid for, from the given starts. What it guesses of its own Z is left out."""

    def __init__(self, problem: Problem, paid: list[tuple[float, Feature]], starts: Tensor) -> None:
        self._problem, self._paid, self._starts = problem, paid, starts
        self.observation_space, self.n_actions = problem.observation_space, problem.n_actions
        self.acyclic, self.max_steps = problem.acyclic, problem.max_steps

    def start(self, n: int, generator: Generator) -> Tensor:
        return self._starts[torch.randint(len(self._starts), (n,), generator=generator)]

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        landed, reward = self._problem.step(state, action, generator)
        for coef, feature in self._paid:
            reward = reward + coef * one_for_each(feature(state, action), len(action), "a feature")
        return landed, reward

    def terminal(self, state: Tensor) -> Tensor:
        return self._problem.terminal(state)

    def legal(self, state: Tensor) -> Tensor:
        return self._problem.legal(state)

    def final_reward(self, state: Tensor) -> Tensor:
        return self._problem.final_reward(state)

    def log_prior(self, state: Tensor) -> Tensor | None:
        return self._problem.log_prior(state)


class _RewardedWithInputs(Rewarded):
    def features(self, state: Tensor) -> Tensor:
        return self._problem.features(state)


class Moments(NamedTuple):
    """Under one reward."""

    log_z: Floats  # [K]
    mean: Floats  # [K, F], of the features' sums
    weight: Floats  # [B], which sums to 1 for each anchor
    deviation: Floats  # [B, F], from the anchor's mean


@dataclass(frozen=True, eq=False)
class Sample:
    anchor: Ints  # [B]
    log_weight: Floats  # [B], if no feature were paid; -inf for an episode that did not end
    totals: Floats  # [B, F], each feature's sum
    length: Floats  # [B]
    cut_off: Floats  # [B], 1 where it was still going at the limit on steps

    def joined(self, other: "Sample") -> "Sample":
        return Sample(*(np.concatenate([getattr(part, f.name) for part in (self, other)]) for f in fields(self)))

    def moments(self, coef: Floats) -> Moments:
        log_weight, counts = self.log_weight + self.totals @ coef, np.bincount(self.anchor)
        log_sum = logsumexp_by(log_weight, self.anchor, len(counts))
        weight = np.exp(log_weight - np.nan_to_num(log_sum, neginf=0.0)[self.anchor])
        mean = sparse.csr_array((weight, (self.anchor, np.arange(len(weight))))) @ self.totals
        return Moments(log_sum - np.log(counts), mean, weight, self.totals - mean[self.anchor])

    def efficiency(self, coef: Floats) -> float:
        """The effective sample size, as a share of the episodes; 0 if none from some anchor ended."""
        moments = self.moments(coef)
        if np.isneginf(moments.log_z).any():
            return 0.0
        return float(len(self.anchor) / (moments.weight**2 @ np.bincount(self.anchor)[self.anchor] ** 2))


class Proposal:
    """A network that has been trained on one reward. With a horizon, the last entry of its states is the time."""

    def __init__(
        self,
        problem: Problem,
        functions: Mapping[str, Feature],
        coef: Floats,
        starts: Tensor,
        options: Options,
        steps: int,
    ) -> None:
        self.functions, self.coef, self.width = functions, coef, starts.shape[1]
        has_inputs = problem.defines("features") and not problem.defines("action_order")
        paid = list(zip(coef.tolist(), functions.values(), strict=True))
        env = (_RewardedWithInputs if has_inputs else Rewarded)(problem, paid, starts)
        keys = {"verbose": False, **TRAINING, **options.training, "steps": steps, "horizon": options.horizon}
        with warnings.catch_warnings(action="ignore", category=ZDeepWarning):
            self.agent: Agent = fit(env, **keys)
        self.head = model_of(self.agent).head

    def draw(self, anchors: Tensor, counts: Ints, generator: Generator, log: list | None = None) -> Sample:
        """So many episodes from each anchor. `log` gets the episodes, states and actions of each step."""
        anchor = np.repeat(np.arange(len(counts)), counts)
        here, totals, length = anchors[anchor], np.zeros((len(anchor), len(self.coef))), np.zeros(len(anchor))

        def watch(_: Episodes, slots: Tensor, action: Tensor | None, state: Tensor) -> None:
            if action is not None:
                before = here[slots, : self.width]
                totals[slots.numpy()] += measure(self.functions, before, action)
                length[slots.numpy()] += 1
                here[slots] = state
                if log is not None:
                    log.append((slots, before, action))

        played = play(self.head, len(anchor), 1.0, generator, starts=here.clone(), watch=watch)
        log_weight = np.where(played.ended.numpy(), played.log_weight.numpy() - totals @ self.coef, -np.inf)
        return Sample(anchor, log_weight, totals, length, played.cut_off.double().numpy())

    @torch.no_grad()
    def log_policy(self, state: Tensor) -> Tensor:
        """[B, A]."""
        parts = [self.head.log_z_sa(part, torch.ones(len(part))) for part in state.split(4096)]
        return torch.cat(parts).double().log_softmax(1)
