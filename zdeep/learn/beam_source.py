"""The general recipe's source: beams, the episodes that local search adds, and a table where one is affordable."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from zdeep.core.beam_kernels import logsumexp_by
from zdeep.core.limits import MOST_TRIED
from zdeep.learn import backplay, ranks
from zdeep.learn.backplay import Backplay
from zdeep.learn.beam_tables import first_table, last_table
from zdeep.learn.beams import MOST_ENTRIES, STEP_ENTRIES, BeamGraph, BeamRun, Short
from zdeep.learn.curriculum import Curriculum
from zdeep.learn.local_search import Examples, LocalSearch
from zdeep.learn.near_ends import find_near_ends
from zdeep.learn.parts import Context, Source, State
from zdeep.learn.round_cost import RoundCost, reserve_for
from zdeep.learn.schedules import COOL_FROM
from zdeep.learn.settings import ExploreSettings
from zdeep.learn.step_graph import MOST_STEPS
from zdeep.nets.general import GeneralHead
from zdeep.nets.table import Table
from zdeep.protocol.env import is_live
from zdeep.protocol.probe import episode_limit

WIDTH = 32  # states in a beam. Many narrow ones have more ancestors among them than a wide one has
NARROW = 4  # the same where most starts are new, since the network must then meet many
SHORT_SHARE = 1 / 7  # of a round's states are the first steps of short paths
SHORT_FROM = 0.1  # of the run. Before the level is known, their errors would be unlike the whole beams'
LEAST_ROOM, MOST_ROOM = 0.5, 8.0  # times `learn.envs`
FEWEST_HELD = 32  # states at one depth, if that is less room
DISTILLED = 0.08  # of the budget is enough where a table gives the targets, and then the answers
LAST_BEAMS, LAST_SHARE = 4, 1 / 8  # the last measure has at least so many beams, and this share of all the rounds' room
PATIENCE = 3  # rounds with no end that are put down to bad luck
SAVED = ("room", "lost", "rounds", "planned_rounds", "depth")


@dataclass(frozen=True)
class BeamSample:
    graph: BeamGraph
    predicted: np.ndarray  # the network's log Z at the graph's states
    examples: Examples | None
    progress: float
    round: int  # from 1
    played_back: bool = False  # its beams began along a few finished episodes


class Beams(Source):
    """`learn.envs` states are held at once, more or less, so that a round has about `learn.unroll` times as many.

    With a table, that guides the beams and gives their values. The head gets it only when training ends, so that a
    run's curves are those of its network. A table that lacks some of Z only shows the way: at first, and after a round
    in which the network found no end. With no table, ends that are far by random play give a curriculum.
    """

    head: GeneralHead

    def __init__(self, context: Context, explore: ExploreSettings, env_steps: int | None, rounds: int) -> None:
        """The run has about so many `rounds`. `env_steps` is its budget, if it has one of that kind."""
        super().__init__(context)
        self.explore, self.env_steps = explore, env_steps
        self.episode_length = context.settings.unroll
        starts = self.problem.keys(self.problem.training_start(2 * WIDTH, torch.Generator().manual_seed(0)))
        self.width = NARROW if len(starts.unique()) > WIDTH else WIDTH
        self.search = LocalSearch(self.head, context.generator)
        if env_steps:
            rounds = env_steps // (context.settings.envs * context.settings.unroll * MOST_TRIED)
        self.backplay = Backplay(self.problem, self.head.layout.length, rounds, context.generator)
        self.room = 1.0
        self.lost = 0  # rounds in a row in which no episode ended
        self.rounds, self.planned_rounds = 0, 0.0  # the second is their cost, in rounds of the planned size
        self.depth = context.settings.unroll  # of the last round's beams
        if tried := self.head.layout.tried:
            self.cost = RoundCost(context.settings, tried, reserve_for(self.problem.acyclic))
        else:  # a stored run whose plan knew neither
            self.cost = RoundCost(context.settings, min(self.problem.n_actions, MOST_TRIED), reserve=1)
        self.table: Table | None = None
        self.table_is_right = False
        self._metrics: dict[str, float] = {}
        if context.settings.sweeps:
            found = first_table(context, self.head.layout.length, env_steps)
            self.table, self.table_is_right, self.counts["env_steps"] = found
        self.curriculum = self._curriculum() if self.table is None else None

    def _curriculum(self) -> Curriculum | None:
        context = self.context
        most_steps = self.env_steps // 4 if self.env_steps else MOST_STEPS
        near, distance, steps = find_near_ends(self.head, context.host_problem, most_steps, context.device)
        self.counts["env_steps"] += steps
        return None if near is None else Curriculum(self.head, near, distance, self.width == NARROW, context.generator)

    @property
    def needed_share(self) -> float:
        mean_cost = self.planned_rounds / self.rounds if self.rounds else 1.0
        if self.table_is_right:
            return DISTILLED * self.cost.affordable(max(1.0, mean_cost))
        return self.cost.affordable(mean_cost)

    def may_settle(self, progress: float) -> bool:
        """A good run takes half of the budget. The residuals of beams that find no end say nothing."""
        return progress >= COOL_FROM / 2 and not ranks.any_of(self.astray or self.table_is_right)

    @property
    def astray(self) -> bool:
        """Whether the network failed to lead the last beams from the task's starts to an end."""
        return (
            self.lost > 0
            or self.backplay.active
            or bool(self.curriculum and not (self.curriculum.arrived and self.curriculum.own_ends))
        )

    def before_round(self) -> None:
        if len(self.head.table):
            self.head.table = Table(self.problem.n_actions)

    def draw(self, progress: float) -> BeamSample:
        table = self.table if self.table_is_right or self.lost or progress < DISTILLED else None
        led = table is not None or bool(self.curriculum and self.curriculum.homing)
        before = self._other_steps
        graph = self._run(self.head if table is None else self.head.with_table(table), progress)
        if not (led or graph.episodes_ended) and self.backplay.may_begin:
            graph = self._after_deaths(graph, progress)
        if played_back := self.backplay.active:
            self.backplay.adapt(np.isfinite(graph.log_z))
        held = graph.held
        self.lost = 0 if graph.episodes_ended else self.lost + 1
        self.context.largest_step = max(self.context.largest_step, graph.largest_step)
        self.counts["env_steps"] += len(graph.tried.parent)
        self.counts["episodes"] += int(np.diff(graph.first_at_depth).max())
        self.counts["ended"] += self.curriculum.own_ends if self.curriculum else graph.episodes_ended
        self._metrics = {
            "train/entropy": float(torch.special.entr(torch.from_numpy(held.log_policy).exp()).sum(1).mean())
        }
        examples = None if led or self.curriculum or played_back else self.search.missed(self._shortfall(graph))
        self.counts["env_steps"] += self._other_steps - before
        self._adapt(graph, played_back)
        predicted = self._predicted(held.state) if led else held.log_z
        return BeamSample(graph, predicted, examples, progress, self.rounds, played_back)

    def _after_deaths(self, graph: BeamGraph, progress: float) -> BeamGraph:
        """The round's graph, or one of backplay if beams die by more than bad luck.

        The first round cannot wait to see, since it sets the network's units and its slope. It tries the widest beam.
        """
        if not self.rounds:
            self.counts["env_steps"] += len(graph.tried.parent)
            room = self._most_room(len(graph.tried.parent) / len(graph.held.beam)) * self.context.settings.envs
            graph = self._graph(self.head, self.problem.start(1, self.context.generator), math.ceil(room), progress)
        if graph.episodes_ended or (self.rounds and self.lost < PATIENCE) or not self.backplay.begin():
            return graph
        self.counts["env_steps"] += len(graph.tried.parent)
        return self._run(self.head, progress)

    @property
    def _other_steps(self) -> int:
        return (
            self.search.steps_taken
            + self.backplay.steps_taken
            + (self.curriculum.steps_taken if self.curriculum else 0)
        )

    def _predicted(self, state: Tensor) -> np.ndarray:
        beta = torch.full((len(state),), self.ensemble.beta)
        return torch.cat(list(map(self.head.live_log_z, state.split(2048), beta.split(2048)))).cpu().numpy()

    def _shortfall(self, graph: BeamGraph) -> float:
        """The beams' log Z less the network's, where the task starts, as the search does. NaN if they found no end."""
        of_task = slice(0, graph.n_whole, 2 if self.problem.starts_anywhere else 1)
        start = np.unique(graph.start_of[of_task], return_inverse=True)[1]
        by_start = logsumexp_by(graph.log_z[of_task] - graph.held.log_z[of_task], start, start.max() + 1)
        by_start = (by_start - np.log(np.bincount(start)))[np.isfinite(by_start)]
        return float(by_start.mean()) if len(by_start) and not self.lost else math.nan

    def _run(self, guide: GeneralHead, progress: float) -> BeamGraph:
        """After a round in which no episode ended, all the room goes to one beam."""
        room = math.ceil(self.room * self.context.settings.envs)
        if self.curriculum:
            return self.curriculum.graph(room, self.width, self.explore.epsilon_at(progress), progress)
        if self.backplay.active:
            settings = self.context.settings
            starts = self.backplay.starts(settings.envs * settings.unroll, round(MOST_ROOM * settings.envs))
            return self._graph(guide, starts, len(starts) * backplay.WIDTH, progress)
        n_beams = 1 if self.lost else math.ceil(room / self.width)
        starts = self.problem.training_start(n_beams, self.context.generator)
        if self.problem.starts_anywhere:  # which may be so seldom where the task starts that it is never learned
            starts[::2] = self.problem.start(len(starts[::2]), self.context.generator)
        return self._graph(guide, starts, room, progress, self._short(progress))

    def _short(self, progress: float) -> Short | None:
        """Paths from many more of the other starts, which a whole episode soon leaves behind.

        One in k takes over k times `explore.restart` steps. Were all short, nothing would correct the network's word.
        """
        if not self.problem.starts_anywhere or progress <= SHORT_FROM or self.lost:
            return None
        settings, least = self.context.settings, self.explore.restart
        n = math.ceil(SHORT_SHARE * settings.envs * settings.unroll / least)
        steps = (least * n / (torch.arange(n) + 1)).long()
        return Short(self.problem.training_start(n, self.context.generator), steps)

    def measure(self) -> BeamSample:
        """Beams for the last measure of the level. They are not counted, and later rounds are as without them.

        All begin where the task does, and they are wider, since the log of a narrow beam's sum is too low.
        """
        envs, generator = self.context.settings.envs, self.context.generator
        luck, fitting = generator.get_state(), self._most_room(min(self.problem.n_actions, MOST_TRIED))
        n_beams = max(LAST_BEAMS, 1 if self.lost else math.ceil(self.room * envs / self.width))
        room = math.ceil(max(self.room, min(fitting, LAST_SHARE * self.rounds * self.room)) * envs)
        graph = self._graph(self.head, self.problem.start(n_beams, generator), room, progress=1.0)
        generator.set_state(luck)
        return BeamSample(graph, graph.held.log_z, None, 1.0, self.rounds)

    def _graph(
        self, guide: GeneralHead, starts: Tensor, room: int, progress: float, short: Short | None = None
    ) -> BeamGraph:
        generator = self.context.generator
        while not is_live(self.problem, starts).any():
            starts = self.problem.start(len(starts), generator)
        width = math.ceil(room / len(starts))
        return BeamRun(guide, starts, width, self.explore.epsilon_at(progress), generator, short).graph()

    def _adapt(self, graph: BeamGraph, played_back: bool) -> None:
        """After beams that died out, more room may find an end."""
        settings = self.context.settings
        self.depth = len(graph.first_at_depth) - 1
        wanted = settings.envs * settings.unroll / len(graph.held.beam)
        self.rounds += 1
        walked = self.curriculum.walked if self.curriculum else 0
        self.planned_rounds += self.cost.of_round(self.depth, len(graph.tried.parent), walked)
        if played_back:
            return
        died_out = self.lost and len(graph.first_at_depth) <= episode_limit(self.problem)
        fitting = self._most_room(len(graph.tried.parent) / len(graph.held.beam))
        least = min(LEAST_ROOM, FEWEST_HELD / settings.envs)
        self.room = min(fitting, max(least, self.room * (max(1.5, wanted) if died_out else wanted)))

    def _most_room(self, tried: float) -> float:
        """That fits in memory, if so many actions are `tried` in a state."""
        settings = self.context.settings
        entries = len(self.head.layout.sizes) + self.problem.n_actions + STEP_ENTRIES * tried
        return min(MOST_ROOM, max(1.0, MOST_ENTRIES / (settings.envs * settings.unroll * entries)))

    def finish(self) -> None:
        table = self.table if self.table_is_right else self._guided_table()
        if table is not None:
            self.head.table = table.cpu()

    def _guided_table(self) -> Table | None:
        """Its search meets as many states as training did, which takes about a tenth of the time."""
        settings = self.context.settings
        if not settings.sweeps or self.env_steps or ranks.any_of(self.lost > 0 or self.backplay.active):
            return None
        length = round(float(ranks.average(torch.tensor(float(self.depth)))))
        table, steps = last_table(self.context, length, round(self.planned_rounds * settings.envs * settings.unroll))
        self.counts["env_steps"] += steps
        if table is not None and self.curriculum:  # a shorter solution shares few states with those that are known
            table.may_lack.fill_(math.inf)
        return table

    def metrics(self) -> dict[str, float]:
        return self._metrics

    def state_dict(self) -> State:
        parts = {
            "search": self.search.state_dict(),
            "backplay": self.backplay.state_dict(),
            "curriculum": self.curriculum and self.curriculum.state_dict(),
        }
        return {name: getattr(self, name) for name in SAVED} | parts

    def load_state_dict(self, saved: State) -> None:
        for name in SAVED:
            setattr(self, name, saved.get(name, getattr(self, name)))
        self.search.load_state_dict(saved["search"])
        if "backplay" in saved:
            self.backplay.load_state_dict(saved["backplay"])
        if self.curriculum and saved.get("curriculum"):
            self.curriculum.load_state_dict(saved["curriculum"])
