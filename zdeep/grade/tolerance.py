"""How many nats a network may be off. Under a discount or chance that is a share of log Z, counted from a zero
that moves with any constant in the rewards."""

import math
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.grade.verdict import Evidence
from zdeep.pomdp.listed_beliefs import ListedBeliefs
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import by_factor, draw

RELATIVE = 0.02  # of log Z, where a discount or chance makes it a long sum of means
EPISODES, GYM_EPISODES, MOST_STEPS = 16, 4, 10_000
DISCOUNT_SPANS = 3  # times 1 / (1 - gamma) steps without an end, which show a task to be continuing
LOOKS = 32  # steps of the episodes at which the best reward is looked up


class Zero(NamedTuple):
    """What every policy's log Z has in common."""

    of_steps: float = 0.0
    of_end: float = 0.0
    endless: bool = False  # it holds only if no episode can end


NO_ZERO = Zero()


def is_absolute(ensemble: Ensemble, deterministic: bool) -> bool:
    return deterministic and ensemble.gamma == 1


def tolerance_for(
    least: float, ensemble: Ensemble, deterministic: bool, log_z: float, evidence: Evidence, zero: Zero = NO_ZERO
) -> float:
    """The network's log Z counts only as far as the interval bears it out."""
    if is_absolute(ensemble, deterministic):
        return least
    log_z = min(max(log_z, evidence.low), evidence.high) - zero.of_steps
    # Random play may see only endings that are penalised, which must not widen the tolerance.
    return max(least, RELATIVE * min(abs(log_z), abs(log_z - zero.of_end)))


def zero_of(problem: Problem, ensemble: Ensemble) -> Zero:
    """What a typical reward adds to log Z if random episodes are all equally long, or never end under a discount.

    Where their lengths differ, a constant in the rewards favours some, and so makes another problem.
    """
    gamma, generator = ensemble.gamma, torch.Generator().manual_seed(0)
    limit = min(MOST_STEPS, problem.max_steps)
    if gamma < 1 and not problem.acyclic:
        limit = min(limit, math.ceil(DISCOUNT_SPANS / (1 - gamma)))
    slots, rewards = torch.arange(problem.copies or (GYM_EPISODES if problem.truncates else EPISODES)), []
    with closing(problem.episodes(len(slots), generator, training=False)) as episodes:
        state = episodes.begin(slots)
        for time in range(limit):
            action = draw(by_factor(problem.legal(state).float(), problem.factors), generator)
            landed, reward, done, truncated = episodes.step(slots, state, action)
            if time < LOOKS or time % math.ceil(limit / LOOKS) == 0:
                rewards.append(_best_reward(problem, state, generator) if problem.has_model else reward.double())
            state = landed
            if (done | truncated | ~problem.legal(state).any(1)).any():
                break
    typical = ensemble.beta * float(torch.cat(rewards).median())
    if done.all():
        final = ensemble.beta * float(problem.final_reward(state).max())
        return Zero(typical * sum(gamma**step for step in range(time + 1)), gamma ** (time + 1) * final)
    return Zero(typical / (1 - gamma), endless=True) if gamma < 1 and not done.any() else NO_ZERO


def _best_reward(problem: Problem, state: Tensor, generator: Generator) -> Tensor:
    """[B], the mean reward of the best action, so that penalties which can be avoided do not count."""
    legal = problem.legal(state)
    if isinstance(problem, ListedBeliefs):  # its step pays the mean already
        row, action = legal.nonzero().T
        reward = problem.step(state[row], action, generator)[1].double()
        mean = torch.zeros(legal.shape, dtype=torch.float64).masked_scatter(legal, reward)
    else:
        _, prob, reward = problem.outcomes(state)
        mean = torch.where(prob > 0, prob.double() * reward, 0.0).sum(2) / prob.double().sum(2)
    return mean.masked_fill(~legal, -math.inf).amax(1)
