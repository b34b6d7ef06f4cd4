"""Problems that end after a fixed number of steps, by backward induction."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np

from zdeep.core.ensemble import Ensemble
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Floats, expand, segment_softmax, segment_sum
from zdeep.exact.linear import EPS, largest
from zdeep.exact.solution import Solution, mean_landing, spread_of_returns, surprise
from zdeep.exact.structure import as_variational
from zdeep.exact.system import gains, mean_reward


def _stages(
    mdp: TabularMDP, ensemble: Ensemble, steps: int, log_z: Floats | None = None
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Step back from `log_z`, or from the horizon. Yields log Z after a step, its policy [C], and log Z before it."""
    gain, final = gains(mdp, ensemble)
    after = final if log_z is None else log_z
    for _ in range(steps):
        before, policy = segment_softmax(gain + ensemble.gamma * mean_landing(mdp, after), mdp.state_ptr)
        before = np.where(mdp.terminal, final, before)
        yield after, policy, before
        after = before


def count_visits(mdp: TabularMDP, start: Floats, policies: Iterable[Floats], gamma: float) -> Floats:
    """Discounted visits from `start`, following one policy [C] after another. The last state counts too."""
    here, visits = start, start.copy()
    for policy in policies:
        flow = expand(expand(here, mdp.state_ptr) * policy, mdp.choice_ptr) * mdp.prob
        here = np.bincount(mdp.next_state, gamma * flow, mdp.n_states).astype(np.float64)
        visits += here
    return visits


@dataclass(frozen=True, eq=False, repr=False)
class HorizonSolution(Solution):
    """The solution at time 0. Later times are recomputed when needed, so memory does not grow with the horizon."""

    _next_log_z: Floats
    _steps: int

    @classmethod
    def compute(cls, mdp: TabularMDP, ensemble: Ensemble, tick: Callable[[], object]) -> "HorizonSolution":
        steps, error = int(ensemble.horizon or 0), 0.0
        for stage in _stages(as_variational(mdp, ensemble.backup), ensemble, steps):
            after, _, log_z = stage
            error = ensemble.gamma * error + 4 * EPS * (1 + largest(log_z[log_z > -np.inf]))
            tick()
        return cls(mdp, ensemble, log_z, 0.0, error, "horizon", after, steps)

    @property
    def _log_z_after(self) -> Floats:
        return self._next_log_z

    @cached_property
    def _moments(self) -> dict[str, Floats]:
        mdp, gamma = self._problem, self.ensemble.gamma
        final, reward = np.where(mdp.terminal, mdp.final_reward, 0.0), mean_reward(mdp)
        sums = {"value": final} | dict.fromkeys(("variance", "length", "entropy"), np.zeros(mdp.n_states))
        for _, policy, _ in _stages(mdp, self.ensemble, self._steps):
            spread = spread_of_returns(mdp, policy, sums["value"], gamma)
            for name, step in zip(sums, (reward, spread, np.ones(len(policy)), surprise(mdp, policy)), strict=True):
                sums[name] = segment_sum(policy * (step + gamma * mean_landing(mdp, sums[name])), mdp.state_ptr)
            sums["value"] += final
        return {name: np.where(self.log_z > -np.inf, total, np.nan) for name, total in sums.items()}

    def _moment(self, name: str) -> Floats:
        return self._moments[name]

    def _policies(self) -> Iterator[Floats]:
        """The policies in order of time. They are found in reverse, so replay stretches from a few saved stages."""
        stride = isqrt(self._steps)
        stages = enumerate(_stages(self._problem, self.ensemble, self._steps))
        for done, log_z in reversed([(done, stage[0]) for done, stage in stages if done % stride == 0]):
            replay = _stages(self._problem, self.ensemble, min(stride, self._steps - done), log_z)
            yield from reversed([policy for _, policy, _ in replay])

    def _visits(self) -> Floats:
        start = np.where(self.log_z > -np.inf, self.mdp.start, 0.0)
        return count_visits(self._problem, start, self._policies(), self.ensemble.gamma)
