"""The sums over paths that a beam estimates: Z itself, and the upper end of the bracket."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.grade.lookahead import Lookahead, choices_at
from zdeep.infer.guide import Guide, at, rough
from zdeep.learn.beam_arrays import HOST
from zdeep.learn.selection import some_actions
from zdeep.learn.steps import take_steps
from zdeep.protocol.listing import distinct
from zdeep.protocol.problem import Problem

MOST_LANDED, FEWEST_TRIED = 2**14, 16  # entries of the states and masks that one state leads to, and its actions


class Branches(NamedTuple):
    """One step from each of B states. Only branches that can go on are listed, in order of parent."""

    ended: np.ndarray  # [B], the log weight of the branches that end
    parent: np.ndarray  # [N]
    action: np.ndarray  # [N]
    gain: np.ndarray  # [N], the log weight of the step
    guess: np.ndarray  # [N], that plus a guess at all that follows
    state: Tensor  # [N, D]

    @classmethod
    def of(
        cls, ended: Tensor, parent: Tensor, action: Tensor, gain: Tensor, guess: Tensor, state: Tensor
    ) -> "Branches":
        return cls(ended.numpy(), parent.contiguous().numpy(), action.numpy(), gain.numpy(), guess.numpy(), state)


class PathSum(ABC):
    negligible: float  # the log of the share of the sum that may be left out; -inf to follow every path to its end
    spare = 0.05  # of a beam's room is not led by the guess. It adds noise in every step, even if the guess is right
    trust = 1.0  # the power to which the guess is raised; below 1 the beam is hotter, which suits a noisy one
    thinning = 1  # about one in so many actions is tried

    def __init__(self, guide: Guide, beta: float) -> None:
        self.guide, self.problem, self.beta = guide, guide.problem, beta
        self.max_steps = step_limit(guide.problem, guide.ensemble.gamma)

    @abstractmethod
    def branches(self, state: Tensor, rng: np.random.Generator) -> Branches:
        """Of states that are not terminal."""

    @abstractmethod
    def before(self, start: Tensor) -> Tensor:
        """[B], the log weight with which paths begin. From a terminal state that is the whole sum."""

    def ceiling(self, before: np.ndarray) -> np.ndarray | float:
        """The log of the sum at which it is no longer worth knowing."""
        return math.inf

    def _action(self, choice: Tensor, n_choices: int) -> Tensor:
        return choice * self.problem.n_actions // n_choices


def step_limit(problem: Problem, gamma: float) -> int:
    """A limit on an episode's steps is no part of Z, so in the model paths may go on past it."""
    generous = problem.max_steps * (10 if problem.acyclic or problem.truncates else 2)
    return generous if gamma == 1 or problem.acyclic else math.ceil(25 / (1 - gamma))


