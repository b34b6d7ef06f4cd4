"""The final reward of a state that is not finished. It credits each choice when it is made (compare Pan et al., 2023).

What is left of log Z then depends on far less of the state. Shapes: B states of D entries; K completions.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw
from zdeep.protocol.view import View
from zdeep.protocol.work import work_a_row

FEW_EPISODES = 2**24  # a problem with no more than these fits in a table
MOST_ENTRIES = 2**21  # of one episode's states
EPISODES, FEWEST_ENDED, STAGES = 512, 64, 4
INTERACTION = 0.5  # nats by which a final reward must differ from a sum over the entries, which a slope would hold
MOST_COMPLETIONS = 8
MOST_WORK = 2**13  # numbers that are computed for one state, in all its completions
UNEXPLAINED = 0.7  # of the final reward's variance, at the last stage
LOPSIDED, WILD = 2.0, 100.0  # a trained policy is far from random. The second is times the largest final reward


def preview(problem: Problem, view: View, state: Tensor, blank: Tensor, completions: Tensor) -> Tensor:
    """[B], float64: the mean final reward, when entries that are `blank` [D] take each of `completions` [K, D].

    Those two are as the `view` shows them.
    """
    completed = torch.where(view.spread(view(state) == blank), view.inverse(completions)[:, None], state)
    paid = problem.final_reward_anywhere(completed.flatten(0, 1))
    return paid.double().unflatten(0, (len(completions), -1)).mean(0)


def find_completions(problem: Problem, view: View, played: Probe, beta: float) -> Tensor | None:
    """[K, D], with which `preview` best foretells the final reward of random episodes. There must be no loops.

    Either they fill in the entries that every episode sets, or they leave a state as it is. None if there is no need,
    if they foretell too little, or if they would cost too much.
    """
    length, blank, sizes = played.length, played.origin, played.sizes
    few = length * math.log(problem.n_actions) <= math.log(FEW_EPISODES)
    wanted = problem.defines("final_reward") and not problem.defines("baseline")
    if few or not wanted or length * len(sizes) > MOST_ENTRIES:
        return None
    generator = torch.Generator().manual_seed(0)
    stages, ends = _stages_and_ends(problem, length, generator)
    if len(ends) < FEWEST_ENDED:
        return None
    paid = problem.final_reward(ends).double()
    affordable = int(min(MOST_COMPLETIONS, MOST_WORK / work_a_row(problem.final_reward, ends)))
    interaction = min(float(paid.std()), _or_inf(lambda: _interaction(problem, view, ends, generator)))
    if not affordable or beta * interaction < INTERACTION:
        return None

    def unexplained(completions: Tensor, states: list[Tensor]) -> float:
        left = (paid - preview(problem, view, state, blank, completions) for state in states)
        return _or_inf(lambda: torch.stack(list(left)).var(1).mean() / paid.var())

    filled = _balanced(blank, sizes * (view(ends) != blank).all(0), affordable, generator)
    lopsided = _stages_and_ends(problem, length, generator, LOPSIDED)
    usable = [each for each in (blank[None], filled) if _is_tame(problem, view, blank, each, *lopsided)]
    best = min(usable, key=lambda completions: unexplained(completions, stages), default=None)
    return best if best is not None and unexplained(best, stages[-1:]) < UNEXPLAINED else None


def _is_tame(
    problem: Problem, view: View, blank: Tensor, completions: Tensor, stages: list[Tensor], ends: Tensor
) -> bool:
    """Whether it raises no error and meets no huge penalty, such as for breaking a limit that `legal` keeps."""
    largest = _or_inf(lambda: max(preview(problem, view, state, blank, completions).abs().max() for state in stages))
    return len(ends) > 0 and largest < WILD * float(problem.final_reward(ends).abs().max())


def _or_inf(compute: Callable[[], Tensor]) -> float:
    try:
        return float(compute())
    except Exception:  # no episode need reach such a state, so the environment need not take it
        return math.inf


def _interaction(problem: Problem, view: View, ends: Tensor, generator: Generator) -> Tensor:
    """How much the rewards of two `ends` change in all when they swap half of their entries. For a sum it is 0."""
    others, swapped = ends.roll(1, 0), view.spread(torch.rand(ends.shape, generator=generator) < 0.5)
    children = (ends.where(swapped, others), others.where(swapped, ends))
    paid = problem.final_reward_anywhere
    return (paid(children[0]) + paid(children[1]) - paid(ends) - paid(others)).std() / 2


def _balanced(blank: Tensor, sizes: Tensor, most: int, generator: Generator) -> Tensor:
    """[K, D]. An entry takes each of its other values in turn, so that their effects on the set entries cancel.

    One whose size is 0 stays blank.
    """
    n_values = (sizes - 1).clamp(min=1)
    n = min(most, int(n_values.max()))
    first = (torch.rand(len(sizes), generator=generator) * n_values).long()
    value = (first + torch.arange(n)[:, None] * (n_values // n).clamp(min=1)) % n_values
    return torch.where(sizes > 1, value + (value >= blank), blank)


def _stages_and_ends(
    problem: Problem, length: int, generator: Generator, lopsided: float = 0.0
) -> tuple[list[Tensor], Tensor]:
    """Of the random episodes that end: their states at a few evenly spaced steps, and their last ones.

    Each likes some actions more than others, by about `lopsided` nats.
    """
    state, stages = problem.start(EPISODES, generator).clone(), []
    wanted = {length * (2 * stage + 1) // (2 * STAGES) for stage in range(STAGES)}
    liking = (lopsided * torch.randn(EPISODES, problem.n_actions, generator=torch.Generator().manual_seed(1))).exp()
    for step in range(length):
        if step in wanted:
            stages.append(state.clone())
        if (live := is_live(problem, state)).any():
            going = state[live]
            state[live] = problem.step(going, draw(problem.legal(going) * liking[live], generator), generator)[0]
    ended = problem.terminal(state)
    return [stage[ended] for stage in stages], state[ended]
