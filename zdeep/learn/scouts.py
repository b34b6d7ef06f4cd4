"""Directed exploration: a rough map of what has been tried, and the way to what has been tried least."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from zdeep.protocol.problem import Problem

ENTRIES = 2**18
FADING = 0.8  # a round; what was tried long ago is worth seeing again, though less than what never was
DETOUR = 40.0  # the steps worth walking to reach an action that was tried half as often


class Scouts:
    """A table of fixed size over hashed states. It sees no reward, and no target ever sees it.

    A random walk can need exponentially many steps to leave the start behind; heading for the nearest untried action
    needs polynomially many. States that share a row only make the map rougher.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, shape = problem, (ENTRIES // problem.n_actions | 1, problem.n_actions)
        self.tries = torch.zeros(shape)  # infinite for an illegal action
        self.leads_to = torch.full(shape, -1)  # the row where it last led
        self.cost = torch.zeros(shape)  # of the cheapest walk from here to some action, plus that action's staleness

    def choices(self, state: Tensor, legal: Tensor) -> Tensor:
        """[B, A], true for the actions that begin a cheapest walk."""
        cost = self.cost[self._row(state)].clamp(max=1e30).masked_fill(~legal, torch.inf)
        return cost == cost.amin(1, keepdim=True)

    def observe(self, state: Tensor, legal: Tensor, action: Tensor, following: Tensor, cut: Tensor) -> None:
        row, landed = self._row(state), self._row(following)
        entry, tries, cost = row * self.problem.n_actions + action, self.tries.view(-1), self.cost.view(-1)
        if not legal.all():
            illegal = (row[:, None] * self.problem.n_actions + torch.arange(self.problem.n_actions))[~legal]
            tries[illegal], cost[illegal] = torch.inf, torch.inf
        tries.index_add_(0, entry, torch.ones(len(entry)))
        self.leads_to.view(-1).scatter_reduce_(0, entry[~cut], landed[~cut], "amax", include_self=False)
        # Between plans, a step of learning real-time A* (Korf, 1990) keeps scouts from circling.
        cost.scatter_reduce_(0, entry, 1 + self.cost[landed].amin(1).masked_fill(cut, torch.inf), "amax")

    def plan(self) -> None:
        """Work out `cost` afresh, by Dijkstra's algorithm from a node that every row joins at its least staleness."""
        rows = self.tries.sum(1).nonzero()[:, 0]
        if not len(rows):
            return
        tries = self.tries[rows]
        self.tries[rows] = torch.minimum(tries, 1 + FADING * (tries - 1))
        stale, leads_to, n = DETOUR * (1 + self.tries[rows]).log2(), self.leads_to[rows], len(rows)
        landed = torch.searchsorted(rows, leads_to).clamp(max=n - 1)
        known = rows[landed] == leads_to
        stale = stale.masked_fill((leads_to >= 0) & ~known, 0.0)  # it leads where nothing was tried yet
        edges = np.unique((landed * n + torch.arange(n)[:, None])[known].numpy())
        ends = (np.append(edges // n, np.full(n, n)), np.append(edges % n, np.arange(n)))
        lengths = np.append(np.ones(len(edges)), 1 + stale.amin(1).numpy())
        onward = torch.from_numpy(dijkstra(sparse.csr_array((lengths, ends), shape=(n + 1, n + 1)), indices=n)).float()
        self.cost[rows] = torch.minimum(stale, onward[landed].masked_fill(~known, torch.inf))

    def _row(self, state: Tensor) -> Tensor:
        return self.problem.keys(state) % len(self.tries)

    def state_dict(self) -> dict[str, Any]:
        """`cost` is left out, since each round begins with a plan."""
        rows = self.tries.sum(1).nonzero()[:, 0]
        return {"rows": rows, "tries": self.tries[rows], "leads_to": self.leads_to[rows]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.tries[saved["rows"]], self.leads_to[saved["rows"]] = saved["tries"], saved["leads_to"]
