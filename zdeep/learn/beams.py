"""A source of weighted states: stochastic beams that run from the start to the end of a deterministic problem.

In each step a beam tries some actions of its states, merges the equal landing states, and keeps each with a chance p,
dividing its weight by p (Fearnhead & Clifford, 2003). So the weights w of the states that it holds at any depth satisfy
sum w Z(s) = the weight of all that it finishes later, in expectation and whatever the network says.
Shapes: N states that were held, E steps that were tried from them, A actions.
"""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import chances, distinct_in_beams, keep_at_random, logsumexp_by
from zdeep.learn.backups import MOST_TRIED
from zdeep.learn.steps import take_steps
from zdeep.nets.general import GeneralHead
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit

UNIFORM_TRIES = 0.25  # beside the policy's chances, where not all actions are tried
STEEP = 2.0  # nats of the network's unit, above which a step's reward says much about which actions to try
MOST_SCREENED = 64  # actions whose rewards are then looked at, which costs no evaluation
NEGLIGIBLE = 6.0  # nats below what a beam has finished, at which it stops going round loops


@dataclass(frozen=True)
class Held:
    """States in order of depth, and then of beam."""

    state: Tensor
    beam: np.ndarray
    weight: np.ndarray  # a log, like the rest
    log_z: np.ndarray  # the guide's
    log_policy: np.ndarray  # [N, A], the guide's
    legal: np.ndarray  # [N, A]

    def only(self, rows: np.ndarray) -> "Held":
        arrays = (getattr(self, field.name)[rows] for field in fields(self)[1:])
        return Held(self.state.index_select(0, torch.from_numpy(rows)), *arrays)


@dataclass(frozen=True)
class Tried:
    """Steps in order of their state."""

    parent: np.ndarray
    action: np.ndarray
    log_chance: np.ndarray  # of being tried
    gain: np.ndarray  # beta r + mu + log prior
    log_z: np.ndarray  # where it landed: the guide's, or exact if the episode cannot go on
    live: np.ndarray  # the episode can go on
    final: np.ndarray  # `log_z` counts as finished: the episode ended, or the beam stopped there
    child: np.ndarray  # the row of the state where it landed, or -1 if that was not kept
    kept: np.ndarray  # the chance that it was


@dataclass(frozen=True)
class BeamGraph:
    held: Held
    tried: Tried
    first_at_depth: np.ndarray  # [depths + 1], rows of `held`
    start_of: np.ndarray  # [beams], equal for beams that have the same start
    log_z: np.ndarray  # [beams], the weight of the episodes that each one finished
    episodes_ended: int
    steps_taken: int
    largest_step: float  # of |beta r + mu|, with the final reward

    @property
    def depth(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.first_at_depth) - 1), np.diff(self.first_at_depth))


