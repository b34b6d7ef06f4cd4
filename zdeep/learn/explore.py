"""How training episodes choose actions. This decides what is seen, and never enters a target."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from torch import Generator, Tensor

from zdeep.learn.settings import ExploreSettings
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.devices import arrays
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw, taken

FEWEST_REPEATING, MOST_REPEATING = 0.06, 0.6  # shares of the episodes
MEMORY = 16  # episodes
ENTRIES = 2**18
FADING = 0.8  # a round; what was tried long ago is worth seeing again, though less than what never was
DETOUR = 40.0  # the steps worth walking to reach an action that was tried half as often
TINY = 1e-9


@dataclass(frozen=True)
class Exploration:
    """How a source plays its episodes."""

    settings: ExploreSettings
    episode_limit: int
    whole_episodes: bool  # they begin where the task does
    stagger: int = 1  # first episodes are cut short within so many steps, so that not all are at the same stage
    count_based: float = 0.0  # the share of the episodes that head for the actions that were tried least
    least_gap: float = 0.0  # nats: where the action gap is smaller, episodes follow a colder policy
    adaptive_repeat: bool = False  # few episodes repeat their random actions, unless returns show no progress


class Explorer:
    """Follows the policy, with uniform actions mixed in.

    A uniform action is held for a heavy-tailed number of steps (Dabney et al., 2021), which builds up momentum.
    A sharpened policy follows even the faint preference that a far reward leaves.
    """

    def __init__(self, problem: Problem, n: int, exploration: Exploration, generator: Generator) -> None:
        self.settings, self.generator = exploration.settings, generator
        self.factored, self.least_gap = bool(problem.factors), exploration.least_gap
        self.epsilon = self.settings.epsilon
        self.n_counting = round(exploration.count_based * n)
        self.visits = VisitCounts(problem) if self.n_counting else None
        self.held = torch.zeros((n, len(problem.factors)) if problem.factors else n, dtype=torch.long)
        self.holding = torch.zeros_like(self.held)
        self.repeat = ActionRepeat(n, generator) if exploration.adaptive_repeat else None

    def begin_round(self, progress: float) -> None:
        self.epsilon = self.settings.epsilon_at(progress)
        if self.visits:
            self.visits.plan()

    def act(self, state: Tensor, log_z_sa: Tensor) -> tuple[Tensor, Tensor]:
        """Actions [N], and the probability with which each was taken."""
        legal, greedy = log_z_sa > ILLEGAL, self.settings.rule == "greedy"
        if self.least_gap:
            log_z_sa = _sharpened(log_z_sa, self.least_gap)
        prob = _uniform(log_z_sa == log_z_sa.amax(-1, keepdim=True)) if greedy else log_z_sa.softmax(-1)
        if self.settings.hold > 1:
            prob = self._hold(prob, legal)
        elif self.epsilon:
            prob = prob.lerp(_uniform(legal).to(prob), self.epsilon)
        if self.visits:
            prob[: self.n_counting] = _uniform(self.visits.choices(state[: self.n_counting], legal[: self.n_counting]))
        action = draw(prob, self.generator)
        return action, taken(prob, action)

    def observe(self, state: Tensor, log_z_sa: Tensor, action: Tensor, following: Tensor, cut: Tensor) -> None:
        """`following` is where each slot acts next, which is a new start where the episode was `cut`."""
        if self.settings.hold > 1:
            self.held, self.holding = action, self.holding * ~self._for_each_factor(cut)
        if self.repeat and cut.any():
            self.repeat.draw(cut)
        if self.visits:
            self.visits.observe(state, log_z_sa > ILLEGAL, action, following, cut)

    def note_returns(self, returns: Tensor) -> None:
        if self.repeat:
            self.repeat.note(returns.tolist())

    def _hold(self, prob: Tensor, legal: Tensor) -> Tensor:
        begins, length = torch.rand(2, *self.held.shape, generator=self.generator)
        holds = (self.holding > 0) & taken(legal, self.held)
        begins = (begins < self.epsilon) & ~holds
        extra = length.clamp(min=1 / self.settings.hold).reciprocal().long() - 1  # P(at least n more) = 1 / (n + 1)
        if self.repeat:
            extra *= self._for_each_factor(self.repeat.chosen)
        self.holding = torch.where(begins, extra, (self.holding - 1) * holds)
        prob = torch.where(begins[..., None], _uniform(legal), prob)
        return torch.where(holds[..., None], self.held[..., None] == torch.arange(prob.shape[-1]), prob)

    def _for_each_factor(self, flags: Tensor) -> Tensor:
        return flags[:, None] if self.factored else flags

    def state_dict(self) -> dict[str, Any]:
        return {
            "visits": self.visits and self.visits.state_dict(),
            "held": self.held,
            "holding": self.holding,
            "repeat": self.repeat and self.repeat.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.held, self.holding = saved["held"], saved["holding"]
        if self.repeat:
            self.repeat.load_state_dict(saved["repeat"])
        if self.visits:
            self.visits.load_state_dict(saved["visits"])


class ActionRepeat:
    """Chooses the episodes that repeat their random actions. That finds far rewards, and spoils those with a signal.

    The more episodes tie for the worst return, as they do until a reward is found, the more are chosen.
    """

    def __init__(self, n: int, generator: Generator) -> None:
        self.generator = generator
        self.worst = math.inf
        self.tied = 1.0
        self.chosen = torch.rand(n, generator=generator) < MOST_REPEATING

    def note(self, returns: list[float]) -> None:
        for earned in returns:
            self.tied += (math.isclose(earned, self.worst, rel_tol=1e-5) - self.tied) / MEMORY
            self.worst = min(self.worst, earned)

    def draw(self, beginning: Tensor) -> None:
        luck = torch.rand(len(beginning), generator=self.generator)
        share = FEWEST_REPEATING + (MOST_REPEATING - FEWEST_REPEATING) * self.tied
        self.chosen = torch.where(beginning, luck < share, self.chosen)

    def state_dict(self) -> dict[str, Any]:
        return {"worst": self.worst, "tied": self.tied, "chosen": self.chosen}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.worst, self.tied, self.chosen = saved["worst"], saved["tied"], saved["chosen"]


class VisitCounts:
    """Count-based exploration: a table over hashed states of what has been tried, and the way to what was tried least.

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
        # Between plans, a step of learning real-time A* (Korf, 1990) keeps episodes from circling.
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
        edges, least_stale = arrays((landed * n + torch.arange(n)[:, None])[known], stale.amin(1))
        edges = np.unique(edges)
        ends = (np.append(edges // n, np.full(n, n)), np.append(edges % n, np.arange(n)))
        lengths = np.append(np.ones(len(edges)), 1 + least_stale)
        onward = torch.as_tensor(dijkstra(sparse.csr_array((lengths, ends), shape=(n + 1, n + 1)), indices=n)).float()
        self.cost[rows] = torch.minimum(stale, onward[landed].masked_fill(~known, torch.inf))

    def _row(self, state: Tensor) -> Tensor:
        return self.problem.keys(state) % len(self.tries)

    def state_dict(self) -> dict[str, Any]:
        """`cost` is left out, since each round begins with a plan."""
        rows = self.tries.sum(1).nonzero()[:, 0]
        return {"rows": rows, "tries": self.tries[rows], "leads_to": self.leads_to[rows]}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.tries[saved["rows"]], self.leads_to[saved["rows"]] = saved["tries"], saved["leads_to"]


def regret_and_gap(log_z_sa: Tensor) -> tuple[Tensor, Tensor]:
    """The nats by which each action [..., A] is behind the best, and the action gap [..., 1].

    The gap is their mean over the legal actions: a state's own scale, whatever beta and the size of the rewards.
    """
    legal, regret = log_z_sa > ILLEGAL, log_z_sa.amax(-1, keepdim=True) - log_z_sa
    return regret, (regret * legal).sum(-1, keepdim=True) / legal.sum(-1, keepdim=True) + TINY


def _sharpened(log_z_sa: Tensor, least_gap: float) -> Tensor:
    """Colder, if need be, so that the best action leads the mean one by so many nats."""
    regret, gap = regret_and_gap(log_z_sa)
    return -regret * (least_gap / gap).clamp(min=1)


def _uniform(mask: Tensor) -> Tensor:
    return mask / mask.sum(-1, keepdim=True)
