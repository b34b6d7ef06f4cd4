"""Sources: which states a round learns from. Shapes are time first: T steps of N episodes."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from zdeep.core.errors import ZDeepWarning
from zdeep.learn.collect import Collector, Rollout, side_by_side
from zdeep.learn.explore import Exploration
from zdeep.learn.parts import Context, Source, State
from zdeep.learn.recovery import steps_prove_infinite_z
from zdeep.protocol.devices import CPU, on
from zdeep.protocol.env import is_live
from zdeep.protocol.listing import distinct, list_states

MAX_REPLAY_BYTES = 2**29
MOST_FIRST_ROUNDS = 100
MOST_LISTED = 10**6
CHANGED = (
    "the environment has changed since the run was saved: the same actions lead to other rewards or observations. "
    "The stored steps are dropped, and the network learns the new problem in what is left of the budget"
)


@dataclass(frozen=True)
class Steps:
    """The sample of a source that plays episodes."""

    rollout: Rollout  # the steps to learn from
    log_z_sa: Tensor  # [T, N, A], the network's along them
    fresh: Rollout  # the steps that this round played
    starts: Tensor  # [n, D], states where the task begins


class Played(Source):
    """The next steps of the policy's own episodes."""

    def __init__(self, context: Context, exploration: Exploration) -> None:
        super().__init__(context)
        self.collector = Collector(self.network, exploration, context.settings.envs, context.generator)
        self.counts = self.collector.counts
        self.episode_length = exploration.stagger
        self._starts = self.collector.task_starts()
        self._entropy = math.nan

    def draw(self, progress: float) -> Steps:
        fresh, log_z_sa = self.collector.collect(self.context.settings.unroll, progress)
        self._note_largest_step(fresh)
        self._entropy = float(torch.special.entr(log_z_sa.softmax(-1)).flatten(2).sum(2).mean())
        return Steps(fresh, log_z_sa, fresh, self._starts)

    def proves_infinite_z(self, sample: Steps) -> bool:
        return steps_prove_infinite_z(self.head, sample.rollout)

    def metrics(self) -> dict[str, float]:
        return {"train/entropy": self._entropy, **self.collector.finished()}

    def close(self) -> None:
        self.collector.episodes.close()

    def state_dict(self) -> State:
        return {"collector": self.collector.state_dict()}

    def load_state_dict(self, saved: State) -> None:
        """If the environment has changed, the fresh episodes are kept."""
        if self._has_changed(saved):
            warnings.warn(CHANGED, ZDeepWarning, stacklevel=2)
        else:
            self._restore(saved)

    def _has_changed(self, saved: State) -> bool:
        return self.collector.episodes.changed_since(saved["collector"]["episodes"])

    def _restore(self, saved: State) -> None:
        self.collector.load_state_dict(saved["collector"])

    def _note_largest_step(self, fresh: Rollout) -> None:
        final_reward = self.problem.final_reward(fresh.next_state.flatten(0, 1)) * fresh.done.flatten()
        largest = (fresh.beta.flatten() * (fresh.reward.flatten().abs() + final_reward.abs())).max()
        self.context.largest_step = max(self.context.largest_step, float(largest) + abs(self.ensemble.mu))


class Replayed(Played):
    """The played steps, beside some that are drawn from a replay buffer."""

    def __init__(self, context: Context, exploration: Exploration) -> None:
        super().__init__(context, exploration)
        self.replay = Replay(context.settings.replay)

    def draw(self, progress: float) -> Steps:
        steps, settings = super().draw(progress), self.context.settings
        if not (settings.replay and settings.replayed):
            return steps
        if len(self.replay):
            old = self.replay.sample(math.ceil(settings.replayed / settings.unroll), self.context.generator)
            now = self.network.log_z_sa(old.state.flatten(0, 1), old.beta.flatten()).unflatten(0, old.beta.shape)
            steps = replace(steps, rollout=side_by_side(steps.fresh, old), log_z_sa=torch.cat([steps.log_z_sa, now], 1))
        self.replay.add(steps.fresh)
        return steps

    def state_dict(self) -> State:
        return super().state_dict() | {"replay": self.replay.state_dict()}

    def _has_changed(self, saved: State) -> bool:
        return super()._has_changed(saved) or self._steps_differ(saved["replay"])

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self.replay.load_state_dict(saved["replay"])

    def _steps_differ(self, replay: State) -> bool:
        """Whether the problem no longer takes the steps that are stored."""
        if not (self.problem.deterministic and self.problem.has_model and replay):
            return False
        stored = Rollout(*replay["filled"])
        columns = torch.randperm(stored.reward.shape[1], generator=Generator())[:1024]
        old = Rollout(*(field[:, columns].flatten(0, 1) for field in stored))
        landed, reward = self.problem.step(old.state, old.action, Generator())
        same_landing = landed[~old.done].double().allclose(old.next_state[~old.done].double(), 1e-4, 1e-6)
        return not (same_landing and reward.float().allclose(old.reward, 1e-4, 1e-6))