class BeamRun:
    """Beams of `width` states side by side, one from each of `starts`.

    A share `epsilon` of a beam's room goes by weight alone, or it could only confirm the network's mistakes. As much
    again goes by a flattened flow, which reaches states that are underrated by many nats.
    """

    def __init__(
        self, guide: GeneralHead, starts: Tensor, width: int, epsilon: float, generator: torch.Generator
    ) -> None:
        self.guide, self.problem, self.generator = guide, guide.problem, generator
        heated = min(epsilon, 1 - epsilon)
        self.shares = (1 - epsilon - heated, heated, epsilon)
        self.rng = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        self.starts = starts[is_live(self.problem, starts)]
        self.room = np.full(len(self.starts), width)
        self.finished = np.full(len(self.starts), -math.inf)
        self.temperature = 2 * float(guide.error_scale)
        self.screens, self.screened = float(guide.unit) > STEEP, 0

    def graph(self) -> BeamGraph:
        n = len(self.starts)
        now = self._evaluated(self.starts, self.problem.legal(self.starts), np.arange(n), np.zeros(n))
        layers: list[Held] = []
        steps: list[Tried] = []
        first = [0]
        while len(now.beam) and len(layers) < episode_limit(self.problem):
            layers.append(now)
            first.append(first[-1] + len(now.beam))
            tried, now = self._advance(now)
            child = np.where(
                (tried.child >= 0) & (len(layers) < episode_limit(self.problem)), tried.child + first[-1], -1
            )
            steps.append(replace(tried, parent=tried.parent + first[-2], child=child))
        arrays = (np.concatenate([getattr(layer, field.name) for layer in layers]) for field in fields(Held)[1:])
        held = Held(torch.cat([layer.state for layer in layers]), *arrays)
        tried = Tried(*(np.concatenate([getattr(step, field.name) for step in steps]) for field in fields(Tried)))
        ends = tried.final & ~tried.live
        sizes = np.abs(tried.gain[tried.live | ends]).max(initial=0) + np.abs(tried.log_z[ends]).max(initial=0)
        start_of = np.unique(self.problem.keys(self.starts).numpy(), return_inverse=True)[1]
        taken = len(tried.parent) + self.screened
        return BeamGraph(held, tried, np.array(first), start_of, self.finished, int(ends.sum()), taken, float(sizes))

    def _evaluated(self, state: Tensor, legal: Tensor, beam: np.ndarray, weight: np.ndarray) -> Held:
        log_z, log_policy = self.guide.evaluate(state, torch.full((len(state),), self.guide.ensemble.beta), legal)
        return Held(state, beam, weight, log_z.numpy(), log_policy.numpy(), legal.numpy())

    def _advance(self, now: Held) -> tuple[Tried, Held]:
        """The steps from these states, and the states that are kept. Rows count from 0 in both."""
        parent, action, log_chance = self._actions_to_try(now)
        steps = take_steps(self.problem, self.guide.ensemble, now.state, parent, action, self.generator)
        beam, before = now.beam[parent], now.weight[parent] - log_chance
        log_z = np.where(steps.ended, steps.final, -math.inf)
        if steps.ended.any():
            ending = logsumexp_by(before + steps.gain + log_z, beam, len(self.room))
            self.finished = np.logaddexp(self.finished, ending)
        child, kept = np.full(len(parent), -1), np.zeros(len(parent))
        tried = Tried(parent, action, log_chance, steps.gain, log_z, steps.live, steps.ended.copy(), child, kept)
        live = np.flatnonzero(steps.live)
        if not len(live):
            return tried, now.only(live)
        first, landing = distinct_in_beams(self.problem.keys(steps.landed).numpy()[live], beam[live])
        rows = torch.from_numpy(live[first])
        weight = logsumexp_by((before + steps.gain)[live], landing, len(first))
        met = self._evaluated(
            steps.landed.index_select(0, rows), steps.legal.index_select(0, rows), beam[live[first]], weight
        )
        # Each of the network's two guesses at the flow has its own errors, and early on only the policy knows a mode.
        own_guess = (before + now.log_z[parent] + now.log_policy[parent, action])[live]
        flow = (met.weight + met.log_z + logsumexp_by(own_guess, landing, len(first))) / 2
        chance = self._chances(met, flow)
        if not self.problem.acyclic:
            spent = (logsumexp_by(flow, met.beam, len(self.room)) < self.finished - NEGLIGIBLE)[met.beam]
            chance[spent], tried.final[live] = 0.0, spent[landing]
        keep = np.flatnonzero(chance)
        row = np.full(len(first), -1)
        row[keep] = np.arange(len(keep))
        log_z[live], child[live], kept[live] = met.log_z[landing], row[landing], chance[landing]
        following = met.only(keep)
        following.weight[:] -= np.log(chance[keep])
        return tried, following

    def _actions_to_try(self, now: Held) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, actions, and the log of the chance that each was chosen."""
        parent, action = now.legal.nonzero()
        if self.problem.n_actions <= MOST_TRIED:
            return parent, action, np.zeros(len(parent))
        score = np.exp(now.log_policy[parent, action]) + UNIFORM_TRIES / now.legal.sum(1)[parent]
        log_chance = np.zeros(len(parent))
        if self.screens:
            rows, log_chance = self._some(parent, score, MOST_SCREENED)
            parent, action, score = parent[rows], action[rows], score[rows] / np.exp(log_chance)
            state = now.state.index_select(0, torch.from_numpy(parent))
            reward = self.problem.step(state, torch.from_numpy(action), self.generator)[1].double().numpy()
            self.screened += len(parent)
            heated = self.guide.ensemble.beta * reward / self.temperature
            score = score + np.exp(heated - logsumexp_by(heated, parent, len(now.beam))[parent])
        rows, last_chance = self._some(parent, score, MOST_TRIED)
        return parent[rows], action[rows], log_chance[rows] + last_chance

    def _some(self, parent: np.ndarray, score: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
        """At most n rows of each parent, drawn by their score, and the logs of their chances."""
        count = np.bincount(parent)
        chance = keep_at_random(score, count, np.full(len(count), n), self.rng.random(len(count)))
        rows = np.flatnonzero(chance)
        return rows, np.log(chance[rows])

    def _chances(self, met: Held, flow: np.ndarray) -> np.ndarray:
        """The chance with which each state is kept, or 0 if it is dropped."""
        count = np.bincount(met.beam, minlength=len(self.room))
        score = np.zeros(len(flow))
        for logs, share in zip((flow, flow / self.temperature, met.weight), self.shares, strict=True):
            relative = np.exp(logs - logsumexp_by(logs, met.beam, len(count))[met.beam])
            score += chances(np.nan_to_num(relative), count, share * self.room)
        return keep_at_random(score, count, self.room, self.rng.random(len(count)))
