"""Chosen steps of a deterministic problem, with all that the equation needs of them. Shapes: E steps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep import functional as zf
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.protocol.problem import Problem


@dataclass(frozen=True)
class TakenSteps:
    landed: Tensor  # [E, D]
    legal: Tensor  # [E, A], where it landed
    reward: np.ndarray  # [E], like all that follow
    gain: np.ndarray  # beta r + mu + log prior
    final: np.ndarray  # beta times the final reward, where the step ended the episode; else 0
    ended: np.ndarray
    live: np.ndarray  # it neither ended nor met a dead end


def take_steps(
    problem: Problem, ensemble: Ensemble, state: Tensor, parent: np.ndarray, action: np.ndarray, generator: Generator
) -> TakenSteps:
    """Take each `action` [E] from the row `parent` [E] of `state`.

    Raises:
        InputError: If a reward or a state is NaN or infinite.
    """
    rows, actions = (torch.from_numpy(np.ascontiguousarray(index)) for index in (parent, action))
    landed, reward = problem.step(state.index_select(0, rows), actions, generator)
    reward, ended, legal = reward.detach().double(), problem.terminal(landed), problem.legal(landed)
    gain = zf.backup(torch.zeros(()), reward, beta=ensemble.beta, mu=ensemble.mu)
    if (log_prior := problem.log_prior(state)) is not None:
        gain = gain + log_prior[rows, actions]
    final = np.zeros(len(parent))
    if (ends := ended.numpy()).any():
        final[ends] = ensemble.beta * problem.final_reward(landed[ended]).detach().double().numpy()
    if not np.isfinite(reward.numpy() + final).all():
        raise InputError("a step's reward holds NaN or infinity")
    if landed.is_floating_point() and not landed.isfinite().all():
        raise InputError("a step's observation holds NaN or infinity")
    possible = gain.numpy() > -math.inf  # a prior may forbid an action
    live = possible & ~ends & legal.numpy().any(1)
    return TakenSteps(landed, legal, reward.numpy(), gain.numpy(), final, possible & ends, live)