class SampledModel(Played):
    """Every step that was ever played, each once, as one row [1, N]. Backups over them are close to value iteration."""

    def __init__(self, context: Context, exploration: Exploration) -> None:
        super().__init__(context, exploration)
        self.known: Rollout | None = None
        self.network.repeats = True

    def draw(self, progress: float) -> Steps:
        """An untried action keeps the network's guess, and holds up every state behind it. So all are tried first."""
        more_rounds = 0 if self.known else MOST_FIRST_ROUNDS
        steps = super().draw(progress)
        found = self._remember(steps.fresh)
        for _ in range(more_rounds):
            found = found and self._remember(self.collector.collect(self.context.settings.unroll, 0.0)[0])
        assert self.known
        log_z_sa = self.network.log_z_sa(self.known.state[0], self.known.beta[0])
        return replace(steps, rollout=self.known, log_z_sa=log_z_sa[None])

    def state_dict(self) -> State:
        return super().state_dict() | {"known": self.known and list(self.known)}

    def _restore(self, saved: State) -> None:
        super()._restore(saved)
        self.known = saved["known"] and Rollout(*saved["known"])

    def _remember(self, rollout: Rollout) -> bool:
        """Whether any step was new."""
        before = self.known.action.numel() if self.known else 0
        steps = Rollout(*(field.flatten(0, 1)[None] for field in rollout))
        steps = side_by_side(self.known, steps) if self.known else steps
        first, _ = distinct(self.problem.keys(steps.state[0]) * self.problem.n_actions + steps.action[0])
        self.known = Rollout(*(field.index_select(1, first) for field in steps))
        return len(first) > before


@dataclass(frozen=True)
class ListedSteps(Steps):
    state: Tensor  # [U, D], the states to learn from


class Listed(Played):
    """Live states drawn uniformly, or all of them if they fit in a batch. Episodes are played only to be logged."""

    def __init__(self, context: Context, exploration: Exploration) -> None:
        super().__init__(context, exploration)
        with on(CPU):
            states = list_states(context.host_problem, MOST_LISTED).states.to(context.device)
        self.states = states[is_live(self.problem, states)]

    def draw(self, progress: float) -> ListedSteps:
        steps, settings, state = super().draw(progress), self.context.settings, self.states
        if len(state) > settings.batch:
            size = (settings.updates * settings.batch,)
            state = state[torch.randint(len(state), size, generator=self.context.generator)]
        return ListedSteps(**vars(steps), state=state)


class Replay:
    """A ring of the last `capacity` transitions, or as many as fit in `MAX_REPLAY_BYTES`, kept as whole columns."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.written = capacity, 0
        self.ring: Rollout | None = None

    def __len__(self) -> int:
        return min(self.written, self.ring.reward.shape[1]) if self.ring else 0

    def add(self, rollout: Rollout) -> None:
        steps, n = rollout.reward.shape
        if self.ring is None:
            column_bytes = sum(field[:, 0].nbytes for field in rollout)
            self._allocate(rollout, max(n, min(self.capacity // steps, MAX_REPLAY_BYTES // column_bytes)))
        assert self.ring
        columns = (self.written + torch.arange(n)) % self.ring.reward.shape[1]
        for store, field in zip(self.ring, rollout, strict=True):
            store[:, columns] = field
        self.written += n

    def sample(self, n: int, generator: Generator) -> Rollout:
        assert self.ring
        columns = torch.randperm(len(self), generator=generator)[:n]
        return Rollout(*(store[:, columns] for store in self.ring))

    def state_dict(self) -> State:
        if self.ring is None:
            return {}
        filled = [store[:, : len(self)].clone() for store in self.ring]
        return {"written": self.written, "columns": self.ring.reward.shape[1], "filled": filled}

    def load_state_dict(self, saved: State) -> None:
        if saved:
            filled = Rollout(*saved["filled"])
            self._allocate(filled, saved["columns"])
            self.add(filled)
            self.written = saved["written"]

    def _allocate(self, like: Rollout, columns: int) -> None:
        self.ring = Rollout(*(field.new_empty(len(field), columns, *field.shape[2:]) for field in like))
