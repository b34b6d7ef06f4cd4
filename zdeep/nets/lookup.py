"""A head with no network: one number for each action of each state that training has met."""

from typing import Any

import torch
from torch import Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.nets.heads import ILLEGAL, Head
from zdeep.protocol.problem import Problem

MOST_ENTRIES = 2**23


class LookupHead(Head):
    """Z(s, a) is 1 until it is learned. S states in order of their keys, and a last row for all that were never met."""

    architecture = "lookup"
    keys: Tensor  # [S + 1]
    entries: Tensor  # [S + 1, A], log Z(s, a)
    visits: Tensor  # [S + 1, A]

    def __init__(self, problem: Problem, ensemble: Ensemble) -> None:
        super().__init__(problem, ensemble, None)
        self.register_buffer("dead_end", torch.tensor(-30.0))
        self.register_buffer("keys", torch.tensor([torch.iinfo(torch.long).max]))
        self.register_buffer("entries", torch.zeros(1, problem.n_actions))
        self.register_buffer("visits", torch.zeros(1, problem.n_actions))
        self.register_load_state_dict_pre_hook(_take_saved_sizes)

    @property
    def n_listed(self) -> int:
        return len(self.keys) - 1

    def rows(self, state: Tensor) -> Tensor:
        """[B], each state's row."""
        keys = self.problem.keys(state)
        place = torch.searchsorted(self.keys, keys)
        return torch.where(self.keys[place] == keys, place, self.n_listed)

    def include(self, state: Tensor) -> None:
        """Give a row to each of these states that has none.

        Raises:
            InputError: If the table would outgrow `MOST_ENTRIES`.
        """
        new = self.problem.keys(state[self.rows(state) == self.n_listed]).unique()
        if not len(new):
            return
        if (self.n_listed + len(new)) * self.problem.n_actions > MOST_ENTRIES:
            raise InputError(f"the table is full at {self.n_listed:,} states; choose an algorithm with a network")
        self.keys, order = torch.cat([self.keys, new]).sort()
        blank = torch.zeros(len(new), self.problem.n_actions)
        self.entries = torch.cat([self.entries, blank])[order]
        self.visits = torch.cat([self.visits, blank])[order]

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.action_log_z(state, beta).logsumexp(1)

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        return self.entries[self.rows(state)].masked_fill(~self.problem.legal(state), ILLEGAL)


def _take_saved_sizes(head: LookupHead, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name in ("keys", "entries", "visits"):
        setattr(head, name, getattr(head, name).new_empty(saved[prefix + name].shape))
