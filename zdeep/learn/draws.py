"""log Z(s, a) of chosen actions, from `outcomes` or from draws of `step`.

Shapes: B states of D entries, C actions that are tried in each, K outcomes or draws of an action.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.learn.strata import Stratified
from zdeep.protocol.listing import distinct
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

MOST_OUTCOMES = 512  # of all a state's actions; draws are cheaper than a longer list
# Microseconds on one ordinary core, with the default network. They are fixed, so that no result depends on a clock.
A_DRAW, AN_ENTRY_DRAWN, AN_EVALUATION = 0.1, 0.015, 2.0


class Landings(NamedTuple):
    state: Tensor  # [C, B, K, D]
    prob: Tensor  # [C, B, K]
    reward: Tensor  # [C, B, K]


def new_seed(generator: Generator) -> int:
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


def lists_outcomes(problem: Problem) -> bool:
    """Whether backups go through `outcomes`."""
    if not problem.defines("outcomes"):
        return False
    return problem.outcomes(problem.start(1, torch.Generator().manual_seed(0))).prob.numel() <= MOST_OUTCOMES


def listed(problem: Problem, state: Tensor, action: Tensor) -> Landings:
    """All the outcomes of each legal `action` [C, B] in `state` [B, D]."""
    landed, prob, reward = (part[torch.arange(len(state)), action] for part in problem.outcomes(state))
    real = prob > 0
    landed = torch.where(real[..., None], landed, state[:, None])
    return Landings(landed, prob.double() / prob.double().sum(2, keepdim=True), reward * real)


def drawn(problem: Problem, state: Tensor, action: Tensor, draws: int, seed: int) -> Landings:
    """Draws of each legal `action` [C, B] in `state` [B, D] or [C, B, D], under common random numbers.

    Each of the C calls of `step` gets the same seed and a batch of the same shape, so a row meets the same luck in
    all of them. Most of the noise then cancels from the differences between actions. A state's draws are stratified.

    Raises:
        InputError: If a state that is drawn is NaN or infinite.
    """
    generator = torch.Generator()
    states = state.repeat_interleave(draws, -2).expand(len(action), -1, -1)
    pairs = zip(states, action.repeat_interleave(draws, 1), strict=True)
    steps = []
    for rows, actions in pairs:
        with Stratified(len(rows), draws, seed + 1):
            steps.append(problem.step(rows, actions, generator.manual_seed(seed)))
    landed, reward = (torch.stack(part).unflatten(1, (-1, draws)) for part in zip(*steps, strict=True))
    if landed.is_floating_point() and not landed.sum().isfinite() and not landed.isfinite().all():
        raise InputError("a step's observation holds NaN or infinity")
    return Landings(landed, torch.tensor(1 / draws, dtype=torch.float64).expand(reward.shape), reward)


def once_each(problem: Problem, state: Tensor, *functions: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Each function's value [...] at the states [..., D]. Draws often land alike, and equal states are asked once."""
    flat = state.flatten(0, -2)
    first, row = distinct(problem.keys(flat))
    return [function(flat[first])[row].view(state.shape[:-1]) for function in functions]


def drawing_cost(state: Tensor) -> float:
    """Microseconds for one draw from states like these, without the network."""
    return A_DRAW + AN_ENTRY_DRAWN * state.shape[-1]


def draw_cost(problem: Problem, state: Tensor, draws: int) -> float:
    """Microseconds for one of so many draws at states like these. Only a new, live landing state costs the network."""
    generator = torch.Generator().manual_seed(0)
    action = draw(problem.legal(state).float(), generator)
    landed = drawn(problem, state, action[None], draws, new_seed(generator)).state.flatten(0, 2)
    new = len(problem.keys(landed[~problem.terminal(landed)]).unique()) / len(landed)
    return drawing_cost(state) + AN_EVALUATION * new


def step_weight(problem: Problem, ensemble: Ensemble, state: Tensor, action: Tensor) -> Tensor:
    """mu + log prior, of each `action` [..., B] in `state` [B, D]."""
    weight = torch.full(action.shape, ensemble.mu, dtype=torch.float64)
    log_prior = problem.log_prior(state)
    return weight if log_prior is None else weight + log_prior[torch.arange(len(state)), action]
