"""Finding a few finished episodes where random play meets only dead ends. Shapes: K episodes, T steps, A actions."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

MOST_PLAYED, FEWEST_PLAYED, MOST_ENTRIES = 4096, 64, 2**27  # episodes, and the entries of all their states
MOST_KEPT = 64
WEAKEST, STRONGEST = 0.1, 30.0  # nats, of an episode's likings


class Endings(NamedTuple):
    start: Tensor  # [K, D]
    action: Tensor  # [K, T], and -1 after the end

    @property
    def length(self) -> int:
        return self.action.shape[1]

    def before_the_end(
        self, problem: Problem, episode: Tensor, left: Tensor, generator: Generator
    ) -> tuple[Tensor, int]:
        """[B, D], the state of each `episode` [B] from which it took `left` [B] more steps, or else its start.

        Also the number of steps that this took.
        """
        state, action = self.start[episode], self.action[episode]
        steps = ((action >= 0).sum(1) - left).clamp(min=0)
        for t in range(int(steps.max())):
            going = (steps > t).nonzero()[:, 0]
            state[going] = problem.step(state[going], action[going, t], generator)[0]
        return state, int(steps.sum())


def find_endings(problem: Problem, length: int, generator: Generator) -> tuple[Endings | None, int]:
    """Some episodes that ended, if any did; and the number of steps that this took.

    Each episode likes some actions more than others, from its start to its end, so they spread far more widely than
    those of uniform play. One that meets a dead end gives its place to a copy of another.
    """
    width = sum(leaf.width for leaf in problem.leaves) + problem.n_actions
    start = problem.start(min(MOST_PLAYED, max(FEWEST_PLAYED, MOST_ENTRIES // (length * width))), generator)
    state = start = start[is_live(problem, start)]
    liking, legal = _likings(len(state), problem.n_actions, generator), problem.legal(state)
    actions, parents, ends = [], [], []
    for t in range(episode_limit(problem)):
        actions.append(draw(liking.masked_fill(~legal, -torch.inf).softmax(1), generator))
        state = problem.step(state, actions[-1], generator)[0]
        done, legal = problem.terminal(state), problem.legal(state)
        ends += [(t, row) for row in done.nonzero()[:MOST_KEPT, 0].tolist()]
        going = (~done & legal.any(1)).nonzero()[:, 0]
        if not len(going):
            break
        copies = torch.randint(len(going), (len(state) - len(going) - int(done.sum()),), generator=generator)
        parents.append(torch.cat([going, going[copies]]))
        state, legal, liking = state[parents[-1]], legal[parents[-1]], liking[parents[-1]]
    steps = sum(map(len, actions))
    if not ends:
        return None, steps
    last, row = torch.tensor(ends)[torch.randperm(len(ends), generator=generator)[:MOST_KEPT]].T
    taken = torch.full((len(row), int(last.max()) + 1), -1)
    for t in reversed(range(taken.shape[1])):
        under_way = last >= t
        taken[under_way, t] = actions[t][row[under_way]]
        if t:
            row[under_way] = parents[t - 1][row[under_way]]
    return Endings(start[row], taken), steps


def _likings(n: int, n_actions: int, generator: Generator) -> Tensor:
    """[n, A] logits, of every strength. Half are a line in the action's number, which is often an amount."""
    strength = WEAKEST * (STRONGEST / WEAKEST) ** torch.rand(n, 1, generator=generator)
    liking = torch.randn(n, n_actions, generator=generator)
    liking[::2] = liking[::2, :1].sign() * torch.arange(n_actions)
    return strength * liking
