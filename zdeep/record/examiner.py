"""Every measurement and picture of a network, for a run's summary and for TensorBoard."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from zdeep.core.segments import segment_softmax
from zdeep.infer.curves import Curves, exact_curves, learned_curves
from zdeep.infer.estimate import Estimate, earned, estimate
from zdeep.infer.grade import BeliefOracle, Oracle, TabularOracle
from zdeep.infer.guide import at
from zdeep.infer.sample import play, sample
from zdeep.nets.heads import Head

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CURVE_POINTS, DRAWN_PATHS = 21, 6


class Examiner:
    """Draws from its own random stream, so looking at a run never changes it."""

    def __init__(self, head: Head, oracle: Oracle | None, seed: int) -> None:
        self.head, self.oracle, self.seed = head, oracle, seed
        self.env, self.beta = head.env, head.ensemble.beta
        self.last_estimate: Estimate | None = None

    def _stream(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed + 1)

    @cached_property
    def _starts(self) -> tuple[Tensor, Tensor]:
        """Start states and their probabilities."""
        if isinstance(self.oracle, TabularOracle):
            start = self.oracle.listing.mdp.start
            return self.oracle.listing.states[np.flatnonzero(start)], torch.from_numpy(start[start > 0])
        n = min(256, self.env.parallel)
        episodes = self.env.episodes(n, self._stream(), training=False)
        states, counts = episodes.begin(torch.arange(n)).unique(dim=0, return_counts=True)
        episodes.close()
        return states, counts.double() / n

    @torch.no_grad()
    def by_oracle(self, quick: bool = False) -> dict[str, Any]:
        states, weights = self._starts
        log_z = float(self.head.log_z(states, at(self.beta, states)).double() @ weights)
        return {"log_z": log_z, "oracle": self.oracle and self.oracle.grade(self.head, quick)}

    def by_playing(self, samples: int, episodes: int) -> dict[str, Any]:
        """A count of 0 leaves that part out."""
        mean = self.oracle.greedy_return(self.head) if episodes and isinstance(self.oracle, TabularOracle) else None
        if episodes and mean is None:
            mean = float(play(self.head, episodes, self.beta, self._stream(), greedy=True).total_reward.mean())
        return {"return": mean} | self.by_sampling(samples, episodes)

    def by_sampling(self, samples: int, episodes: int) -> dict[str, Any]:
        found: dict[str, Any] = {"estimate": None, "earned": None}
        if not self.env.has_model:  # such episodes are played one by one
            samples = min(samples, episodes)
        if samples and self.head.ensemble.gamma == 1:
            self.last_estimate = estimate(self.head, samples, self.beta, self._stream())
            found["estimate"] = dataclasses.asdict(self.last_estimate)
        elif samples and episodes and not isinstance(self.oracle, TabularOracle):
            log_z, stderr = earned(self.head, max(2, episodes // 4), self.beta, self._stream())
            found["earned"] = {"log_z": log_z, "stderr": stderr}
        return found

    def figures(self) -> dict[str, "Figure"]:
        from zdeep.record import figures  # a run without a folder need not wait for matplotlib

        drawn = {"log_z": self._main_figure(figures)}
        if self.head.beta_range:
            curves = {"learned": learned_curves(self.head, *self._starts, self._betas)}
            drawn["beta_curves"] = figures.curves_figure(self._betas, self._exact_curves | curves)
        return drawn

    @torch.no_grad()
    def _main_figure(self, figures: Any) -> "Figure":
        head, oracle = self.head, self.oracle
        if isinstance(oracle, BeliefOracle):
            return figures.scatter_figure(
                oracle.exact, head.log_z(oracle.beliefs, at(self.beta, oracle.beliefs)).numpy()
            )
        if not isinstance(oracle, TabularOracle):
            totals = play(head, 256 if self.env.has_model else 16, self.beta, self._stream())
            marks = {"learned log Z": self.by_oracle()["log_z"], "exact log Z": oracle and oracle.log_z}
            label = "log weight of an episode (a right log Z is its mean, and without chance its only value)"
            return figures.histogram_figure((totals.log_weight + totals.tail).numpy(), label, "episodes", marks)
        states, exact = oracle.listing.states[oracle.graded], oracle.solution.log_z[oracle.graded]
        learned = head.log_z(states, at(self.beta, states)).numpy()
        if self.env.plane is None:
            return figures.scatter_figure(exact, learned)
        policy = segment_softmax(oracle.choice_log_z(head), oracle.listing.mdp.state_ptr)[1]
        paths = [path.observations for path in sample(head, DRAWN_PATHS, self.beta, self._stream())]
        return figures.plane_figure(figures.lay_flat(oracle.listing, oracle.graded, policy, paths), exact, learned)

    @property
    def _betas(self) -> np.ndarray:
        assert self.head.beta_range
        return np.linspace(*self.head.beta_range, CURVE_POINTS)

    @cached_property
    def _exact_curves(self) -> dict[str, Curves]:
        curves = exact_curves(self.oracle, self.env, self.head.ensemble, self._betas)
        return {"exact": curves} if curves else {}