class Trajectories(PathSum):
    """Z, where it is a sum over trajectories. Unless `guided`, the guess is a step's own weight: no network.

    Where a state has many actions and many entries, only some actions are tried, which leaves the sum unbiased.
    """

    def __init__(self, guide: Guide, beta: float, guided: bool, trust: float = 1.0) -> None:
        super().__init__(rough(guide), beta)  # any guess leaves the sum unbiased
        self.spare, self.trust = self.spare if guided else 0.3, trust
        self.guided, self.negligible = guided, -math.inf if self.problem.acyclic else -16.0
        if self.problem.deterministic:
            mask = self.problem.n_actions * self.problem.defines("legal")
            affordable = max(FEWEST_TRIED, MOST_LANDED // (mask + sum(leaf.width for leaf in self.problem.leaves)))
            self.thinning = max(1, self.problem.n_actions // affordable)

    def before(self, start: Tensor) -> Tensor:
        return torch.where(self.problem.terminal(start), self.beta * self.problem.final_reward(start).double(), 0.0)

    def branches(self, state: Tensor, rng: np.random.Generator) -> Branches:
        if self.thinning > 1:
            return self._some_branches(state, rng)
        problem, choices = self.problem, choices_at(self.guide, state, self.beta)
        parent, choice = choices.legal.nonzero().T
        landed, gain = choices.landed.flatten(0, 2), choices.gain.flatten()
        if not choices.legal.all():
            landed, gain = landed[choices.legal.flatten()], gain[choices.legal.flatten()]
        ends = problem.terminal(landed)
        ending = torch.full(choices.legal.shape, -math.inf, dtype=torch.float64)
        if ends.any():
            ending[parent[ends], choice[ends]] = gain[ends] + self.beta * problem.final_reward(landed[ends]).double()
        going = ~ends & problem.legal(landed).any(1)
        if not going.all():
            parent, choice, landed, gain = parent[going], choice[going], landed[going], gain[going]
        action = self._action(choice, choices.legal.shape[1])
        if not self.guided or not len(parent):
            guess = gain
        elif problem.deterministic:
            guess = self.guide.log_z_sa(state, at(self.beta, state))[parent, action].double()
        else:
            guess = gain + self.guide.log_z(landed, at(self.beta, landed))
        return Branches.of(ending.logsumexp(1), parent, action, gain, guess, landed)

    def _some_branches(self, state: Tensor, rng: np.random.Generator) -> Branches:
        """Of actions that are drawn mostly by the policy. Each one's weight is divided by its chance."""
        problem, n = self.problem, len(state)
        legal = problem.legal(state).numpy()
        policy = np.zeros(legal.shape)
        if self.guided:
            log_z_sa = self.guide.log_z_sa(state, at(self.beta, state)).double()
            policy = log_z_sa.softmax(1).numpy()
        parent, action, log_chance = some_actions(HOST, legal, policy, problem.n_actions // self.thinning, rng)
        if not len(parent):
            return Branches(np.full(n, -math.inf), parent, action, log_chance, log_chance, state[:0])
        ensemble = replace(self.guide.ensemble, beta=self.beta)
        steps = take_steps(problem, ensemble, state, parent, action, torch.Generator())
        gain, live = steps.gain - log_chance, steps.live
        ended = logsumexp_by((gain + steps.final)[steps.ended], parent[steps.ended], n)
        guess = log_z_sa.numpy()[parent, action] - log_chance if self.guided else gain
        return Branches(ended, parent[live], action[live], gain[live], guess[live], steps.landed[live])


class Residuals(PathSum):
    """e^f(start) E[e^D], where D is the sum of the residuals along an episode of the lookahead policy.

    A discount is an end with probability 1 - gamma after each step.
    """

    negligible = -9.0

    def __init__(self, guide: Guide, beta: float, shift: float) -> None:
        super().__init__(guide, beta)
        self.lookahead = Lookahead(guide, beta, shift)

    def before(self, start: Tensor) -> Tensor:
        return self.lookahead.f(start)

    def ceiling(self, before: np.ndarray) -> np.ndarray | float:
        """The sum may well be infinite, and a bound so far above f settles nothing."""
        return before + 10 + 0.1 * np.abs(before)

    def branches(self, state: Tensor, rng: np.random.Generator) -> Branches:
        first, row = distinct(self.problem.keys(state))  # the beams meet the same states
        ahead, gamma = self.lookahead(state[first]), self.guide.ensemble.gamma
        chance = ahead.policy[..., None] * ahead.prob
        ending = gamma * (chance * ahead.ends).sum((1, 2)) + (1 - gamma)
        parent, choice, outcome = ((chance > 0) & ~ahead.ends)[row].nonzero().T
        taken = row[parent], choice, outcome
        gain = ahead.delta[row[parent]] + (gamma * chance[taken]).log()
        action = self._action(choice, chance.shape[1])
        return Branches.of((ahead.delta + ending.log())[row], parent, action, gain, gain, ahead.landed[taken])
