"""Means over the start states, where it is too dear to measure each of them."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from zdeep.infer.guide import Guide, at
from zdeep.protocol.problem import Starts

FEW, DRAWN = 16, 32  # up to so many starts are all measured; of more, so many are drawn
GYM_STARTS = 256


def starts_of(guide: Guide, generator: Generator) -> Starts:
    problem = guide.problem
    if problem.has_model or not problem.truncates:
        return problem.start_distribution()
    slots = torch.arange(problem.copies or 8)
    episodes = problem.episodes(len(slots), generator, training=False)
    states = torch.cat([episodes.begin(slots) for _ in range(math.ceil(GYM_STARTS / len(slots)))])
    episodes.close()
    return problem.tally(states)


@torch.no_grad()
def learned_at(guide: Guide, states: Tensor, beta: float) -> Tensor:
    return guide.log_z(states, at(beta, states)).double()


def sampling_error(starts: Starts, values: Tensor) -> float:
    """The standard error of the mean of `values`, one for each start, if their probabilities are shares of a sample."""
    variance = starts.prob @ (values - starts.prob @ values) ** 2
    return math.sqrt(float(variance.nan_to_num(0.0)) / starts.draws)


@dataclass(frozen=True)
class Panel:
    """The starts that are measured: all of them, or a sample for which the network's log Z is a control variate."""

    starts: Starts
    learned: Tensor  # at each of `starts`
    rows: Tensor
    whole: bool

    @classmethod
    def of(cls, starts: Starts, learned: Tensor, generator: Generator) -> "Panel":
        if len(starts.prob) <= FEW:
            return cls(starts, learned, torch.arange(len(starts.prob)), whole=True)
        rows = torch.multinomial(starts.prob, DRAWN, replacement=True, generator=generator)
        return cls(starts, learned, rows, whole=False)

    @property
    def states(self) -> Tensor:
        return self.starts.states[self.rows]

    @property
    def prob(self) -> Tensor:
        return self.starts.prob if self.whole else torch.full((DRAWN,), 1 / DRAWN, dtype=torch.float64)

    def mean(self, values: Tensor, stderr: Tensor) -> tuple[float, float]:
        """The mean over all starts and its standard error, from values at the panel's with their own errors."""
        if self.whole:
            own = float((self.prob * stderr).norm())
            return float(self.prob @ values), math.hypot(own, sampling_error(self.starts, values))
        control = self.learned * ((values - self.learned[self.rows]).std() < values.std())
        rest = values - control[self.rows]
        error = math.hypot(float(rest.std()) / math.sqrt(DRAWN), sampling_error(self.starts, control))
        return float(self.starts.prob @ control + rest.mean()), error
