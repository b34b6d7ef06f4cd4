"""Beams for ends that are far by random play. They begin near one, and then ever farther (Florensa et al., 2017)."""

import math

import numpy as np
import torch
from torch import Generator

from zdeep.learn.beams import BeamGraph, BeamRun
from zdeep.learn.homing import HomingRun
from zdeep.learn.near_ends import NearEnds, live_starts
from zdeep.learn.parts import State
from zdeep.nets.general import GeneralHead
from zdeep.protocol.distance import Distance

SHORTEST, GROWTH = 2.0, 1.3  # steps of a walk, and the factor on them in a round
MOST, FEW = 0.75, 0.4  # shares of the beams that end
FEWEST_BEAMS, WIDEST = 8, 12
OWN, OWN_IF_ENOUGH = 1 / 8, 3 / 4  # of the beams begin where the task does
FIRST_LIMIT, SLACK, SPARE = 128, 1.5, 8  # a beam has SLACK times the steps that most needed, and SPARE more
HOMING_ROUNDS, HOMING_SHARE = 3, 0.1  # the second is of the run, and for a distance that leads from the task's starts
MOST_NEEDED = 1000  # steps that are allowed for, where no beam has ended
SAVED = ("length", "limit", "arrived", "homing_left", "homing_arrives")


class Curriculum:
    """Any `distance` from the goal leads the first rounds, and leads again where it does better than the network."""

    def __init__(
        self, head: GeneralHead, near: NearEnds, distance: Distance | None, varied: bool, generator: Generator
    ) -> None:
        """The task's starts are `varied` if most are new."""
        self.head, self.problem, self.near, self.distance = head, head.problem, near, distance
        self.varied, self.generator = varied, generator
        self.length, self.limit = SHORTEST, FIRST_LIMIT
        self.arrived = self.homing_arrives = False
        self.homing_left = HOMING_ROUNDS
        self.own_ends = 0  # of the last beams, those that the network led from the task's starts to an end
        self.walked = 0  # calls of `step` that the last beams' starts took
        self.steps_taken = 0  # beside those of the beams

    @property
    def homing(self) -> bool:
        """Whether the next beams do without the network."""
        return self.distance is not None and self.homing_left > 0

    @property
    def _own_are_enough(self) -> bool:
        """From only a few starts the network would learn the first solutions by heart, and miss any better one."""
        return self.arrived and self.varied

    def graph(self, room: int, width: int, epsilon: float, progress: float) -> BeamGraph:
        """Of beams that hold about `room` states in all."""
        width = min(width, WIDEST)
        n = max(FEWEST_BEAMS, math.ceil(room / width))
        n_near = math.floor(n * (1 - (OWN_IF_ENOUGH if self._own_are_enough else OWN))) if self.near.farthest else 0
        starts = own = live_starts(self.problem, n - n_near, self.generator)
        if n_near:
            near, self.walked = self.near.states(n_near, self.length, self.generator)
            starts = torch.cat([own, near])
            self.steps_taken += n_near * self.walked
        if self.distance and self.homing:
            limit = max(self.limit, round(SLACK * float(self.distance(own).max())) + SPARE)
            run = HomingRun(self.head, starts, width, epsilon, self.generator, limit=limit).towards(self.distance)
            graph = run.graph()
            self.steps_taken += run.steps_taken
        else:
            graph = BeamRun(self.head, starts, width, epsilon, self.generator, limit=self.limit).graph()
        self._adapt(graph.first_end, len(own), progress)
        return graph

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
            self.length = max(SHORTEST, min(self.near.farthest, self.length * GROWTH))
        needed = np.quantile(first_end[ended], 0.9) if ended.any() else min(self.limit, MOST_NEEDED)
        self.limit = round(SLACK * max(needed, np.median(first_end[:n_own]) if self.arrived else 0)) + SPARE

    def state_dict(self) -> State:
        return {name: getattr(self, name) for name in SAVED}

    def load_state_dict(self, saved: State) -> None:
        for name in SAVED:
            setattr(self, name, saved[name])
