"""A source of weighted states: stochastic beams that run from the start to the end of a deterministic problem.

In each step a beam tries some actions of its states, merges the equal landing states, and keeps each with a chance p,
dividing its weight by p (Fearnhead & Clifford, 2003). So the weights w of the states that it holds at any depth satisfy
sum w Z(s) = the weight of all that it finishes later, in expectation and whatever the network says.
Shapes: N states that were held, E steps that were tried from them, A actions.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.core.limits import MOST_TRIED
from zdeep.learn.beam_arrays import Array, backend_for
from zdeep.learn.draws import new_seed
from zdeep.learn.selection import LASTING, forgiven, shuffled_siblings, some_actions
from zdeep.learn.steps import take_steps
from zdeep.nets.general import DEAD_END, GeneralHead
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit

MOST_ENTRIES = 2**24  # of a round's states and policies
STEP_ENTRIES = 12  # as many as one of its steps takes in memory
NEGLIGIBLE = 6.0  # nats below what a beam has finished, at which it stops going round loops


@dataclass(frozen=True)
class Held:
    """States in order of depth, and then of beam."""

    state: Tensor
    beam: Array
    weight: Array  # a log, like the rest
    log_z: Array  # the guide's
    log_policy: Array  # [N, A], the guide's
    legal: Array  # [N, A]

    def only(self, rows: Array) -> "Held":
        columns = (getattr(self, field.name)[rows] for field in fields(self)[1:])
        return Held(self.state.index_select(0, torch.as_tensor(rows)), *columns)


@dataclass(frozen=True)
class Tried:
    """Steps in order of their state."""

    parent: Array
    action: Array
    log_chance: Array  # of being tried
    gain: Array  # beta r + mu + log prior
    log_z: Array  # where it landed: the guide's, or exact if the episode cannot go on
    live: Array  # the episode can go on
    final: Array  # `log_z` counts as finished: the episode ended, or the beam stopped there
    child: Array  # the row of the state where it landed, or -1 if that was not kept
    kept: Array  # the chance that it was
    numbers: Array  # [E, K], where it landed: the entries that the layout names in `quadratic_in`


@dataclass(frozen=True)
class BeamGraph:
    """Its arrays are NumPy's, wherever its states are."""

    held: Held
    tried: Tried
    first_at_depth: np.ndarray  # [depths + 1], rows of `held`
    start_of: np.ndarray  # [beams], equal for beams that have the same start
    first_count: np.ndarray  # [beams], the step counter at each one's start
    log_z: np.ndarray  # [beams], the weight of the episodes that each one finished
    n_whole: int  # the first beams, which were not cut short
    episodes_ended: int
    largest_step: float  # of |beta r + mu|, with the final reward

    @property
    def depth(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.first_at_depth) - 1), np.diff(self.first_at_depth))

    @property
    def finished(self) -> np.ndarray:
        """[N], the log weight that each state's own steps finished."""
        tried = self.tried
        value = np.where(tried.final & (tried.log_z > DEAD_END / 2), tried.gain + tried.log_z, -math.inf)
        return self.held.weight + logsumexp_by(value - tried.log_chance, tried.parent, len(self.held.beam))

    @property
    def first_end(self) -> np.ndarray:
        """[beams], the steps of each one's shortest episode, or inf if none ended."""
        rows, steps = self.tried.parent[self.tried.final & ~self.tried.live], np.full(len(self.log_z), math.inf)
        np.minimum.at(steps, self.held.beam[rows], self.depth[rows] + 1)
        return steps


class Short(NamedTuple):
    """Single paths that stop after their `steps`, and take the network's word for the rest."""

    starts: Tensor  # [B, D]
    steps: Tensor  # [B], on the same device


