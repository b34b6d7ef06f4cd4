"""Whole episodes from a policy."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from zdeep.infer.guide import Guide, at
from zdeep.protocol.episodes import Episodes
from zdeep.protocol.sampling import draw, taken

# Gets the slots, their actions (None at first) and their states.
Watcher = Callable[[Episodes, Tensor, Tensor | None, Tensor], None]
MAX_FRAMES = 500


class Totals(NamedTuple):
    """One entry for each episode."""

    total_reward: Tensor
    log_weight: Tensor  # beta return + mu length + log prior - log policy, each step discounted
    unplayed: Tensor  # the discount at which the episode was cut off; else 0
    worst_step: Tensor  # the least beta r + mu + log prior - log policy, or 0
    final: Tensor  # beta times the final reward
    ended: Tensor
    cut_off: Tensor  # neither ended nor at a dead end
    at_limit: Tensor  # cut off by zdeep, and not by the environment


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One episode of T steps, from `Agent.sample`.

    Attributes:
        observations: [T + 1, D], flattened. In a POMDP they are the hidden states.
        actions: T actions of the environment's own space.
        total_reward: The return, with the final reward. It is discounted only in a POMDP.
        log_weight: beta return + mu length + log prior - log policy, with each step discounted.
        ended: Whether it reached a terminal state, and was neither cut off nor left at a dead end.
        seen: [T], where the state is hidden: what was observed after each action.
    """

    observations: np.ndarray
    actions: np.ndarray
    total_reward: float
    log_weight: float
    ended: bool
    seen: np.ndarray | None = None


@torch.no_grad()
def play(
    guide: Guide,
    n: int,
    beta: float,
    generator: Generator,
    greedy: bool = False,
    starts: Tensor | None = None,
    watch: Watcher | None = None,
    limit: int | None = None,
) -> Totals:
    """Play n episodes in the environment itself, or from `starts` [n, D] in its model, up to a `limit` on steps."""
    problem, parts = guide.problem, []
    for slots in torch.arange(n).split(problem.parallel if starts is None else 4096):
        in_model = Episodes(problem, generator, training=False)
        episodes = problem.episodes(len(slots), generator, training=False) if starts is None else in_model
        with closing(episodes):
            state = episodes.begin(slots - slots[0]) if starts is None else starts[slots]
            parts.append(
                _play_batch(guide, episodes, state, int(slots[0]), beta, greedy, watch, limit or problem.max_steps)
            )
    return Totals(*map(torch.cat, zip(*parts, strict=True)))


def _play_batch(
    guide: Guide,
    episodes: Episodes,
    state: Tensor,
    first: int,
    beta: float,
    greedy: bool,
    watch: Watcher | None,
    limit: int,
) -> Totals:
    problem, ensemble, slots = guide.problem, guide.ensemble, torch.arange(len(state))
    total_reward, log_weight, unplayed, worst_step, final = torch.zeros(5, len(state), dtype=torch.float64)
    ended, cut_off, at_limit = torch.zeros(3, len(state), dtype=torch.bool)
    done, truncated, action = problem.terminal(state), torch.zeros_like(ended), None
    for time in range(limit + 1):
        if watch:
            watch(episodes, first + slots, action, state)
        discount, alive = ensemble.gamma**time, ~done & problem.legal(state).any(1)
        late = alive & (truncated | (time == limit))
        if not (going := alive & ~late).all():
            final_reward = problem.final_reward(state[done]).double()
            total_reward[slots[done]] += final_reward
            log_weight[slots[done]] += discount * beta * final_reward
            ended[slots[done]], cut_off[slots[late]] = True, True
            at_limit[slots[late & ~truncated]] = True
            final[slots[done]], unplayed[slots[late]] = beta * final_reward, discount
            slots, state = slots[going], state[going]
            if not len(slots):
                break
        log_policy = guide.log_z_sa(state, at(beta, state)).double().log_softmax(-1)
        action = log_policy.argmax(-1) if greedy else draw(log_policy.exp(), episodes.generator)
        log_prior = problem.log_prior(state)
        surprise = taken(-log_policy if log_prior is None else log_prior - log_policy, action, problem.factors)
        state, reward, done, truncated = episodes.step(slots, state, action)
        total_reward[slots] += reward
        gain = beta * reward.double() + ensemble.mu + surprise
        log_weight[slots] += discount * gain
        worst_step[slots] = worst_step[slots].minimum(gain)
    return Totals(total_reward, log_weight, unplayed, worst_step, final, ended, cut_off, at_limit)


def sample(guide: Guide, n: int, beta: float, generator: Generator, start: Tensor | None = None) -> list[Trajectory]:
    """`start` [1, D] replaces the problem's own."""
    owners, actions, states = [], [], []

    def keep(_: Episodes, slots: Tensor, action: Tensor | None, state: Tensor) -> None:
        owners.append(slots)
        shape = (len(slots), len(factors)) if (factors := guide.problem.factors) else slots.shape
        actions.append(torch.zeros(shape, dtype=torch.long) if action is None else action)
        states.append(state.int() if state.dtype == torch.long else state)

    totals = play(guide, n, beta, generator, starts=None if start is None else start.expand(n, -1), watch=keep)
    owner, order = torch.cat(owners).sort(stable=True)
    lengths = torch.bincount(owner).tolist()
    paths = zip(torch.cat(states)[order].split(lengths), torch.cat(actions)[order].split(lengths), strict=True)
    numbers = zip(totals.total_reward.tolist(), totals.log_weight.tolist(), totals.ended.tolist(), strict=True)
    return [Trajectory(s.numpy(), a[1:].numpy(), *rest) for (s, a), rest in zip(paths, numbers, strict=True)]


def film(guide: Guide, beta: float, generator: Generator) -> list[np.ndarray]:
    """The frames of one greedy episode; none if the environment cannot draw."""
    frames: list[np.ndarray] = []

    def shoot(episodes: Episodes, _: Tensor, action: Tensor | None, state: Tensor) -> None:
        draws = action is None or frames  # one failed try is enough
        if draws and len(frames) < MAX_FRAMES and (frame := episodes.frame(state[0])) is not None:
            frames.append(frame)

    play(guide, 1, beta, generator, greedy=True, watch=shoot)
    return frames
