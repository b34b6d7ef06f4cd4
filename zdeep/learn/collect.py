"""Running many training episodes side by side. Shapes are time first: T steps of N episodes."""

from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.learn.explore import Exploration, Explorer
from zdeep.learn.parts import Network


class Rollout(NamedTuple):
    state: Tensor  # [T, N, D]
    next_state: Tensor  # [T, N, D], where the step landed, also if a new episode then began
    action: Tensor  # [T, N], like all that follow; it and `behaviour` have one more axis if actions have factors
    reward: Tensor
    beta: Tensor
    behaviour: Tensor  # the probability with which the action was taken
    done: Tensor
    cut: Tensor  # the next row belongs to another episode


def side_by_side(one: Rollout, other: Rollout) -> Rollout:
    return Rollout(*(torch.cat(pair, dim=1) for pair in zip(one, other, strict=True)))


class Collector:
    """Episodes carry on from one round to the next. Each keeps its own beta, if the network learns a range.

    Where there are fewer than `n` environments, each plays several turns, which are laid side by side.
    """

    def __init__(self, network: Network, exploration: Exploration, n: int, generator: Generator) -> None:
        self.network, self.problem, self.generator = network, network.problem, generator
        self.limit, self.whole_episodes = exploration.episode_limit, exploration.whole_episodes
        self.beta_range = network.head.beta_range
        n, self.turns = self.problem.copies or n, n // (self.problem.copies or n)
        self.episodes = self.problem.episodes(n, generator, training=True)
        self.explorer = Explorer(self.problem, n, exploration, generator)
        self.slots = torch.arange(n)
        self.state, self.beta = self.episodes.begin(self.slots), self._draw_beta(n)
        self.age = self.limit - exploration.stagger + torch.randint(exploration.stagger, (n,), generator=generator)
        self.age *= exploration.stagger > 1
        # The return so far of each running episode. One that may be cut short by staggering does not count.
        self.earned = torch.zeros(n).masked_fill(self.age > 0, torch.nan)
        self._returns = torch.zeros(0)
        self.counts = {"env_steps": 0, "episodes": n, "ended": 0}

    def collect(self, steps: int, progress: float) -> tuple[Rollout, Tensor]:
        """The next `steps` steps of every episode, and the network's log Z(s, a) [T, N, A] along them."""
        rows, seen, idle = [], [], []
        self.explorer.begin_round(progress)
        if self.episodes.lost:
            self._begin_anew()
        for _ in range(steps * self.turns):
            state, beta = self.state, self.beta
            idle.append(self.episodes.idle())
            log_z_sa = self.network.log_z_sa(state, beta)
            action, behaviour = self.explorer.act(state, log_z_sa)
            next_state, reward, done, truncated = self.episodes.step(self.slots, state, action)
            self.age += 1 if idle[-1] is None else ~idle[-1]
            cut = done | truncated | (self.age >= self.limit) | ~self.problem.legal(next_state).any(1)
            self._restart(next_state, cut.nonzero()[:, 0])
            if (waiting := self.episodes.idle()) is not None and waiting.all():  # no step would be left to learn from
                self._restart(self.state, self.slots)
            self.explorer.observe(state, log_z_sa, action, self.state, cut)
            rows.append((state, next_state, action, reward.float(), beta, behaviour, done, cut))
            seen.append(log_z_sa)
        rollout = Rollout(*map(torch.stack, zip(*rows, strict=True)))
        self._refuse_nan(rollout)
        self._tally(rollout)
        self.explorer.note_returns(self._returns)
        self.counts["env_steps"] += rollout.reward.numel()
        self.counts["ended"] += int(rollout.done.sum())
        log_z_sa = torch.stack(seen)
        if idle[0] is not None:
            rollout, log_z_sa = _without_idle_steps(rollout, log_z_sa, torch.stack(idle))  # type: ignore[arg-type]
        return Rollout(*map(self._side_by_side, rollout)), self._side_by_side(log_z_sa)

    def _side_by_side(self, field: Tensor) -> Tensor:
        return field if self.turns == 1 else torch.cat(field.chunk(self.turns), dim=1)

    def _begin_anew(self) -> None:
        self._restart(self.state, self.slots)
        self.earned = torch.zeros_like(self.earned)

    def task_starts(self) -> Tensor:
        """One state a slot where the task itself begins. Call it before the first step."""
        if self.whole_episodes:
            return self.state
        return self.problem.start(len(self.slots), torch.Generator().manual_seed(0))

    def finished(self) -> dict[str, float]:
        """The mean return of the last round's finished episodes, where those begin at the task's own start."""
        whole = len(self._returns) and self.whole_episodes
        return {"train/return": float(self._returns.mean())} if whole else {}

    def _tally(self, rollout: Rollout) -> None:
        final_reward = self.problem.final_reward(rollout.next_state.flatten(0, 1)).view_as(rollout.reward)
        step_pay = rollout.reward + torch.where(rollout.done, final_reward, 0.0).float()
        paid = torch.cat([self.earned[None], step_pay])
        # Each slot numbers its episodes from 0. Row 0 of `paid` and the first step both belong to episode 0.
        numbers = torch.nn.functional.pad(rollout.cut.cumsum(0), (0, 0, 2, 0))
        episode, running = numbers[:-1], numbers[-1:]
        totals = torch.zeros_like(paid).scatter_add_(0, episode, paid)
        self._returns = totals[(torch.arange(len(paid))[:, None] < running) & ~totals.isnan()]
        self.earned = totals.gather(0, running)[0]

    def _restart(self, next_state: Tensor, slots: Tensor) -> None:
        self.state = next_state
        if len(slots):
            self.state = next_state.index_put((slots,), self.episodes.begin(slots))
            self.age[slots] = 0
            self.counts["episodes"] += len(slots)
            if self.beta_range:
                self.beta = self.beta.index_put((slots,), self._draw_beta(len(slots)))

    def _draw_beta(self, n: int) -> Tensor:
        if self.beta_range is None:
            return torch.full((n,), float(self.network.ensemble.beta))
        low, high = self.beta_range
        return low + (high - low) * torch.rand(n, generator=self.generator)

    def _refuse_nan(self, rollout: Rollout) -> None:
        for name, values in (("observation", rollout.next_state), ("reward", rollout.reward[..., None])):
            if values.is_floating_point() and not values.isfinite().all():
                t, slot = (~values.isfinite()).any(2).nonzero()[0].tolist()
                step = self.counts["env_steps"] + t * len(self.slots) + slot + 1
                raise InputError(f"environment step {step}: the {name} holds NaN or infinity")

    def state_dict(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "beta": self.beta,
            "age": self.age,
            "earned": self.earned,
            "explorer": self.explorer.state_dict(),
            "episodes": self.episodes.hidden_state(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """In another number of environments, the fresh episodes are kept."""
        if len(saved["state"]) != len(self.state):
            return
        self.beta, self.age, self.earned = saved["beta"], saved["age"], saved["earned"]
        self.explorer.load_state_dict(saved["explorer"])
        self.state = self.episodes.restore(saved["episodes"], saved["state"])


def _without_idle_steps(rollout: Rollout, log_z_sa: Tensor, idle: Tensor) -> tuple[Rollout, Tensor]:
    """Puts in their place a step that another slot took at the same time, and so whatever its outcome."""
    slots = torch.arange(idle.shape[1])
    time, source = torch.arange(len(idle))[:, None], torch.where(idle, idle.byte().argmin(1, keepdim=True), slots)
    filled = Rollout(*(field[time, source] for field in rollout))
    return filled._replace(cut=filled.cut | idle), log_z_sa[time, source]
