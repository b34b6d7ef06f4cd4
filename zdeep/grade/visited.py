"""The network's error over the states that its policy visits: by the oracle, or from readings at a sample of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.grade import clock
from zdeep.grade.earned import half_width
from zdeep.grade.oracle import TabularOracle
from zdeep.grade.readings import REPEATS, Gauge, Readings
from zdeep.grade.starts import learned_at
from zdeep.grade.verdict import Visited
from zdeep.grade.visits import Visits
from zdeep.infer.guide import Guide
from zdeep.infer.sample import play
from zdeep.protocol.problem import Starts

FEWEST_STATES, SAMPLES_A_STATE = 16, 32  # `grade.samples` over the latter is how many states are read at first
FIRST_WIDTH = 4
LONG = 256  # steps, over which a narrow beam's resampling adds more noise than it removes
SCREENED = 1024  # states that get one episode each
THOROUGH = 256  # states, among which an error at 1% of them is likely to show
MOST_ROUNDS = 4
MARGIN = 0.8  # of the time that is left, which a round is sized to take
MOST_STEPS = 2**12  # of all beams' states in a round, for each of `grade.samples`
UNREAD = 0.1  # the share of the states from which nothing may be seen to end, as at a dead end


def by_oracle(guide: Guide, oracle: TabularOracle, states: Tensor, starts: Starts, tolerance: float) -> Visited | None:
    """States whose Z is 0 are left out, as in the oracle's own RMSE. None if that leaves none."""

    def errors(some: Tensor) -> Tensor:
        exact = torch.from_numpy(oracle.solution.log_z)[oracle.listing.index(some)]
        return learned_at(guide, some, guide.ensemble.beta) - exact

    error = errors(states)
    error = error[error.isfinite()]
    if not len(error):
        return None
    rmse = float(error.square().mean().sqrt())
    share = float(starts.prob @ (errors(starts.states).abs() <= tolerance).double()) if len(starts.prob) > 1 else None
    return Visited(rmse, rmse, rmse, len(error), share)


class _Method(NamedTuple):
    read: Callable[[Tensor, int], Readings]
    width: int  # in the first round


class _Round(NamedTuple):
    visited: Visited
    noise: float  # nats, by which a typical reading is uncertain
    seconds: float


