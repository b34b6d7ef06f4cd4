"""Chosen steps of a deterministic problem, with all that the equation needs of them. Shapes: E steps."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from zdeep import functional as zf
from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.learn.beam_arrays import HOST, Array, Backend
from zdeep.protocol.problem import Problem


@dataclass(frozen=True)
class TakenSteps:
    landed: Tensor  # [E, D]
    legal: Tensor  # [E, A], where it landed
    keys: Array  # [E], like all that follow: those of the landing states
    reward: Array
    gain: Array  # beta r + mu + log prior
    final: Array  # beta times the final reward, where the step ended the episode; else 0
    ended: Array
    live: Array  # it neither ended nor met a dead end
    any_terminal: bool  # if not, none ended. To ask `ended` would wait for a device


def take_steps(
    problem: Problem,
    ensemble: Ensemble,
    state: Tensor,
    parent: Array,
    action: Array,
    generator: Generator,
    backend: Backend = HOST,
) -> TakenSteps:
    """Take each `action` [E] from the row `parent` [E] of `state`. All the arrays are `backend`'s.

    Raises:
        InputError: If a reward or a state is NaN or infinite.
    """
    xp = backend.xp
    rows, actions = (torch.as_tensor(index).contiguous() for index in (parent, action))
    landed, reward = problem.step(state.index_select(0, rows), actions, generator)
    reward, ended, legal = reward.detach().double(), problem.terminal(landed), problem.legal(landed)
    gain = zf.backup(torch.zeros(()), reward, beta=ensemble.beta, mu=ensemble.mu)
    if (log_prior := problem.log_prior(state)) is not None:
        gain = gain + log_prior[rows, actions]
    keys, rewards, gains, ends, allowed = backend.from_tensors(problem.keys(landed), reward, gain, ended, legal)
    final = xp.zeros(len(parent), dtype=xp.float64)
    (terminal,) = xp.where(ends)
    if len(terminal):
        paid = problem.final_reward(landed.index_select(0, torch.as_tensor(terminal))).detach().double()
        final[terminal] = ensemble.beta * backend.from_tensors(paid)[0]
    if not xp.isfinite(rewards + final).all():
        raise InputError("a step's reward holds NaN or infinity")
    if landed.is_floating_point() and not landed.isfinite().all():
        raise InputError("a step's observation holds NaN or infinity")
    possible = gains > -math.inf  # a prior may forbid an action
    live = possible & ~ends & allowed.any(1)
    return TakenSteps(landed, legal, keys, rewards, gains, final, possible & ends, live, len(terminal) > 0)
