"""The general recipe's source: beams, the episodes that local search adds, and a table where one is affordable."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.learn import ranks
from zdeep.learn.backups import MOST_TRIED
from zdeep.learn.beams import MOST_ENTRIES, STEP_ENTRIES, BeamGraph, BeamRun
from zdeep.learn.local_search import Examples, LocalSearch
from zdeep.learn.parts import Context, Source, State
from zdeep.learn.settings import ExploreSettings
from zdeep.learn.tabular import Exploration, tabulate
from zdeep.nets.general import GeneralHead
from zdeep.nets.table import Table
from zdeep.protocol.devices import CPU, on
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit

WIDTH = 32  # states in a beam. Many narrow ones have more ancestors among them than a wide one has
NARROW = 8  # the same where most starts are new, since the network must then meet many
LEAST_ROOM, MOST_ROOM = 0.5, 8.0  # times `learn.envs`
SLACK = 1.25  # times the planned size that rounds may have before there are fewer of them
DISTILLED = 0.15  # of the budget is enough where a table gives the targets, and then the answers
LAST_BEAMS, LAST_SHARE = 4, 1 / 8  # the last measure has at least so many beams, and this share of all the rounds' room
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
    run's curves are those of its network. A table that lacks some of Z only shows the way: at first, and after a round
    in which the network found no end.
    """

    head: GeneralHead

    def __init__(self, context: Context, explore: ExploreSettings, most_tabulated: int) -> None:
        super().__init__(context)
        self.explore = explore
        self.episode_length = context.settings.unroll
        starts = self.problem.keys(self.problem.training_start(2 * WIDTH, torch.Generator().manual_seed(0)))
        self.width = NARROW if len(starts.unique()) > WIDTH else WIDTH
        self.search = LocalSearch(self.head, context.generator)
        self.room, self.lost = 1.0, False
        self.rounds, self.planned_rounds = 0, 0.0  # the second is their cost, in rounds of the planned size
        self.table: Table | None = None
        self.table_is_right = False
        self._metrics: dict[str, float] = {}
        if context.settings.sweeps:
            with on(CPU):
                exploration = Exploration(context.host_problem, self.ensemble, most_tabulated)
                table, self.table_is_right = tabulate(exploration, context.settings.sweeps)
            self.table = None if table is None else table.to(context.device)
            self.counts["env_steps"] = exploration.steps_taken

    @property
    def needed_share(self) -> float:
        overrun = self.planned_rounds / max(1, self.rounds) / SLACK
        return (DISTILLED if self.table_is_right else 1.0) / max(1.0, overrun)

    def before_round(self) -> None:
        if len(self.head.table):
            self.head.table = Table(self.problem.n_actions)

    def draw(self, progress: float) -> BeamSample:
        table = self.table if self.table_is_right or self.lost or progress < DISTILLED else None
        graph = self._run(self.head if table is None else self.head.with_table(table), progress)
        held = graph.held
        self._adapt(graph)
        self.context.largest_step = max(self.context.largest_step, graph.largest_step)
        self.counts["env_steps"] += len(graph.tried.parent)
        self.counts["episodes"] += int(np.diff(graph.first_at_depth).max())
        self.counts["ended"] += graph.episodes_ended
        self._metrics = {
            "train/entropy": float(torch.special.entr(torch.from_numpy(held.log_policy).exp()).sum(1).mean())
        }
        if table is not None:
            beta = torch.full((len(held.state),), self.ensemble.beta)
            predicted = torch.cat(list(map(self.head.live_log_z, held.state.split(2048), beta.split(2048))))
            return BeamSample(graph, predicted.cpu().numpy(), None, progress, self.rounds)
        before = self.search.steps_taken
        examples = self.search.missed(self._shortfall(graph)) if progress < 1 else None
        self.counts["env_steps"] += self.search.steps_taken - before
        return BeamSample(graph, held.log_z, examples, progress, self.rounds)

    def _shortfall(self, graph: BeamGraph) -> float:
        """The beams' log Z less the network's, where the task starts, as the search does. NaN if they found no end."""
        of_task = slice(0, len(graph.log_z), 2 if self.problem.starts_anywhere else 1)
        start = np.unique(graph.start_of[of_task], return_inverse=True)[1]
        by_start = logsumexp_by(graph.log_z[of_task] - graph.held.log_z[of_task], start, start.max() + 1)
        by_start = (by_start - np.log(np.bincount(start)))[np.isfinite(by_start)]
        return float(by_start.mean()) if len(by_start) and not self.lost else math.nan

    def _run(self, guide: GeneralHead, progress: float) -> BeamGraph:
        """After a round in which no episode ended, all the room goes to one beam.

        When the budget is spent the beams only measure the level. So all begin where the task does, and they are
        wider, since the log of a narrow beam's sum is too low.
        """
        envs, generator = self.context.settings.envs, self.context.generator
        room = math.ceil(self.room * envs)
        n_beams = 1 if self.lost else math.ceil(room / self.width)
        if progress >= 1:
            fitting = self._most_room(min(self.problem.n_actions, MOST_TRIED))
            room = max(room, math.ceil(min(fitting, LAST_SHARE * self.rounds * self.room) * envs))
            n_beams = max(n_beams, LAST_BEAMS)
        starts = self.problem.training_start(n_beams, generator)
        if self.problem.starts_anywhere:  # which may be so seldom where the task starts that it is never learned
            of_task = starts if progress >= 1 else starts[::2]
            of_task.copy_(self.problem.start(len(of_task), generator))
        while not is_live(self.problem, starts).any():
            starts = self.problem.start(n_beams, generator)
        return BeamRun(guide, starts, math.ceil(room / n_beams), self.explore.epsilon_at(progress), generator).graph()

    def _adapt(self, graph: BeamGraph) -> None:
        settings = self.context.settings
        self.lost = not graph.episodes_ended
        wanted = settings.envs * settings.unroll / len(graph.held.beam)
        size = (1 / wanted + len(graph.first_at_depth) / (settings.unroll + 1)) / 2
        self.rounds += 1
        self.planned_rounds += float(ranks.average(torch.tensor(size)))
        died_out = self.lost and len(graph.first_at_depth) <= episode_limit(self.problem)
        fitting = self._most_room(len(graph.tried.parent) / len(graph.held.beam))
        self.room = min(fitting, max(LEAST_ROOM, self.room * (max(1.5, wanted) if died_out else wanted)))

    def _most_room(self, tried: float) -> float:
        """That fits in memory, if so many actions are `tried` in a state."""
        settings, entries = self.context.settings, len(self.head.layout.sizes) + STEP_ENTRIES * tried
        return min(MOST_ROOM, max(1.0, MOST_ENTRIES / (settings.envs * settings.unroll * entries)))

    def finish(self) -> None:
        if self.table is not None and self.table_is_right:
            self.head.table = self.table.cpu()

    def metrics(self) -> dict[str, float]:
        return self._metrics

    def state_dict(self) -> State:
        return {name: getattr(self, name) for name in SAVED} | {"search": self.search.state_dict()}

    def load_state_dict(self, saved: State) -> None:
        for name in SAVED:
            setattr(self, name, saved[name])
        self.search.load_state_dict(saved["search"])
