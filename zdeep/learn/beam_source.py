"""The general recipe's source: beams, the episodes that local search adds, and a table where one is affordable."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.learn import ranks
from zdeep.learn.beams import BeamGraph, BeamRun
from zdeep.learn.local_search import Examples, LocalSearch
from zdeep.learn.parts import Context, Source, State
from zdeep.learn.settings import ExploreSettings
from zdeep.learn.tabular import Exploration, tabulate
from zdeep.nets.general import GeneralHead
from zdeep.nets.table import Table
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit

WIDTH = 32  # states in a beam. Many narrow ones have more ancestors among them than a wide one has
LEAST_ROOM, MOST_ROOM = 0.5, 8.0  # times `learn.envs`
MOST_ENTRIES, STEP_ENTRIES = 2**24, 12  # of a round's states, and as many as one of its steps takes in memory
SLACK = 1.25  # times the planned size that rounds may have before there are fewer of them
DISTILLED = 0.15  # of the budget is enough where a table gives the targets, and then the answers
SAVED = ("room", "lost", "rounds", "planned_rounds")


@dataclass(frozen=True)
class BeamSample:
    graph: BeamGraph
    predicted: np.ndarray  # the network's log Z at the graph's states
    examples: Examples | None
    progress: float
    round: int  # from 1


class Beams(Source):
    """`learn.envs` states are held at once, more or less, so that a round has about `learn.unroll` times as many.

    With a table, that guides the beams and gives their values. The head gets it only when training ends, so that a
    run's curves are those of its network.
    """

    head: GeneralHead

    def __init__(self, context: Context, explore: ExploreSettings, most_tabulated: int) -> None:
        super().__init__(context)
        self.explore = explore
        self.episode_length = context.settings.unroll
        self.search = LocalSearch(self.head, context.generator)
        self.room, self.lost = 1.0, False
        self.rounds, self.planned_rounds = 0, 0.0  # the second is their cost, in rounds of the planned size
        self.table: Table | None = None
        self._metrics: dict[str, float] = {}
        if context.settings.sweeps:
            exploration = Exploration(self.problem, self.ensemble, most_tabulated)
            self.table = tabulate(exploration, context.settings.sweeps)
            self.counts["env_steps"] = exploration.steps_taken

    @property
    def needed_share(self) -> float:
        overrun = self.planned_rounds / max(1, self.rounds) / SLACK
        return (1.0 if self.table is None else DISTILLED) / max(1.0, overrun)

    def before_round(self) -> None:
        if len(self.head.table):
            self.head.table = Table(self.problem.n_actions)

    def draw(self, progress: float) -> BeamSample:
        graph = self._run(self.explore.epsilon_at(progress))
        held, n_beams = graph.held, len(graph.log_z)
        self._adapt(graph)
        self.context.largest_step = max(self.context.largest_step, graph.largest_step)
        self.counts["env_steps"] += graph.steps_taken
        self.counts["episodes"] += int(np.diff(graph.first_at_depth).max())
        self.counts["ended"] += graph.episodes_ended
        self._metrics = {
            "train/entropy": float(torch.special.entr(torch.from_numpy(held.log_policy).exp()).sum(1).mean())
        }
        if self.table is not None:
            beta = torch.full((len(held.state),), self.ensemble.beta)
            predicted = torch.cat(list(map(self.head.live_log_z, held.state.split(2048), beta.split(2048))))
            return BeamSample(graph, predicted.numpy(), None, progress, self.rounds)
        by_start = logsumexp_by(graph.log_z - held.log_z[:n_beams], graph.start_of, graph.start_of.max() + 1)
        by_start -= np.log(np.bincount(graph.start_of))
        shortfall = math.nan if self.lost else float(by_start[np.isfinite(by_start)].mean())
        before = self.search.steps_taken
        examples = self.search.missed(shortfall)
        self.counts["env_steps"] += self.search.steps_taken - before
        return BeamSample(graph, held.log_z, examples, progress, self.rounds)

    def _run(self, epsilon: float) -> BeamGraph:
        """After a round in which no episode ended, all the room goes to one beam."""
        room, generator = math.ceil(self.room * self.context.settings.envs), self.context.generator
        n_beams = 1 if self.lost else math.ceil(room / WIDTH)
        starts = self.problem.training_start(n_beams, generator)
        if self.problem.starts_anywhere:  # which may be so seldom where the task starts that it is never learned
            starts[::2] = self.problem.start(len(starts[::2]), generator)
        while not is_live(self.problem, starts).any():
            starts = self.problem.start(n_beams, generator)
        guide = self.head if self.table is None else self.head.with_table(self.table)
        return BeamRun(guide, starts, math.ceil(room / n_beams), epsilon, generator).graph()

    def _adapt(self, graph: BeamGraph) -> None:
        settings = self.context.settings
        self.lost = not graph.episodes_ended
        wanted = settings.envs * settings.unroll / len(graph.held.beam)
        size = (1 / wanted + len(graph.first_at_depth) / (settings.unroll + 1)) / 2
        self.rounds += 1
        self.planned_rounds += float(ranks.average(torch.tensor(size)))
        died_out = self.lost and len(graph.first_at_depth) <= episode_limit(self.problem)
        entries = graph.held.state.shape[1] + STEP_ENTRIES * len(graph.tried.parent) / len(graph.held.beam)
        fitting = max(1.0, MOST_ENTRIES / (settings.envs * settings.unroll * entries))
        self.room = min(MOST_ROOM, fitting, max(LEAST_ROOM, self.room * (max(1.5, wanted) if died_out else wanted)))

    def finish(self) -> None:
        if self.table is not None:
            self.head.table = self.table

    def metrics(self) -> dict[str, float]:
        return self._metrics

    def state_dict(self) -> State:
        return {name: getattr(self, name) for name in SAVED} | {"search": self.search.state_dict()}

    def load_state_dict(self, saved: State) -> None:
        for name in SAVED:
            setattr(self, name, saved[name])
        self.search.load_state_dict(saved["search"])
