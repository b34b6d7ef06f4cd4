"""States that lie about so many random steps from an end, for the curriculum of a problem with loops."""

import math
from typing import Protocol

import torch
from torch import Generator, Tensor

from zdeep.nets.general import GeneralHead
from zdeep.protocol.approaches import find_approaches, wanders
from zdeep.protocol.devices import CPU, moved, on
from zdeep.protocol.distance import Distance
from zdeep.protocol.env import is_live
from zdeep.protocol.goal import Goal
from zdeep.protocol.probe import Probe, probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

LONGEST_WALK = 1000.0
TRIED_WALKS = 12
SPREAD = 2.0  # powers of 2, over which the approaches of one round range


class NearEnds(Protocol):
    farthest: float  # steps; 0 if it has no states to give

    def states(self, n: int, length: float, generator: Generator) -> tuple[Tensor, int]:
        """Up to n live ones; and how many calls of `step` they took."""


class WalksOut:
    """The ends of random walks out of a known goal. Those go forwards, so they need only `step`."""

    def __init__(self, head: GeneralHead, goal: Goal) -> None:
        self.head, self.problem, self.goal = head, head.problem, goal
        try:
            can_leave = len(self.states(TRIED_WALKS, 2, torch.Generator().manual_seed(0))[0]) > 0
        except Exception:  # no episode goes on from the goal, so the environment need not allow it
            can_leave = False
        self.farthest = LONGEST_WALK if can_leave else 0.0

    def states(self, n: int, length: float, generator: Generator) -> tuple[Tensor, int]:
        """Walks have half of `length` to all of it. None steps into an end."""
        problem, view, longest = self.problem, self.head.view, math.ceil(length)
        state = view.inverse(self.goal.of(view(live_starts(problem, n, generator)).long()))
        lowest, highest = view.inverse(torch.tensor([[0], [1]]) * (self.head.layout.sizes.to(state.device) - 1))
        steps = torch.randint(longest // 2, longest + 1, (len(state),), generator=generator)
        for step in range(longest):
            landed = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
            # What `step` gives at the goal need not be a state at all.
            landed = torch.where(((landed >= lowest) & (landed <= highest)).all(1, keepdim=True), landed, state)
            state = torch.where((is_live(problem, landed) & (step < steps))[:, None], landed, state)
        return state[is_live(problem, state)], longest


class Approaches:
    """States along finished random episodes, as `find_approaches` gives them."""

    def __init__(self, found: Tensor) -> None:
        self.found, self.farthest = found, 2.0 ** len(found)

    def states(self, n: int, length: float, generator: Generator) -> tuple[Tensor, int]:
        spans, episodes = self.found.shape[:2]
        span = (math.log2(length) + 0.5 - SPREAD * torch.rand(n, generator=generator)).long().clamp(0, spans - 1)
        return self.found[span, torch.randint(episodes, (n,), generator=generator)], 0


def find_near_ends(
    head: GeneralHead, host_problem: Problem, most_steps: int, device: torch.device
) -> tuple[NearEnds | None, Distance | None, int]:
    """Such states if the problem needs and has them, the distance from any goal, and the steps that were taken.

    A goal that was guessed is the better source, unless walks out of it could not undo what episodes do.
    """
    layout, steps = moved(head.layout, CPU), 0
    if host_problem.acyclic or (layout.counter.size > 1 and not layout.goal):
        return None, None, steps
    with on(CPU):
        played = probe(host_problem)
        if wanders(played) and (not layout.goal or _moves_one_way(played)):
            found, steps = find_approaches(host_problem, most_steps)
            if found is not None:
                return Approaches(found.to(device)), None, steps
        if not layout.goal:
            return None, None, steps
        distance = Distance(layout.goal, layout.view, layout.view.of_probe(played, layout.sizes))
    distance = moved(distance, device)
    return WalksOut(head, distance.goal), distance, steps


def _moves_one_way(played: Probe) -> bool:
    """Whether some entry only rose or only fell, as the flag of a thing that is collected does."""
    least, most = (played.next_state - played.state).aminmax(dim=0)
    return bool(((least == 0) != (most == 0)).any())


def live_starts(problem: Problem, n: int, generator: Generator) -> Tensor:
    """At least one, and at most n."""
    while not (live := is_live(problem, state := problem.start(n, generator))).any():
        pass
    return state[live]
