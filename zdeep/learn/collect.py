"""Running many training episodes side by side."""

from typing import Any

import torch
from torch import Generator, Tensor

from zdeep.core.errors import InputError
from zdeep.learn.algorithm import Algorithm
from zdeep.learn.explore import Explorer
from zdeep.learn.network import Network
from zdeep.learn.replay import Rollout
from zdeep.learn.settings import ExploreSettings


class Collector:
    """Episodes carry on from one round to the next. Each keeps its own beta, if the network learns a range."""

    def __init__(
        self, network: Network, algorithm: Algorithm, n: int, settings: ExploreSettings, generator: Generator
    ) -> None:
        self.network, self.problem, self.generator = network, network.problem, generator
        self.limit, self.whole_episodes = algorithm.episode_limit, algorithm.whole_episodes
        self.beta_range = network.head.beta_range
        self.episodes = self.problem.episodes(n, generator, training=True)
        self.explorer = Explorer(self.problem, n, algorithm, settings, generator)
        self.slots = torch.arange(n)
        self.state, self.beta = self.episodes.begin(self.slots), self._draw_beta(n)
        self.age = self.limit - algorithm.stagger + torch.randint(algorithm.stagger, (n,), generator=generator)
        self.earned = torch.zeros(n)  # the return so far of each running episode
        self._returns = torch.zeros(0)
        self.counts = {"env_steps": 0, "episodes": n, "ended": 0}

    def collect(self, steps: int, progress: float) -> tuple[Rollout, Tensor]:
        """The next `steps` steps of every episode, and the network's log Z(s, a) [T, N, A] along them."""
        rows, seen = [], []
        self.explorer.begin_round(progress)
        for _ in range(steps):
            state, beta = self.state, self.beta
            log_z_sa = self.network.log_z_sa(state, beta)
            action, behaviour = self.explorer.act(state, log_z_sa)
            next_state, reward, done, truncated = self.episodes.step(self.slots, state, action)
            self.age += 1
            cut = done | truncated | (self.age >= self.limit) | ~self.problem.legal(next_state).any(1)
            self._restart(next_state, cut.nonzero()[:, 0])
            self.explorer.observe(state, log_z_sa, action, self.state, cut)
            rows.append((state, next_state, action, reward.float(), beta, behaviour, done, cut))
            seen.append(log_z_sa)
        rollout = Rollout(*map(torch.stack, zip(*rows, strict=True)))
        self._refuse_nan(rollout)
        self._tally(rollout)
        self.counts["env_steps"] += rollout.action.numel()
        self.counts["ended"] += int(rollout.done.sum())
        return rollout, torch.stack(seen)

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
        self._returns = totals[torch.arange(len(paid))[:, None] < running]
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
            "counts": self.counts,
            "explorer": self.explorer.state_dict(),
            "episodes": self.episodes.hidden_state(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.beta, self.age, self.counts = saved["beta"], saved["age"], saved["counts"]
        self.earned = saved["earned"]
        self.explorer.load_state_dict(saved["explorer"])
        self.state = self.episodes.restore(saved["episodes"], saved["state"])