@dataclass(frozen=True)
class Survey:
    """Reads log Z at more states, and more precisely, until it is clear on which side of `tolerance` the error lies."""

    gauge: Gauge
    visits: Visits
    starts: Starts
    tolerance: float
    samples: int

    @torch.no_grad()
    def run(self, until: float, at_most: float) -> Visited | None:
        """The first round is sized to end by the time `at_most`, and later ones by `until`. None if none ended."""
        last = None
        with suppress(clock.OutOfTimeError):
            n, (chance, suspect), effort = self._first_size(at_most), self._chances(), 1
            method, *others = self._methods()
            last = self._round(method, effort, n, chance)
            for other in others:
                if self._is_noisy(last) and not self._settles(last.visited) and clock.now() + last.seconds < at_most:
                    tried = self._round(other, effort, n, chance)
                    method, last = (other, tried) if tried.noise < last.noise else (method, last)
            for _ in range(MOST_ROUNDS - 1):
                settled = self._settles(last.visited)
                if settled and not (suspect and n < THOROUGH and last.visited.low <= self.tolerance):
                    break
                n, effort = (n, 4 * effort) if self._is_noisy(last) and not settled else (4 * n, effort)
                steps = n * REPEATS * FIRST_WIDTH * effort * self.visits.length
                affordable = clock.now() + 3 * last.seconds < until and steps <= MOST_STEPS * self.samples
                if not affordable or n > len(chance):
                    break
                last = self._round(method, effort, n, chance)
        return last.visited if last else None

    def _is_noisy(self, last: _Round) -> bool:
        """Whether better readings would help more than more of them."""
        return last.noise > self.tolerance / 2 or last.visited.high is None

    def _settles(self, visited: Visited) -> bool:
        return visited.low > self.tolerance or (visited.high is not None and visited.high <= self.tolerance)

    def _methods(self) -> list[_Method]:
        """The more promising first."""
        gauge, beams = self.gauge, _Method(self.gauge.by_beams, FIRST_WIDTH)
        if not (gauge.linear and gauge.guide.problem.deterministic):
            return [beams]
        if self.visits.length > LONG:
            return [_Method(gauge.by_episodes, 1), beams]
        return [beams, _Method(gauge.by_episodes, FIRST_WIDTH)]

    def _first_size(self, at_most: float) -> int:
        """As many states as `samples` asks for, or as long episodes leave time for."""
        visits, wanted = self.visits, self.samples / SAMPLES_A_STATE
        if visits.length > LONG and math.isfinite(at_most):
            # A further episode is cheap beside the first, and one from a visited state is half as long.
            spare = MARGIN * (at_most - clock.now()) - visits.seconds
            episodes = 2 * (visits.episodes + spare / visits.length / self._seconds_a_row())
            wanted = min(wanted, episodes / REPEATS)
        return int(max(FEWEST_STATES, wanted))

    def _seconds_a_row(self) -> float:
        """Of one step of the policy, in a large batch."""
        gauge, states, times = self.gauge, self.visits.states[:: max(1, len(self.visits.states) // 512)], []
        for _ in range(3):
            began = clock.now()
            play(gauge.guide, len(states), gauge.beta, torch.Generator(), starts=states, limit=1)
            times.append(clock.now() - began)
        return min(times) / len(states)

    def _chances(self) -> tuple[Tensor, bool]:
        """Of each visited state to be read. Half goes by how far one episode's weight is from the network's word.

        That finds a large error at a few states, which a small uniform sample would miss. But where the policy often
        strays, the weights are far off at sound states too. The second result says so: then more must be read.
        """
        states, gauge = self.visits.states, self.gauge
        chance = torch.ones(len(states), dtype=torch.float64)
        if self.visits.length > LONG:
            return chance / len(states), False
        n = min(SCREENED, len(states), max(FEWEST_STATES, self.samples // 2))
        rows = _systematic(chance / len(states), n, gauge.generator)
        gap = learned_at(gauge.guide, states[rows], gauge.beta) - gauge.log_weights(states[rows])
        suspicion = gap.nan_to_num(0.0, 0.0, 0.0).square() + (self.tolerance / 10) ** 2
        chance = torch.zeros_like(chance).index_add_(0, rows, (1 / n + suspicion / suspicion.sum()) / 2)
        return chance, bool(suspicion.mean().sqrt() > 2 * self.tolerance)

    def _round(self, method: _Method, effort: int, n: int, chance: Tensor) -> _Round:
        began, gauge, starts = clock.now(), self.gauge, self.starts
        rows = _systematic(chance, n, gauge.generator)
        states = self.visits.states[rows]
        if len(starts.prob) > 1:
            states = torch.cat([states, starts.states[_systematic(starts.prob, n // 2, gauge.generator)]])
        readings, learned = method.read(states, effort * method.width), learned_at(gauge.guide, states, gauge.beta)
        visited = summed_up(readings.only(slice(n)), learned[:n], 1 / chance[rows])
        if len(states) > n:
            close = (learned[n:] - readings.log_z[n:]).abs() <= self.tolerance
            visited = replace(visited, starts_close=float(close.double().mean()))
        doubt = (readings.upper - readings.lower + readings.lower_error)[:n].nan_to_num(0.0, posinf=math.inf)
        return _Round(visited, float(doubt.sort().values[3 * n // 4]), clock.now() - began)


def summed_up(readings: Readings, learned: Tensor, weight: Tensor) -> Visited:
    """The weighted RMSE of `learned`, with a 95% interval.

    The lower end takes each error at its least and takes off the readings' noise, so that noise cannot make a good
    network look bad. The upper end takes each at its most and leaves the noise in.
    """
    read = readings.log_z.isfinite()
    unread = weight[~read & (readings.upper > -math.inf)].sum() / weight.sum()
    if (n := int(read.sum())) < 2:
        return Visited(None, 0.0, None, n)
    (log_z, lower, lower_error, upper, upper_error), f = readings.only(read), learned[read]
    share = weight[read] / weight[read].sum()

    def interval(squares: Tensor) -> tuple[float, float]:
        mean = float(share @ squares)
        margin = half_width(float((share * (squares - mean)).norm()) * math.sqrt(n / (n - 1)), n)
        return mean - margin, mean + margin

    too_low, too_high = (lower - f).clamp(min=0), (f - upper).clamp(min=0)
    least = too_low**2 + too_high**2 - torch.where(too_high > 0, upper_error, lower_error) ** 2
    # One huge error widens the interval down to 0, but the mean of the squares is at least that of capped ones.
    low = math.sqrt(max(0.0, interval(least)[0], interval(least.clamp(max=least.quantile(0.9)))[0]))
    high = math.sqrt(interval(torch.maximum(f - lower, upper - f) ** 2)[1])
    rmse = max(low, math.sqrt(max(0.0, float(share @ ((f - log_z) ** 2 - lower_error**2)))))
    return Visited(rmse, low, high if math.isfinite(high) and unread <= UNREAD else None, n)


def _systematic(chance: Tensor, n: int, generator: Generator) -> Tensor:
    """n rows at even steps through their chances, so that every stretch of the rows gets its share."""
    marks = (torch.arange(n) + torch.rand((), generator=generator, dtype=torch.float64)) / n
    return torch.searchsorted(chance.cumsum(0), marks * chance.sum(), right=True).clamp(max=len(chance) - 1)
