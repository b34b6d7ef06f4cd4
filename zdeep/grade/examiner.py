"""The one place where a `Grade` is computed."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from zdeep.grade.doubts import Training, doubts_about
from zdeep.grade.estimate import earned, estimate
from zdeep.grade.grade import Grade
from zdeep.grade.oracle import TabularOracle, find_oracle
from zdeep.grade.settings import GradeSettings
from zdeep.infer.guide import at
from zdeep.infer.sample import play
from zdeep.nets.heads import Head

BRIEF = {"samples": 256, "episodes": 8}


class Examiner:
    """Draws from its own random stream, so looking at a run never changes it."""

    def __init__(self, head: Head, settings: GradeSettings, seed: int) -> None:
        self.head, self.settings, self.seed = head, settings, seed
        self.problem, self.beta = head.problem, head.ensemble.beta
        self.oracle = find_oracle(head, settings.max_states)

    def stream(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed + 1)

    @cached_property
    def starts(self) -> tuple[Tensor, Tensor]:
        """Start states and their probabilities."""
        if isinstance(self.oracle, TabularOracle):
            start = self.oracle.listing.mdp.start
            return self.oracle.listing.states[np.flatnonzero(start)], torch.from_numpy(start[start > 0])
        n = min(256, self.problem.parallel)
        episodes = self.problem.episodes(n, self.stream(), training=False)
        states, counts = episodes.begin(torch.arange(n)).unique(dim=0, return_counts=True)
        episodes.close()
        return states, counts.double() / n

    def glance(self) -> Grade:
        """What can be said without playing."""
        return self._by_oracle(quick=True)

    def progress_report(self) -> Grade:
        """A whole grade from few episodes."""
        return self._graded(self.settings.model_copy(update=BRIEF))

    def grade(self, training: Training | None = None) -> Grade:
        grade = self._graded(self.settings)
        doubts = [grade.estimate.doubt] if grade.estimate and grade.estimate.doubt else []
        if training:
            doubts += doubts_about(self.head, training, known_finite=isinstance(self.oracle, TabularOracle))
        return replace(grade, doubts=tuple(doubts))

    @torch.no_grad()
    def _by_oracle(self, quick: bool) -> Grade:
        states, weights = self.starts
        log_z = float(self.head.log_z(states, at(self.beta, states)).double() @ weights)
        oracle, comparison = self.oracle.grade(self.head, quick) if self.oracle else (None, None)
        return Grade(log_z, oracle, comparison=comparison)

    def _graded(self, settings: GradeSettings) -> Grade:
        """A count of 0 leaves that part out."""
        grade, episodes = self._by_oracle(quick=False), settings.episodes
        samples = settings.samples if self.problem.has_model else min(settings.samples, episodes)  # played one by one
        if episodes:
            grade = replace(grade, greedy_return=self._greedy_return(grade, episodes))
        if samples and self.head.ensemble.gamma == 1:
            grade = replace(grade, estimate=estimate(self.head, samples, self.beta, self.stream()))
        elif samples and episodes and not isinstance(self.oracle, TabularOracle):
            grade = replace(grade, earned=earned(self.head, max(2, episodes // 4), self.beta, self.stream()))
        return grade

    def _greedy_return(self, grade: Grade, episodes: int) -> float:
        exact = self.oracle.greedy_return(grade.comparison) if self.oracle else None
        if exact is not None:
            return exact
        return float(play(self.head, episodes, self.beta, self.stream(), greedy=True).total_reward.mean())
