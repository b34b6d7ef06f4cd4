"""A deterministic `zdeep.Env` with features, whose states are too many to list.

A path's log probability is its return, less log Z where it begins, plus log Z where it was cut short. A network is
trained on each guess at the reward, and weighted episodes of its policy give those log Z and their derivatives.
Shapes: P paths, K anchors, F features.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse
from torch import Tensor

from zdeep.core.errors import DivergenceError, InputError, ZDeepError, ZDeepWarning
from zdeep.core.segments import Bools, Floats, Ints
from zdeep.formats.paths import Path
from zdeep.protocol.listing import distinct
from zdeep.protocol.problem import Problem
from zdeep.protocol.wrappers import Horizon, at_time
from zdeep.rewards.env import Played, by_state, functions_of, measure, outlines, replay
from zdeep.rewards.episodes import Proposal, Sample
from zdeep.rewards.likelihood import Evaluation
from zdeep.rewards.model import Maximum, Model, Options, in_own_units
from zdeep.rewards.newton import Point, check_identified, maximise, typical_sizes
from zdeep.rewards.trust import Step

FIRST_STEPS, MOST_STEPS = 100, 3200  # of training. They double while the weights are uneven
FINAL_STEPS = 400  # at least, near the maximum, where a better network saves many episodes
MOST_ROUNDS = 30
ROUGH, GOOD = 0.05, 0.25  # the effective share of episodes that steers a round, and that finishes the fit
NEAR = 0.15  # the variance that a step adds to the log weights, if it can be taken with no new network
EPISODES, FEWEST = 4096, 16  # in a round, and from each anchor
WANTED_ERROR, ENOUGH_ERROR = 0.1, 0.15  # in standard errors; the second where the first would be dear
DEAR, MOST_PLAYED = 5e6, 3e7  # steps of the last network's episodes
MISSED = 0.01  # the share of observed paths that the network may all but rule out


@dataclass(frozen=True, eq=False)
class _Data:
    played: Played
    timed: Tensor  # [N, D], the states as the network has them
    features: Floats  # [N, F]
    own: Floats  # [P], the return without the features, and the log prior
    totals: Floats  # [P, F]
    anchors: Tensor  # [K, D]
    signs: sparse.csr_array  # [P, K]: 1 where a path begins, and -1 where it was cut short

    def shares(self, n: int) -> Ints:
        """About n episodes, by how many paths need each anchor."""
        need = np.abs(self.signs.sum(0))
        return np.ceil(n * need / need.sum()).clip(min=FEWEST).astype(np.int64)

    def evaluate(self, sample: Sample, coef: Floats, columns: Floats) -> Evaluation:
        """By path. The derivatives are for the features `features @ columns`."""
        moments = sample.moments(coef)
        log_prob = self.own + self.totals @ coef - self.signs @ moments.log_z
        scores, deviation = (self.totals - self.signs @ moments.mean) @ columns, moments.deviation @ columns
        information = (deviation.T * (moments.weight * self.signs.sum(0)[sample.anchor])) @ deviation
        return Evaluation(log_prob, scores, information, np.empty(0))

    def height(self, sample: Sample, coef: Floats) -> float:
        """The mean log probability of a path."""
        return float(self.evaluate(sample, coef, np.empty((len(coef), 0))).log_prob.mean())

    def errors(self, sample: Sample, coef: Floats, columns: Floats, information: Floats) -> tuple[Floats, float]:
        """What sampling adds to each coefficient, as noise and as the bias of a ratio, and to the log-likelihood."""
        moments, need = sample.moments(coef), self.signs.sum(0)[sample.anchor]
        pull = (need * moments.weight)[:, None] * moments.deviation @ columns @ np.linalg.inv(information)
        excess = moments.weight - 1 / np.bincount(sample.anchor)[sample.anchor]
        of_log_z = np.hypot(np.linalg.norm(need * excess), need @ excess**2 / 2)
        return np.hypot(np.linalg.norm(pull, axis=0), moments.weight @ pull), float(of_log_z)


class SampledModel(Model):
    def __init__(self, problem: Problem, features: Any, options: Options, paths: Sequence[Path]) -> None:
        self.problem, self.options, self.functions = problem, options, functions_of(features)
        self.names, self._starts = list(self.functions), outlines(problem, paths)[0]
        self._timed = Horizon(problem, options.horizon) if options.horizon else problem
        self._generator = torch.Generator().manual_seed(options.training.get("seed", 0))
        self._steps = int(options.training.get("steps", FIRST_STEPS))
        self._most_steps = self._steps if "steps" in options.training else MOST_STEPS
        self._fitted: Proposal | None = None

    def _at(self, state: Tensor, time: Any) -> Tensor:
        return at_time(state, torch.as_tensor(time)) if self.options.horizon else state

    @torch.no_grad()
    def _read(self, paths: Sequence[Path]) -> _Data:
        played, problem = replay(self.problem, paths, self.options.horizon), self._timed
        steps, action = played.steps, played.action
        state, features = self._at(played.state, steps.time), measure(self.functions, played.state, action)
        landed, reward = problem.step(state, action, self._generator)
        ended, log_prior = problem.terminal(landed), problem.log_prior(state)
        gain = reward.double() + torch.where(ended, problem.final_reward(landed), 0.0)
        gain += 0.0 if log_prior is None else log_prior[torch.arange(len(action)), action]
        stuck = ~ended & ~problem.legal(landed).any(1)
        steps.refuse(stuck.numpy(), lambda *_: "this choice has probability 0, since it leads to a dead end")
        cut = steps.last & ~ended.numpy()
        ends = torch.cat([state[steps.time == 0], landed[cut]])
        first, anchor = distinct(problem.keys(ends))
        path = np.append(np.arange(len(paths)), steps.path[cut])
        signs = sparse.csr_array((np.where(np.arange(len(path)) < len(paths), 1.0, -1.0), (path, anchor.numpy())))
        totals = np.add.reduceat(features, np.flatnonzero(steps.time == 0))
        own = np.bincount(steps.path, gain.numpy()).astype(np.float64)
        return _Data(played, state, features, own, totals, ends[first], signs)

    def _trained(self, coef: Floats, data: _Data, wanted: float, floor: float) -> tuple[Proposal, Sample]:
        """A network whose episodes are at least as efficient as `wanted`, if training for longer can give one.

        A poor network puts log Z too low. So if even it puts the likelihood below the `floor`, no better one is needed.
        """
        while True:
            proposal = Proposal(self.problem, self.functions, coef, self._starts, self.options, self._steps)
            sample = proposal.draw(data.anchors, data.shares(EPISODES), self._generator)
            if not self._timed.acyclic and sample.cut_off.mean() > 0.5:
                raise DivergenceError("most of the policy's episodes never end, so Z seems infinite; set a horizon")
            efficiency = sample.efficiency(coef)
            hopeless = efficiency > 0 and data.height(sample, coef) <= floor
            if efficiency >= wanted or hopeless or self._steps >= self._most_steps:
                break
            self._steps *= 2
        if not efficiency:
            raise ZDeepError(
                "the fit did not converge: from some path's first or last state, none of the network's episodes "
                f"reached an end; train for longer than steps={self._steps}"
            )
        return proposal, sample

    def fit(self, paths: Sequence[Path], held: Floats, free: Bools) -> Maximum:
        data, names = self._read(paths), self.names_of(free)
        sizes = typical_sizes(data.features[:, free])
        columns = np.eye(len(free))[:, free] / sizes
        scaled, proposal, sample = self._approach(data, held, columns, names)

        def likelihood(point: Floats) -> Evaluation:
            return data.evaluate(sample, held + columns @ point, columns)

        while True:
            scaled, at = best = maximise(likelihood, Point(scaled, likelihood(scaled)), names)
            coef = held + columns @ scaled
            error, log_likelihood_error = data.errors(sample, coef, columns, at.information)
            share = (error / np.sqrt(np.linalg.inv(at.information).diagonal())).max()
            dear = sample.length.sum() * (share / WANTED_ERROR) ** 2 > DEAR
            excess = share / (ENOUGH_ERROR if dear else WANTED_ERROR)
            if excess <= 1 or sample.length.sum() >= MOST_PLAYED:
                break
            more = min(1.2 * excess**2 - 1, 8, 1.01 * MOST_PLAYED / sample.length.sum() - 1) * len(sample.anchor)
            sample = sample.joined(proposal.draw(data.anchors, data.shares(more), self._generator))
        found = in_own_units(best, held, free, sizes, np.arange(len(paths)), len(data.features))
        doubts = self._doubts(data, proposal, sample, coef, at.log_prob)
        return found._replace(sampling_error=error / sizes, log_likelihood_error=log_likelihood_error, doubts=doubts)

    def _approach(
        self, data: _Data, held: Floats, columns: Floats, names: list[str]
    ) -> tuple[Floats, Proposal, Sample]:
        """Newton steps in a trust region, each with a new network, until the maximum is within the weights' reach."""
        step = Step(self._finite_start(data, held, columns), np.zeros(columns.shape[1]))
        radius, near = np.inf, False  # the most spread that a step may add to the log weights
        for count in range(MOST_ROUNDS):
            coef = held + columns @ step.end
            try:
                proposal, sample = self._trained(coef, data, GOOD if near else ROUGH, step.floor)
                height = data.height(sample, coef)
            except DivergenceError:
                if not count:
                    raise
                height = -np.inf
            if height <= step.floor:
                step = replace(step, share=step.share / 2)
                radius = step.spread
                continue
            if height - step.height > 0.75 * step.promise:
                radius *= 2
            at = data.evaluate(sample, coef, columns)
            if not count:
                check_identified(at, names)
            step = Step.towards_maximum(step.end, at, radius)
            if step.variance < NEAR and (near or sample.efficiency(coef) >= GOOD):
                return step.start, proposal, sample
            if near := step.variance < 10 * NEAR:
                self._steps = max(self._steps, min(FINAL_STEPS, self._most_steps))
        raise ZDeepError(
            f"the fit did not converge in {MOST_ROUNDS} rounds of training. A feature may predict the choices "
            f"perfectly; if none does, train for longer than steps={self._steps}"
        )

    def _finite_start(self, data: _Data, held: Floats, columns: Floats) -> Floats:
        """0, or with cycles the least coefficients at which each observed state's actions weigh less than 1 in all."""
        if self._timed.acyclic:
            return np.zeros(columns.shape[1])
        state = data.played.state[:: len(data.played.state) // EPISODES + 1]
        legal = self.problem.legal(state)
        row, action = legal.nonzero().T
        landed, reward = self.problem.step(state[row], action, self._generator)
        features, goes_on = measure(self.functions, state[row], action), ~self.problem.terminal(landed).numpy()
        room = (-legal.sum(1)[row].log() - 0.1 - reward).numpy() - features @ held
        both = np.hstack([features @ columns, -features @ columns])  # a coefficient is one positive part less another
        found = optimize.linprog(np.ones(both.shape[1]), both[goes_on], room[goes_on])
        if not found.success:
            raise DivergenceError(
                "no coefficients were found at which Z is surely finite; set acyclic = True if no episode can return "
                "to a state, add a feature that is 1 at every step, or set a horizon"
            )
        return np.subtract(*np.split(found.x, 2))

    def _doubts(
        self, data: _Data, proposal: Proposal, sample: Sample, coef: Floats, log_prob: Floats
    ) -> tuple[str, ...]:
        """Reasons why the sample may not show its own error."""
        doubts, played = [], data.played
        if (efficiency := sample.efficiency(coef)) < ROUGH:
            doubts.append(f"the effective sample is only {efficiency:.1%} of the episodes")
        if sample.cut_off.mean() > MISSED:
            doubts.append(f"{sample.cut_off.mean():.0%} of the episodes were cut off at max_steps")
        # The observed paths are a sample that owes nothing to the network, so they show the modes that it has missed.
        log_policy = proposal.log_policy(data.timed)[torch.arange(len(played.action)), played.action].numpy()
        log_ratio = log_prob - np.bincount(played.steps.path, log_policy)
        if (missed := np.mean(log_ratio > np.log(len(sample.anchor) / len(data.anchors)))) > MISSED:
            doubts.append(f"the network all but rules out {missed:.0%} of the observed paths")
        return tuple(f"{doubt}; train for longer than steps={self._steps}" for doubt in doubts)

    def _network(self, coef: Floats) -> Proposal:
        """Trained on the fitted reward, when it is first asked for."""
        if self._fitted is None or not np.array_equal(self._fitted.coef, coef):
            steps = max(self._steps, min(2 * FINAL_STEPS, self._most_steps))
            self._fitted = Proposal(self.problem, self.functions, coef, self._starts, self.options, steps)
        return self._fitted

    def _weigh(self, sample: Sample, coef: Floats) -> None:
        if (efficiency := sample.efficiency(coef)) < ROUGH:
            message = f"this estimate is rough: its effective sample is only {efficiency:.1%} of the network's episodes"
            warnings.warn(message, ZDeepWarning, stacklevel=4)

    def log_prob(self, coef: Floats, paths: Sequence[Path]) -> Floats:
        data = self._read(paths)
        counts = np.full(len(data.anchors), max(4 * EPISODES // len(data.anchors), 16 * FEWEST))
        sample = self._network(coef).draw(data.anchors, counts, self._generator)
        self._weigh(sample, coef)
        return data.evaluate(sample, coef, np.empty((len(coef), 0))).log_prob

    def policy(self, coef: Floats, at: Any, time: int) -> Floats:
        if at is None:
            raise InputError("in an environment the policy needs states: policy(observations)")
        return self._network(coef).agent.policy(at, time=time)

    def visits(self, coef: Floats, paths: Sequence[Path]) -> dict[tuple[Any, ...], Floats]:
        first, length, ended = outlines(self.problem, paths)
        anchors, each = self._at(first, 0), max(EPISODES // len(paths), FEWEST)
        rows, anchor = distinct(self._timed.keys(anchors))
        log: list[tuple[Tensor, Tensor, Tensor]] = []
        sample = self._network(coef).draw(anchors[rows], each * np.bincount(anchor), self._generator, log)
        self._weigh(sample, coef)
        weight = sample.moments(coef).weight * np.bincount(anchor)[sample.anchor]
        limit = np.repeat(np.where(ended, np.inf, length)[anchor.argsort(stable=True)], each)
        slots, state, action = (torch.cat(part) for part in zip(*log, strict=True))
        order = slots.argsort(stable=True)
        episode = slots[order].numpy()
        time = np.arange(len(episode)) - np.searchsorted(episode, episode)
        taken = np.eye(self.problem.n_actions)[action[order].numpy()]
        return by_state(state[order], taken * (weight[episode] * (time < limit[episode]))[:, None])
