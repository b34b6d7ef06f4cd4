"""The one place where a `Grade` is computed."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch

from zdeep.grade import clock
from zdeep.grade.belief_oracle import BeliefOracle, belief_oracle
from zdeep.grade.doubts import (
    Training,
    advice_for,
    cut_at_limit,
    disagreement,
    doubts_about,
    fault_at,
    lost_weight,
    missed_goal,
)
from zdeep.grade.earned import half_width
from zdeep.grade.estimate import Estimate, estimate
from zdeep.grade.eubo import Eubo, objection
from zdeep.grade.grade import Grade
from zdeep.grade.limits import Limits, limits_for
from zdeep.grade.oracle import Comparison, Oracle, OracleGrade, TabularOracle, closed_form
from zdeep.grade.pomdp import Returns, returns_of
from zdeep.grade.readings import Gauge
from zdeep.grade.redraws import is_simulated
from zdeep.grade.settings import GradeSettings
from zdeep.grade.simulation import greedy_return as simulated_return
from zdeep.grade.starts import DRAWN, learned_at, sampling_error, starts_of
from zdeep.grade.tolerance import NO_ZERO, Zero, is_absolute, tolerance_for, zero_of
from zdeep.grade.verdict import Evidence, judge
from zdeep.grade.visited import Survey, by_oracle
from zdeep.grade.visits import visits_of
from zdeep.infer.guide import Merging
from zdeep.infer.sample import play
from zdeep.infer.simulate import played_steps
from zdeep.nets.heads import Head
from zdeep.pomdp.beliefs import BeliefProblem
from zdeep.pomdp.listed_beliefs import ListedBeliefs, plans_with_beliefs
from zdeep.protocol.listing import TooManyStatesError, list_states
from zdeep.protocol.problem import Starts
from zdeep.protocol.reach import surely_more_states_than

BRIEF_SAMPLES, BRIEF_EPISODES = 256, 8
NOTABLE_SHARE, ROUNDING_SHARE = 0.05, 0.005
ORACLE_EPISODES, SAMPLES_AN_EPISODE = 256, 8  # whose states are drawn, with an oracle and without
LONG_STEPS = 2**18  # of all those episodes, without an oracle
OVERRUN = 2  # times their planned time, before readings that could settle the verdict are given up
ONLY_THE_START = "only the start was checked, and not the states that the policy visits"


class Examiner:
    """Draws from its own random stream, so looking at a run never changes it."""

    def __init__(self, head: Head, settings: GradeSettings, seed: int, eubo: Eubo | None = None) -> None:
        self.head, self.guide, self.settings, self.seed = head, Merging(head), settings, seed
        self.problem, self.beta = head.problem, head.ensemble.beta
        self.oracle = find_oracle(head, settings.max_states)
        self.eubo = eubo

    def stream(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed + 1)

    @cached_property
    def starts(self) -> Starts:
        return starts_of(self.guide, self.stream())

    @cached_property
    def _zero(self) -> Zero:
        ensemble = self.head.ensemble
        return NO_ZERO if is_absolute(ensemble, self.problem.deterministic) else zero_of(self.problem, ensemble)

    @cached_property
    def _has_goal(self) -> bool:
        """Whether the states are listed, and some are terminal."""
        listed = (one for one in (self.problem, self.oracle) if isinstance(one, ListedBeliefs | TabularOracle))
        return any(one.listing.mdp.terminal.any() for one in listed)

    def start_log_z(self) -> float:
        """The network's."""
        return float(learned_at(self.guide, self.starts.states, self.beta) @ self.starts.prob)

    def glance(self, earlier: Estimate | None = None) -> Grade:
        """What can be said without playing. An earlier interval still holds, since the true log Z does not move."""
        return self._graded(samples=0, episodes=0, quick=True, earlier=earlier)

    def progress_report(self) -> Grade:
        """The start's grade from few episodes. It draws none beside an oracle, nor for a simulator's dear bounds."""
        spared = isinstance(self.oracle, TabularOracle) or is_simulated(self.guide)
        samples = 0 if spared else min(BRIEF_SAMPLES, self.settings.samples)
        return self._graded(samples, min(BRIEF_EPISODES, self.settings.episodes))

    def grade(self, training: Training | None = None) -> Grade:
        """The whole grade. After `training` its time is limited; otherwise it repeats exactly under a seed."""
        return self._graded(self.settings.samples, self.settings.episodes, whole=True, training=training)

    def _graded(
        self,
        samples: int,
        episodes: int,
        quick: bool = False,
        whole: bool = False,
        training: Training | None = None,
        earlier: Estimate | None = None,
    ) -> Grade:
        """A count of 0 leaves that part out."""
        lost = training is not None and not training.episodes_ended and self.head.ensemble.gamma == 1
        limits = limits_for(training.seconds if training else None, samples, lost)
        log_z = self.start_log_z()
        with clock.part("the exact answer"):
            oracle, comparison = self.oracle.grade(self.guide, quick) if self.oracle else (None, None)
        greedy_return, returns, found = None, None, None
        doubts = self._doubts_of_training(training)
        with suppress(clock.OutOfTimeError), clock.part("the greedy return", limits.greedy_return):
            greedy_return, cut, returns = self._greedy_return(comparison, episodes) if episodes else (None, 0.0, None)
            doubts += self._doubts_of_return(cut, returns)
        with suppress(clock.OutOfTimeError), clock.part("log Z at the start", limits.start):
            found = self._estimate(samples, episodes, training.seconds if training else 0.0)
        if found:  # an oracle settles log Z, but not how well the policy samples
            doubts = (() if oracle else found.doubts) + found.policy_doubts + doubts

        evidence = self._by_oracle(oracle) if oracle else self._by_sampling(found or earlier, training)
        if samples and not found and not oracle:
            evidence = Evidence(gaps=(f"the estimate took over {limits.start:.0f} s; zdeep.evaluate has no limit",))
        if oracle and found and not isinstance(self.oracle, BeliefOracle):
            evidence, disputes = _compared(evidence, oracle, found)
            doubts += disputes
        zero = self._zero if whole or not self.problem.truncates else NO_ZERO  # Gymnasium's episodes are dear
        if zero.endless and (self._has_goal or (training and training.episodes_ended)):
            zero = NO_ZERO
        least, ensemble = self.settings.tolerance, self.head.ensemble
        tolerance = tolerance_for(least, ensemble, self.problem.deterministic, log_z, evidence, zero)
        if whole:
            evidence, faults = self._with_visits(evidence, found, log_z, tolerance, limits)
            doubts += faults
        if self.eubo and evidence.sampled:
            objections = evidence.objections + objection(self.eubo, evidence.high, tolerance)
            evidence = replace(evidence, objections=objections)
        if evidence.visited is None and evidence.rmse is None and not isinstance(self.problem, ListedBeliefs):
            evidence = replace(evidence, objections=(*evidence.objections, ONLY_THE_START))
        verdict = judge(log_z, evidence, tolerance, advice_for(self.head, training))
        # An `off` verdict is also a warning, and a continuing task must get none for its lack of endings.
        if verdict.word == "unchecked" and not isinstance(self.oracle, TabularOracle):
            verdict = replace(verdict, reasons=verdict.reasons + missed_goal(self.head, training))
        greedy, visited = None, evidence.visited
        if episodes and found and found.earned and is_simulated(self.guide):
            with suppress(clock.OutOfTimeError), clock.part("the greedy return", limits.greedy_return):
                entropy = found.earned.entropy
                greedy = simulated_return(self.guide, self.starts, samples, self.stream(), evidence.high, entropy)
        return Grade(log_z, verdict, oracle, comparison, greedy_return, found, doubts, returns, visited, greedy)

    def _with_visits(
        self, evidence: Evidence, found: Estimate | None, log_z: float, tolerance: float, limits: Limits
    ) -> tuple[Evidence, tuple[str, ...]]:
        """Adds the error over the visited states, or voids the evidence and warns if the environment fails there."""
        oracle, samples, generator, began = self.oracle, self.settings.samples, self.stream(), clock.now()
        listed = isinstance(oracle, TabularOracle)
        if isinstance(self.problem, ListedBeliefs) or isinstance(oracle, BeliefOracle):
            return evidence, ()
        if not math.isfinite(evidence.high - evidence.low) or not (listed or samples):
            return evidence, ()
        already_off = max(evidence.low - log_z, log_z - evidence.high) > tolerance
        seconds = limits.visited_wanted if already_off else limits.visited
        episodes = min(samples // SAMPLES_AN_EPISODE, LONG_STEPS // self.problem.max_steps)
        with (
            suppress(clock.OutOfTimeError),
            clock.part("the visited states", seconds * (1 if already_off else OVERRUN)),
        ):
            visits = visits_of(self.guide, self.beta, ORACLE_EPISODES if listed else episodes, generator)
            if fault := fault_at(self.problem, visits.states):
                return Evidence(gaps=(fault,)), (fault,)
            # Walks out of the goal, and rare starts, may meet states that are not listed.
            if isinstance(oracle, TabularOracle) and oracle.listing.holds(visits.states).all():
                visited = by_oracle(self.guide, oracle, visits.states, self.starts, tolerance)
            else:
                earned = found.earned if found and is_simulated(self.guide) else None
                gap = max(0.0, evidence.high - earned.log_z) if earned else None
                gauge = Gauge(self.guide, self.beta, visits.length, generator, gap)
                survey = Survey(gauge, visits, self.starts, tolerance, samples)
                visited = survey.run(began + limits.visited_wanted, began + seconds)
            evidence = replace(evidence, visited=visited)
        return evidence, ()

    def _doubts_of_training(self, training: Training | None) -> tuple[str, ...]:
        if training is None:
            return ()
        doubts = tuple(doubts_about(self.head, training, isinstance(self.oracle, TabularOracle)))
        return doubts + (missed_goal(self.head, training) if self._has_goal else ())

    def _doubts_of_return(self, cut: float, returns: Returns | None) -> tuple[str, ...]:
        if cut > ROUNDING_SHARE and returns:
            steps = played_steps(self.problem, self.head.ensemble.gamma)
            return (f"{cut:.0%} of the greedy episodes were cut at {steps:,} steps, so the return covers only those",)
        if cut > ROUNDING_SHARE and self.problem.imposed_limit:
            return (cut_at_limit(cut, self.problem.max_steps),)
        return ()

    def _greedy_return(self, comparison: Comparison | None, episodes: int) -> tuple[float, float, Returns | None]:
        """And the share of the episodes that were cut at the step limit, and what stands beside a POMDP's return."""
        if plans_with_beliefs(self.problem):
            returns, cut = returns_of(self.guide, episodes, self.beta, self.stream())
            return returns.greedy, cut, returns
        if self.oracle and (exact := self.oracle.greedy_return(comparison)):
            return *exact, None
        if self.problem.deterministic and len(self.starts.prob) == 1:  # they would all be the same
            episodes = 1
        totals = play(self.guide, episodes, self.beta, self.stream(), greedy=True, watch=clock.tick)
        return float(totals.total_reward.mean()), float(totals.at_limit.double().mean()), None

    def _estimate(self, samples: int, episodes: int, seconds: float) -> Estimate | None:
        if not self.problem.has_model and self.problem.truncates:  # Gymnasium's episodes are played one by one
            samples = min(samples, episodes if self.head.ensemble.gamma == 1 else math.ceil(episodes / 4))
        if self.oracle:  # nothing is left for wider beams to settle
            seconds = 0.0
        return estimate(self.guide, max(2, samples), self.beta, self.stream(), seconds) if samples else None

    def _by_oracle(self, oracle: OracleGrade) -> Evidence:
        """Exact, but for the shares of random starts if those come from a sample."""
        margin = 0.0
        if isinstance(self.oracle, TabularOracle) and math.isfinite(self.starts.draws):
            log_z = torch.from_numpy(self.oracle.solution.log_z)[self.oracle.listing.index(self.starts.states)]
            margin = half_width(sampling_error(self.starts, log_z), int(self.starts.draws))
        return Evidence(oracle.log_z - margin, oracle.log_z + margin, oracle.rmse, shared=margin)

    def _by_sampling(self, found: Estimate | None, training: Training | None) -> Evidence:
        if found is None:
            return Evidence(gaps=("there is no oracle, and nothing was sampled; zdeep.evaluate grades a saved run",))
        if lost_weight(self.problem):
            return Evidence(gaps=("beliefs were cut down to belief.support, which changes Z; raise it",))
        low = -math.inf if found.lower_bound is None else found.lower_bound
        high = math.inf if found.upper_bound is None else found.upper_bound
        evidence = Evidence(low, high, sampled=not found.exact, gaps=found.doubts)
        if found.stderr is not None and math.isfinite(found.stderr):
            of_starts = sampling_error(self.starts, learned_at(self.guide, self.starts.states, self.beta))
            paired = math.sqrt(max(0.0, found.stderr**2 - of_starts**2))
            evidence = replace(evidence, shared=half_width(found.stderr - paired, DRAWN))
        if isinstance(self.problem, ListedBeliefs):
            gap = "the upper end comes from a short search and is often loose, so more training may not close the gap"
            evidence = replace(evidence, sampled=False, gaps=(*evidence.gaps, gap))
        if not (self.problem.has_model or is_simulated(self.guide)):
            gap = "without a model nothing bounds it from above; give the environment outcomes(state), or a table P"
            evidence = replace(evidence, gaps=(*evidence.gaps, gap))
        if found.earned and found.earned.network_share > NOTABLE_SHARE:
            gap = f"{found.earned.network_share:.0%} of log Z lies past the step limit, on the network's word alone"
            evidence = replace(evidence, gaps=(*evidence.gaps, gap))
        if training and training.risks_dead_ends(self.head):
            gap = "a small risk of a dead end would make it -inf, and samples cannot rule that out"
            evidence = replace(evidence, low=-math.inf, gaps=(*evidence.gaps, gap))
        return evidence


def _compared(evidence: Evidence, oracle: OracleGrade, found: Estimate) -> tuple[Evidence, tuple[str, ...]]:
    """The oracle's evidence in the light of the estimate, and what to warn of."""
    if not (dispute := disagreement(oracle.log_z, found)):
        return evidence, ()
    text, refuted = dispute
    return (Evidence(gaps=(text,)), (text,)) if refuted else (replace(evidence, objections=(text,)), ())


def find_oracle(head: Head, max_states: int) -> Oracle | None:
    """The best exact answer to be had. Raises `DivergenceError` if the oracle finds that Z is infinite."""
    problem, ensemble = head.problem, head.ensemble
    if isinstance(problem, BeliefProblem):
        return belief_oracle(problem, ensemble, max_states)
    listable = problem.has_model and problem.discrete and max_states > 0
    if listable and (problem.n_states or not surely_more_states_than(max_states, problem)):
        try:
            listing = list_states(problem, max_states)
            for beta in head.beta_range or ():  # log Z is convex in beta, so it is finite between finite ends
                TabularOracle(listing, replace(ensemble, beta=beta))
            return TabularOracle(listing, ensemble)
        except TooManyStatesError:
            pass
    log_z = closed_form(problem, ensemble)
    return None if log_z is None else Oracle(log_z)
