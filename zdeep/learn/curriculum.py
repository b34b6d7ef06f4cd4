"""Beams for a goal that random play never meets. They begin near it, and then ever farther (Florensa et al., 2017).

Their starts are the ends of random walks out of the goal. Those go forwards, so they need only `step`.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.learn.beams import BeamGraph, BeamRun
from zdeep.learn.homing import HomingRun
from zdeep.learn.parts import State
from zdeep.nets.general import GeneralHead
from zdeep.protocol.distance import Distance
from zdeep.protocol.env import is_live
from zdeep.protocol.sampling import draw

SHORTEST, LONGEST, GROWTH = 2.0, 1000.0, 1.3  # steps of a walk, and the factor on them in a round
MOST, FEW = 0.75, 0.4  # shares of the beams that end
FEWEST_BEAMS, WIDEST = 8, 12
OWN, OWN_IF_ENOUGH = 1 / 8, 3 / 4  # of the beams begin where the task does
FIRST_LIMIT, SLACK, SPARE = 128, 1.5, 8  # a beam has SLACK times the steps that most needed, and SPARE more
HOMING_ROUNDS, HOMING_SHARE = 3, 0.1  # the second is of the run, and for a distance that leads from the task's starts
SAVED = ("length", "limit", "arrived", "homing_left", "homing_arrives")


class Curriculum:
    """The distance from the goal leads the first rounds, and leads again where it does better than the network."""

    def __init__(self, head: GeneralHead, distance: Distance, varied: bool, generator: Generator) -> None:
        """The task's starts are `varied` if most are new."""
        self.head, self.problem, self.distance = head, head.problem, distance
        self.varied, self.generator = varied, generator
        self.length, self.limit = SHORTEST, FIRST_LIMIT
        self.arrived = self.homing_arrives = False
        self.homing_left = HOMING_ROUNDS
        self.own_ends = 0  # of the last beams, those that the network led from the task's starts to an end
        self.steps_taken = 0  # beside those of the beams
        try:
            self.can_leave = len(self._walked(WIDEST, torch.Generator().manual_seed(0))) > 0
        except Exception:  # no episode goes on from the goal, so the environment need not allow it
            self.can_leave = False

    @property
    def homing(self) -> bool:
        """Whether the next beams do without the network."""
        return self.homing_left > 0

    @property
    def _own_are_enough(self) -> bool:
        """From only a few starts the network would learn the first solutions by heart, and miss any better one."""
        return self.arrived and self.varied

    def graph(self, room: int, width: int, epsilon: float, progress: float) -> BeamGraph:
        """Of beams that hold about `room` states in all."""
        width = min(width, WIDEST)
        n = max(FEWEST_BEAMS, math.ceil(room / width))
        n_walks = math.floor(n * (1 - (OWN_IF_ENOUGH if self._own_are_enough else OWN))) if self.can_leave else 0
        own = self._live_starts(n - n_walks, self.generator)
        starts = torch.cat([own, self._walked(n_walks, self.generator)]) if n_walks else own
        if self.homing:
            limit = max(self.limit, round(SLACK * float(self.distance(own).max())) + SPARE)
            run = HomingRun(self.head, starts, width, epsilon, self.generator, limit=limit).towards(self.distance)
            graph = run.graph()
            self.steps_taken += run.steps_taken
        else:
            graph = BeamRun(self.head, starts, width, epsilon, self.generator, limit=self.limit).graph()
        self._adapt(graph.first_end, len(own), progress)
        return graph

    def _live_starts(self, n: int, generator: Generator) -> Tensor:
        while not (live := is_live(self.problem, state := self.problem.start(n, generator))).any():
            pass
        return state[live]

    def _walked(self, n: int, generator: Generator) -> Tensor:
        """The ends of up to n walks, of half of `length` to all of it. None steps into an end."""
        problem, longest = self.problem, math.ceil(self.length)
        view = self.head.view
        state = view.inverse(self.distance.goal.of(view(self._live_starts(n, generator)).long()))
        lowest, highest = view.inverse(torch.tensor([[0], [1]]) * (self.head.layout.sizes.to(state.device) - 1))
        steps = torch.randint(longest // 2, longest + 1, (len(state),), generator=generator)
        for step in range(longest):
            landed = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
            # What `step` gives at the goal need not be a state at all.
            landed = torch.where(((landed >= lowest) & (landed <= highest)).all(1, keepdim=True), landed, state)
            state = torch.where((is_live(problem, landed) & (step < steps))[:, None], landed, state)
            self.steps_taken += len(state)
        return state[is_live(problem, state)]

    def _adapt(self, first_end: np.ndarray, n_own: int, progress: float) -> None:
        ended = np.isfinite(first_end)
        of_own = float(ended[:n_own].mean())
        of_walks = float(ended[n_own:].mean()) if len(ended) > n_own else of_own
        self.arrived, self.own_ends = of_own >= MOST, 0 if self.homing else int(ended[:n_own].sum())
        if self.homing:
            self.homing_arrives = self.arrived
            self.homing_left = max(self.homing_left - 1, int(self.arrived and progress < HOMING_SHARE))
        elif self.homing_arrives and of_own < FEW:
            self.homing_left = HOMING_ROUNDS

        as_far = len(ended) == n_own or np.median(first_end[n_own:]) >= np.median(first_end[:n_own])
        if of_walks < FEW:
            self.length = max(SHORTEST, self.length / GROWTH)
        elif of_walks >= MOST and not (self._own_are_enough or (self.arrived and as_far)):
            self.length = min(LONGEST, self.length * GROWTH)
        needed = np.quantile(first_end[ended], 0.9) if ended.any() else min(self.limit, LONGEST)
        self.limit = round(SLACK * max(needed, np.median(first_end[:n_own]) if self.arrived else 0)) + SPARE

    def state_dict(self) -> State:
        return {name: getattr(self, name) for name in SAVED}

    def load_state_dict(self, saved: State) -> None:
        for name in SAVED:
            setattr(self, name, saved[name])
