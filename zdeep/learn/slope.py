"""Least-squares fits of the part of log Z that is linear in a state's entries.

A network would take most of a run to learn a steep trend. Shapes: B states with P plain inputs.
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn import functional

from zdeep.learn import ranks
from zdeep.nets.general import GeneralHead
from zdeep.nets.layout import MAX_COLUMNS, Layout
from zdeep.protocol.probe import random_play

RIDGE = 1e-4
EPISODES_AN_INPUT, FEWEST_EPISODES = 4, 256
MOST_ENTRIES, FEWEST_PLAYED = 2**28, 32  # of all the states that are played. Fewer episodes are shuffled more often
EXPLAINED, EXPLAINED_BY_TALLIES = 0.5, 0.1  # of the errors' variance, for a slope to be more than noise
BORROWED = 0.05  # of the entries of the states that the final reward is fitted to
ADDITIVE = 0.9  # of the final reward's variance, for it to count as a sum over the entries


def least_squares(inputs: Tensor, values: Tensor) -> Tensor:
    """[P] for `inputs` [B, P] and `values` [B], which are centred."""
    n = max(1, len(values))
    covariance = ranks.average(inputs.T @ inputs / n).double()
    moments = ranks.average(inputs.T.double() @ values / n)
    return torch.linalg.solve(covariance + RIDGE * torch.eye(len(moments)), moments)


def explains(fitted: Tensor, values: Tensor, share: float) -> bool:
    """Whether it takes away that share of the mean square of `values`."""
    return root_mean_square(values - fitted) ** 2 <= (1 - share) * root_mean_square(values) ** 2


def carries_over(inputs: Tensor, values: Tensor, half: Tensor, share: float) -> bool:
    """Whether the fit to each `half` [B] of the rows explains the other. The states of a few episodes fit any slope."""
    fitted = torch.empty_like(values)
    for rows in (half, ~half):
        fitted[~rows] = inputs[~rows].double() @ least_squares(inputs[rows], values[rows])
    return explains(fitted, values, share)


def trend(inputs: Tensor, tallies: Tensor, values: Tensor, half: Tensor) -> Tensor:
    """[P], the slope of `values` as far as it carries over from one `half` of the rows to the other; else zeros.

    It is fitted first to `inputs` times `tallies` [P, K]. Those few numbers need few episodes, and they hold the price
    of a budget that many entries share. The network counts poorly, since it sees the older entries faded.
    """
    slope = tallies.double() @ _checked_fit(inputs @ tallies, values, half, EXPLAINED_BY_TALLIES)
    if inputs.shape[1] > MAX_COLUMNS:  # a round's states cannot fit so many
        return slope
    return slope + _checked_fit(inputs, values - inputs.double() @ slope, half, EXPLAINED)


def tallies_of(layout: Layout) -> Tensor:
    """[P, K]. It sums the plain inputs to how often each value has been written, among entries of one size."""
    sizes, widths, written = (x[layout.one_hot] for x in (layout.sizes, layout.widths, layout.written_at >= 0))
    entry = torch.arange(len(widths)).repeat_interleave(widths)
    column = torch.arange(len(entry)) - (widths.cumsum(0) - widths)[entry]
    value = (sizes[entry] * len(entry) + column).masked_fill(~written[entry], -1)
    of_categories = value[:, None] == value[value >= 0].unique()
    tallies = functional.pad(of_categories.float(), (0, 0, 0, int(layout.number.sum()) + len(layout.compared)))
    return tallies if layout.ordinal is None else torch.block_diag(tallies, torch.ones(1, 1))


def _checked_fit(inputs: Tensor, values: Tensor, half: Tensor, share: float) -> Tensor:
    slope = least_squares(inputs, values)
    holds = explains(inputs.double() @ slope, values, share) and carries_over(inputs, values, half, share)
    return slope if holds else torch.zeros_like(slope)


def slope_of_final_reward(head: GeneralHead, generator: Generator) -> tuple[Tensor | None, int]:
    """What each category adds to the final reward, if that is nearly a sum; and the number of steps that this took.

    It credits a choice when it is made, however late it is paid. Numbers are left out, since they may move back.
    Episodes that got past many dead ends have few ancestors, too few to tell the entries apart. So the fit is to
    their last states with each entry shuffled among them, and the real ones check it.
    """
    if head.code is None or not head.code.n_columns or not head.problem.defines("final_reward"):
        return None, 0
    n_columns, layout = head.code.n_columns, head.layout
    if layout.completions is not None:  # the preview holds it already
        return None, 0
    n = max(FEWEST_EPISODES, EPISODES_AN_INPUT * n_columns)
    episodes = min(n, MOST_ENTRIES // (layout.length * len(layout.sizes)))
    if episodes < n and (episodes < FEWEST_PLAYED or n_columns > MAX_COLUMNS):
        return None, 0
    ends, steps = [], 0
    for step in random_play(head.problem, episodes, generator):
        ends.append(step.landed[step.done])
        steps += len(step.state)
    real = torch.cat(ends)
    if ranks.any_of(len(real) < episodes // 2) or not root_mean_square(paid := _centred_reward(head, real)) > 1:
        return None, steps
    shape = (len(real) * n // episodes, real.shape[1])
    shuffled = head.view(real).gather(0, torch.randint(len(real), shape, generator=generator))
    shuffled = head.view.inverse(_some_borrowed(shuffled, layout))
    try:
        would_pay = _centred_reward(head, shuffled)
    except Exception:  # no episode need end in such a state, so the environment need not take it
        would_pay = torch.zeros_like(paid)
    inputs = head.plain_inputs(shuffled)
    inputs[:, n_columns:] = 0.0
    slope = least_squares(inputs.sub_(inputs.mean(0)), would_pay)
    fitted = head.along(slope, real)
    return slope if explains(fitted - fitted.mean(), paid, ADDITIVE) else None, steps


def _some_borrowed(state: Tensor, layout: Layout) -> Tensor:
    """A few categories take any value that an entry of their size has.

    Random play may never try some values: it spends a budget before it comes to the last items.
    """
    generator, sizes = torch.Generator().manual_seed(0), (layout.sizes * layout.one_hot).to(state.device)
    borrows = torch.rand(state.shape, generator=generator) < BORROWED
    for size in sizes[sizes > 0].unique():
        values = state[:, sizes == size].unique()
        drawn = values[torch.randint(len(values), state.shape, generator=generator)]
        state = torch.where(borrows & (sizes == size), drawn, state)
    return state


def _centred_reward(head: GeneralHead, state: Tensor) -> Tensor:
    paid = head.ensemble.beta * head.problem.final_reward(state).double()
    return (paid - paid.mean()).nan_to_num(0.0, 0.0, 0.0)


def root_mean_square(values: Tensor) -> float:
    """Alike on every rank."""
    return math.sqrt(float(ranks.average(values.square().mean().nan_to_num(0.0))))