class BeamRun:
    """Beams of `width` states side by side, one from each of `starts`, and then any `short` ones.

    A share `epsilon` of a beam's room goes by weight alone, or it could only confirm the network's mistakes.
    It computes where `starts` are.
    """

    def __init__(
        self,
        guide: GeneralHead,
        starts: Tensor,
        width: int,
        epsilon: float,
        generator: torch.Generator,
        short: Short | None = None,
        limit: int | None = None,
    ) -> None:
        """After `limit` steps the whole beams stop too, and take the network's word for the rest."""
        self.guide, self.problem, self.generator = guide, guide.problem, generator
        self.epsilon = epsilon
        self.rng = np.random.default_rng(new_seed(generator))
        self.starts = starts[is_live(self.problem, starts)]
        self.backend = backend_for(starts)
        self.n_whole = len(self.starts)
        cut_at = torch.full((self.n_whole,), limit or 0)
        if short:
            live = is_live(self.problem, short.starts)
            self.starts = torch.cat([self.starts, short.starts[live]])
            cut_at = torch.cat([cut_at, short.steps[live]])
        self.cut_at = self.backend.from_tensors(cut_at)[0] if short or limit else None
        self.xp = xp = self.backend.xp
        self.room = xp.full((len(self.starts),), width, dtype=xp.float64)
        self.room[self.n_whole :] = 1
        self.finished = xp.full_like(self.room, -math.inf)
        numbers = guide.layout.quadratic_in
        self.numbers = torch.arange(0) if numbers is None else numbers.to(starts.device)

    def graph(self) -> BeamGraph:
        xp, n = self.xp, len(self.starts)
        now = self._evaluated(self.starts, self.problem.legal(self.starts), xp.arange(n), xp.zeros_like(self.room))
        layers: list[Held] = []
        steps: list[Tried] = []
        first, entries = [0], 0
        allowed = MOST_ENTRIES * (1.5 if self.problem.acyclic else 0.5)
        while len(now.beam) and len(layers) < episode_limit(self.problem):
            layers.append(now)
            first.append(first[-1] + len(now.beam))
            tried, now = self._advance(now, len(layers))
            entries += layers[-1].state.numel() + math.prod(layers[-1].legal.shape)
            entries += (STEP_ENTRIES + len(self.numbers) // 2) * len(tried.parent)
            if entries > allowed:  # the episodes are far longer than was planned
                self.room, allowed = (self.room // 2).clip(min=2), allowed + MOST_ENTRIES / 8
            child = xp.where(
                (tried.child >= 0) & (len(layers) < episode_limit(self.problem)), tried.child + first[-1], -1
            )
            steps.append(replace(tried, parent=tried.parent + first[-2], child=child))
        return self._joined(layers, steps, np.array(first))

    def _joined(self, layers: list[Held], steps: list[Tried], first_at_depth: np.ndarray) -> BeamGraph:
        """All the depths as one graph. All but its states come to the host, in one copy."""
        xp, backend = self.xp, self.backend
        of_held = [xp.concatenate([getattr(layer, field.name) for layer in layers]) for field in fields(Held)[1:]]
        of_tried = [xp.concatenate([getattr(step, field.name) for step in steps]) for field in fields(Tried)]
        of_starts = backend.from_tensors(self.problem.keys(self.starts), self.guide.counts(self.starts))
        keys, first_count, finished, *columns = backend.to_host(*of_starts, self.finished, *of_held, *of_tried)
        held = Held(torch.cat([layer.state for layer in layers]), *columns[: len(of_held)])
        tried = Tried(*columns[len(of_held) :])
        ends = tried.final & ~tried.live
        sizes = np.abs(tried.gain[tried.live | ends]).max(initial=0) + np.abs(tried.log_z[ends]).max(initial=0)
        start_of = np.unique(keys, return_inverse=True)[1]
        return BeamGraph(
            held, tried, first_at_depth, start_of, first_count, finished, self.n_whole, int(ends.sum()), float(sizes)
        )

    def _evaluated(self, state: Tensor, legal: Tensor, beam: Array, weight: Array) -> Held:
        log_z, log_policy = self.guide.evaluate(state, torch.full((len(state),), self.guide.ensemble.beta), legal)
        return Held(state, beam, weight, *self.backend.from_tensors(log_z, log_policy, legal))

    def _advance(self, now: Held, depth: int) -> tuple[Tried, Held]:
        """The steps from these states, and the states at `depth` that are kept. Rows count from 0 in both."""
        xp, logsumexp_by = self.xp, self.backend.logsumexp_by
        parent, action, log_chance = self._actions_to_try(now)
        steps = take_steps(self.problem, self.guide.ensemble, now.state, parent, action, self.generator, self.backend)
        beam, before = now.beam[parent], now.weight[parent] - log_chance
        log_z = xp.where(steps.ended, steps.final, -math.inf)
        if steps.any_terminal:
            ending = logsumexp_by(before + steps.gain + log_z, beam, len(self.room))
            self.finished = xp.logaddexp(self.finished, ending)
        child, kept = xp.full((len(parent),), -1), xp.zeros(len(parent), dtype=xp.float64)
        (numbers,) = self.backend.from_tensors(steps.landed.index_select(1, self.numbers).float())
        tried = Tried(parent, action, log_chance, steps.gain, log_z, steps.live, steps.ended, child, kept, numbers)
        (live,) = xp.where(steps.live)
        if not len(live):
            return tried, now.only(live)
        first, landing = self.backend.distinct_in_beams(steps.keys[live], beam[live])
        rows = torch.as_tensor(live[first])
        weight = logsumexp_by((before + steps.gain)[live], landing, len(first))
        met = self._evaluated(
            steps.landed.index_select(0, rows), steps.legal.index_select(0, rows), beam[live[first]], weight
        )
        # Each of the network's two guesses at the flow has its own errors, and early on only the policy knows a mode.
        own_guess = (before + now.log_z[parent] + now.log_policy[parent, action])[live]
        flow = (met.weight + met.log_z + logsumexp_by(own_guess, landing, len(first))) / 2
        of_steps = (before + steps.gain)[live] + (flow - met.weight)[landing]
        if self.guide.layout.length > LASTING:
            of_steps -= forgiven(self.backend, of_steps, parent[live], now.beam, self.room)
        chance = self._chances(met, logsumexp_by(of_steps, landing, len(first)))
        if self.cut_at is not None or not self.problem.acyclic:
            stopped = self._stopping(met, flow, depth)
            chance[stopped], tried.final[live] = 0.0, stopped[landing]
        (keep,) = xp.where(chance != 0)
        row = xp.full((len(first),), -1)
        row[keep] = xp.arange(len(keep))
        log_z[live], child[live], kept[live] = met.log_z[landing], row[landing], chance[landing]
        following = met.only(keep)
        following.weight[:] -= xp.log(chance[keep])
        return tried, following

    def _stopping(self, met: Held, flow: Array, depth: int) -> Array:
        """The states of the short beams that end here, and of beams that have only loops of no weight left."""
        stopping = self.xp.zeros(len(self.room), dtype=self.xp.bool) if self.cut_at is None else self.cut_at == depth
        if not self.problem.acyclic:
            stopping |= self.backend.logsumexp_by(flow, met.beam, len(self.room)) < self.finished - NEGLIGIBLE
        return stopping[met.beam]

    def _actions_to_try(self, now: Held) -> tuple[Array, Array, Array]:
        """Rows, actions, and the log of the chance that each was chosen."""
        xp, backend = self.xp, self.backend
        if self.problem.n_actions > MOST_TRIED:
            parent, action, log_chance = some_actions(backend, now.legal, xp.exp(now.log_policy), MOST_TRIED, self.rng)
        else:
            parent, action = xp.where(now.legal)
            log_chance = xp.zeros(len(parent), dtype=xp.float64)
        order = shuffled_siblings(backend, parent, self.rng)
        return parent, action[order], log_chance[order]

    def _chances(self, met: Held, flow: Array) -> Array:
        """The chance with which each state is kept, or 0 if it is dropped."""
        xp, backend, n = self.xp, self.backend, len(self.room)
        count = backend.grouped(met.beam, n)
        score = xp.zeros(len(flow), dtype=xp.float64)
        for logs, share in ((flow, 1 - self.epsilon), (met.weight, self.epsilon)):
            relative = xp.exp(logs - backend.logsumexp_by(logs, met.beam, n)[met.beam])
            score += backend.chances(xp.where(relative > 0, relative, 0.0), count, share * self.room)
        return backend.keep_at_random(score, count, self.room, self.rng.random(n))
