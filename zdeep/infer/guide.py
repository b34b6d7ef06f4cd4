"""The one thing that `infer` consumes. A network's head is one; `Exact` makes one of a solution."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.exact import Solution
from zdeep.nets.heads import ILLEGAL, Head
from zdeep.protocol.listing import Listing
from zdeep.protocol.problem import Problem


class Guide(Protocol):
    @property
    def problem(self) -> Problem: ...

    @property
    def ensemble(self) -> Ensemble: ...

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor: ...

    def log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Exact:
    """The oracle's answer, at the one beta for which it was solved."""

    listing: Listing
    solution: Solution

    @property
    def problem(self) -> Problem:
        return self.listing.problem

    @property
    def ensemble(self) -> Ensemble:
        return self.solution.ensemble

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return torch.from_numpy(self.solution.log_z)[self.listing.index(state)].clamp(min=ILLEGAL)

    def log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        return torch.from_numpy(self.solution.log_z_sa)[self.listing.index(state)].clamp(min=ILLEGAL)


@dataclass(frozen=True, eq=False)
class Merging:
    """A head that evaluates equal states once, as the beams and episodes of a grade meet many."""

    head: Head
    halved: bool = False  # in the precision of training

    @property
    def problem(self) -> Problem:
        return self.head.problem

    @property
    def ensemble(self) -> Ensemble:
        return self.head.ensemble

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        with self.head.halved(self.halved):
            return self.head.log_z(state, beta, merge=self.problem.has_model)

    def log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        with self.head.halved(self.halved):
            return self.head.log_z_sa(state, beta, merge=self.problem.has_model)


def rough(guide: Guide) -> Guide:
    """The same guide, quicker where a few digits will do."""
    return Merging(guide.head, halved=True) if isinstance(guide, Merging) else guide


def at(beta: float, state: Tensor) -> Tensor:
    """The same beta for each state."""
    return torch.full((state.shape[0],), float(beta))
