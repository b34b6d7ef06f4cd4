"""Trajectory balance (Malkin et al., 2022): log Z(start) + sum log policy should be each episode's log weight.

Z sums over episodes, so there is no backward policy to learn. Only the policy and log Z at the start are trained.
Shapes: N episodes with R steps in all, which lie in order of time.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from zdeep import functional as zf
from zdeep.baselines.network import Units, gradient_steps
from zdeep.learn.multistep import one_step
from zdeep.learn.parts import Backup, Context, Network, Recipe, Residuals, Source, Targets
from zdeep.learn.settings import ExploreSettings, OptimSettings
from zdeep.protocol.sampling import draw, taken

MOST_ENTRIES = 2**24  # of a round's states, which limits its episodes where they are long
FEWEST_EPISODES = 4  # in a gradient step
FAILURE_NATS = 3.0  # the residual of an episode that does not end, in place of infinity


@dataclass(frozen=True)
class Trajectories:
    state: Tensor  # [R, D]; the first N are the starts
    action: Tensor  # [R]
    episode: Tensor  # [R]
    log_weight: Tensor  # [N], beta return + mu length + log prior; -inf if it did not end
    log_prob: Tensor  # [N], under the policy


class WholeEpisodes(Source):
    """Episodes of the policy from the task's start to their end, with uniform actions mixed in."""

    def __init__(self, context: Context, explore: ExploreSettings) -> None:
        super().__init__(context)
        self.explore = explore
        width = self.problem.start(1, torch.Generator()).shape[1]
        affordable = MOST_ENTRIES // (self.problem.max_steps * width)
        self.n = max(FEWEST_EPISODES, min(context.settings.envs, affordable))
        self._mean_return = math.nan

    def draw(self, progress: float) -> Trajectories:
        problem, beta, generator = self.problem, self.ensemble.beta, self.context.generator
        state, episode = problem.start(self.n, generator), torch.arange(self.n)
        rows: list[tuple[Tensor, Tensor, Tensor]] = []
        earned, log_weight, log_prob = torch.zeros(3, self.n, dtype=torch.float64)
        ended = torch.zeros(self.n, dtype=torch.bool)
        while len(episode) and len(rows) < problem.max_steps:
            action, log_policy = self._act(state, self.explore.epsilon_at(progress))
            rows.append((state, action, episode))
            landed, reward = problem.step(state, action, generator)
            done = problem.terminal(landed)
            if done.any():
                reward = reward + torch.where(done, problem.final_reward(landed), 0.0)
            gain = zf.backup(torch.zeros(()), reward.double(), beta=beta, mu=self.ensemble.mu)
            self.context.largest_step = max(self.context.largest_step, float(gain.abs().max()))
            if (log_prior := problem.log_prior(state)) is not None:
                gain += taken(log_prior, action)
            earned[episode] += reward
            log_weight[episode] += gain
            log_prob[episode] += log_policy
            ended[episode] = done
            live = ~done & problem.legal(landed).any(1)
            state, episode = landed[live], episode[live]
        state, action, episode = map(torch.cat, zip(*rows, strict=True))
        self.counts["env_steps"] += len(action)
        self.counts["episodes"] += self.n
        self.counts["ended"] += int(ended.sum())
        self._mean_return = float(earned.mean())
        return Trajectories(state, action, episode, log_weight.masked_fill(~ended, -math.inf), log_prob)

    def _act(self, state: Tensor, epsilon: float) -> tuple[Tensor, Tensor]:
        """Actions, and their logs under the policy itself."""
        log_policy = self.network.log_z_sa(state, torch.full((len(state),), self.ensemble.beta)).log_softmax(1)
        legal = self.problem.legal(state)
        mixed = (1 - epsilon) * log_policy.exp() + epsilon * legal / legal.sum(1, keepdim=True)
        action = draw(mixed, self.context.generator)
        return action, taken(log_policy, action)

    def metrics(self) -> dict[str, float]:
        return {"train/return": self._mean_return}


class Balance(Backup):
    """One residual for each episode."""

    def residuals(self, sample: Trajectories, progress: float) -> Residuals:
        starts = sample.state[: len(sample.log_weight)]
        log_z = self.network.log_z(starts, torch.full((len(starts),), self.ensemble.beta))
        delta = sample.log_weight - sample.log_prob - log_z
        return Residuals(log_z, delta.nan_to_num(nan=math.nan, neginf=-FAILURE_NATS))


def episode_rows(
    network: Network, sample: Trajectories, residuals: Residuals, corrections: Tensor, progress: float
) -> Targets:
    """A row for each step. An episode's loss is counted at its first."""
    n_steps, episode = len(sample.action), sample.episode
    balanced = (residuals.predicted + corrections).float()[episode]
    is_first = torch.arange(n_steps) < len(sample.log_weight)
    beta, extra = torch.full((n_steps,), network.ensemble.beta), (sample.action, episode, sample.log_weight[episode])
    return Targets(sample.state, beta, balanced[:, None], is_first[:, None].float(), extra)


def episode_batches(context: Context, targets: Targets, updates: int) -> list[Tensor | slice]:
    """The round's episodes, dealt out in turn."""
    episode, n = targets.extra[1], int(targets.weight.sum())
    hands = min(updates, n // FEWEST_EPISODES)
    return [(episode % hands == update % hands).nonzero()[:, 0] for update in range(updates)]


def balance_loss(log_z_sa: Tensor, batch: Targets) -> Tensor:
    """The squared residual of each row's episode, with the part that all of them share taken apart.

    The paper gives log Z a parameter with a far higher learning rate, so that its error does not drown the policy's
    gradient. Here log Z is the network's. So the policy sees the residuals less their mean, as if log Z were already
    right (Richter et al., 2020), and log Z alone moves towards that mean.
    """
    action, episode, log_weight = batch.extra
    member, n = episode.unique(return_inverse=True)[1], int(batch.weight.sum())
    log_z, log_weight = log_z_sa[:n].logsumexp(1).double(), log_weight[:n]
    log_prob = log_z.new_zeros(n).index_add(0, member, taken(log_z_sa.log_softmax(1), action).double())
    ended = log_weight.isfinite()
    log_weight = log_weight.masked_fill(~ended, 0.0)
    shared = ((log_weight - log_prob - log_z).detach() * ended).sum() / ended.sum().clamp(min=1)
    of_policy = zf.z_learning_loss(log_z + shared + log_prob, log_weight)
    of_log_z = functional.huber_loss(log_z, log_z.detach() + shared, reduction="none")
    of_failure = FAILURE_NATS * (FAILURE_NATS / 2 + log_prob - log_prob.detach())  # the square's tangent there
    return torch.where(ended, of_policy + of_log_z, of_failure)[member, None]


def trajectory_balance(explore: ExploreSettings, optim: OptimSettings) -> Recipe:
    return Recipe(
        source=partial(WholeEpisodes, explore=explore),
        backup=Balance,
        multistep=one_step,
        interpolate=episode_rows,
        level=Units,
        regress=gradient_steps(optim, balance_loss, episode_batches),
    )
