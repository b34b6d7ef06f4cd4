"""What the network should have said. Shapes are time first, [T, N]; `log_z_sa` is [T, N, A]."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.envs.listing import distinct
from zdeep.learn.replay import Rollout
from zdeep.nets.heads import Head, StateActionHead


class Residuals(NamedTuple):
    """For each step: the network's output in `column`, and the one-step log residual of its Bellman equation."""

    column: Tensor
    predicted: Tensor
    delta: Tensor


class Targets(NamedTuple):
    """A regression problem: U states, and for each of the head's W columns a target and a weight."""

    state: Tensor  # [U, D]
    beta: Tensor  # [U]
    log_z: Tensor  # [U, W]
    weight: Tensor  # [U, W]


def sampled_residuals(head: Head, rollout: Rollout, log_z_sa: Tensor) -> Residuals:
    """beta r + mu + gamma log Z(s') - log Z(s, a), from the one s' that happened (Rahme & Adams, Eq. 22)."""
    env, ensemble, action = head.env, head.ensemble, rollout.action[..., None]
    log_z_next, edge = log_z_sa.logsumexp(2).roll(-1, 0), rollout.cut.clone()
    edge[-1] = True
    landed, beta = rollout.next_state[edge], rollout.beta[edge]
    log_z_next[edge] = torch.where(
        rollout.done[edge], beta * env.final_reward(landed).float(), head.log_z(landed, beta)
    )
    x = rollout.beta * rollout.reward + ensemble.mu + ensemble.gamma * log_z_next
    if (log_prior := env.log_prior(rollout.state.flatten(0, 1))) is not None:
        x += log_prior.reshape(log_z_sa.shape).gather(2, action)[..., 0]
    predicted = log_z_sa.gather(2, action)[..., 0]
    return Residuals(rollout.action, predicted, x - predicted)


def expected_residuals(head: Head, rollout: Rollout, log_z_sa: Tensor) -> Residuals:
    """lse_a log Z(s, a) - log Z(s), through the model (Eqs. 4, 12 and 17; on beliefs, Eq. 16)."""
    predicted = head.log_z(rollout.state.flatten(0, 1), rollout.beta.flatten()).view_as(rollout.beta)
    return Residuals(torch.zeros_like(rollout.action), predicted, log_z_sa.logsumexp(2) - predicted)


def geometric_trace(delta: Tensor, carry: Tensor) -> Tensor:
    """D_t = delta_t + carry_t D_(t+1): Retrace (Munos et al., 2016) on log residuals."""
    total = delta.clone()
    for t in reversed(range(len(delta) - 1)):
        total[t].addcmul_(carry[t], total[t + 1])
    return total


def arithmetic_trace(delta: Tensor, carry: Tensor) -> Tensor:
    """e^D_t = e^delta_t (1 + carry_t (e^D_(t+1) - 1)), whose mean is 1 wherever that of e^delta is."""
    total, stay, go = delta.clone(), (-carry).log1p(), carry.log()
    for t in reversed(range(len(delta) - 1)):
        total[t] += torch.logaddexp(stay[t], go[t] + total[t + 1])
    return total


def is_tilted(head: Head) -> bool:
    """Whether landing states count in proportion to their Z, as the averaged backup has it."""
    return head.ensemble.backup == "averaged" and not head.env.deterministic


def is_arithmetic(head: Head) -> bool:
    """Whether that must be learned from samples."""
    return isinstance(head, StateActionHead) and is_tilted(head)


def one_step(head: Head, rollout: Rollout, log_z_sa: Tensor) -> Residuals:
    return (sampled_residuals if isinstance(head, StateActionHead) else expected_residuals)(head, rollout, log_z_sa)


def along_episodes(head: Head, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals, trace: float) -> Tensor:
    """Each step's residual plus the later ones of its episode, under truncated importance weights."""
    policy = log_z_sa.softmax(2).gather(2, rollout.action[..., None])[..., 0]
    weight = trace * (policy / rollout.behaviour).clamp(max=1.0)
    if isinstance(head, StateActionHead):  # the first action is given, so the weight is that of the next
        weight = weight.roll(-1, 0)
    elif is_tilted(head):
        weight = weight * sampled_residuals(head, rollout, log_z_sa).delta.exp().clamp(max=1.0)
    carry = head.ensemble.gamma * weight * ~rollout.cut
    return (arithmetic_trace if is_arithmetic(head) else geometric_trace)(residuals.delta, carry)


def across_episodes(
    head: Head, rollout: Rollout, log_z_sa: Tensor, residuals: Residuals, trace: float, sweeps: int
) -> Tensor:
    """Each step's correction after `sweeps` more passes of the one-step rule over all steps of the rollout.

    Episodes that meet in a state share what they found beyond it (graph backup; Jiang et al., 2022). The log-sum-exp is
    redone in each pass, so news travels through actions that the policy still thinks poor, where a trace is cut.
    """
    n_actions, steps = head.env.n_actions, rollout.action.numel()
    first, row = distinct(torch.cat([head.env.keys(rollout.state), head.env.keys(rollout.next_state)]).flatten())
    source, landed, sampled = row[:steps], row[steps:], isinstance(head, StateActionHead)
    # Even with a model the passes see sampled steps only. Mixing the two would make loops that gain without end.
    delta = (residuals if sampled else sampled_residuals(head, rollout, log_z_sa)).delta.flatten()
    entry, carry = source * n_actions + rollout.action.flatten(), trace * head.ensemble.gamma * ~rollout.done.flatten()
    visit = torch.zeros(len(first), dtype=torch.long).scatter_(0, source, torch.arange(steps))
    left = torch.zeros(len(first)).scatter_(0, source, 1.0)  # states only landed in have nothing to pass on
    known = log_z_sa.flatten(0, 1)[visit]
    old, mean, change = known.logsumexp(1), _averager(entry, known.numel(), is_tilted(head)), torch.zeros(len(first))
    for _ in range(sweeps):
        correction = mean(torch.addcmul(delta, carry, change.index_select(0, landed)))
        change = ((known + correction.view_as(known)).logsumexp(1) - old) * left
    if sampled:
        return (delta + carry * change[landed]).view_as(residuals.delta)
    return residuals.delta + change[source].view_as(residuals.delta)


def pool(head: Head, rollout: Rollout, residuals: Residuals, correction: Tensor, alpha: float) -> Targets:
    """Merge the visits to each state into one row, and move a share `alpha` of the way to their mean target.

    The mean is all that either loss reads of the visits. Where steps are random, rows keep their counts as weights,
    since how often an action is retried depends on how it turned out.
    """
    state, beta = rollout.state.flatten(0, 1), rollout.beta.flatten()
    row = torch.arange(len(state))
    if head.env.discrete and head.beta_range is None:
        first, row = distinct(head.env.keys(state))
        state, beta = state[first], beta[first]
    sampled = isinstance(head, StateActionHead)
    width = head.env.n_actions if sampled else 1
    entry, size = row * width + residuals.column.flatten(), len(state) * width
    mean = _averager(entry, size, is_arithmetic(head))(correction.flatten())
    if is_arithmetic(head):
        step = torch.logaddexp(torch.tensor(1.0 - alpha).log(), torch.tensor(alpha).log() + mean)
    else:
        step = alpha * mean
    visits = torch.bincount(entry, minlength=size)
    weight = visits if sampled and not head.env.deterministic else visits.clamp(max=1)
    log_z = torch.zeros(size).scatter_(0, entry, residuals.predicted.flatten()) + step
    return Targets(state, beta, log_z.view(-1, width), (weight * len(state) / weight.sum()).view(-1, width))


def _averager(group: Tensor, size: int, arithmetic: bool) -> Callable[[Tensor], Tensor]:
    """A function from logs to each group's geometric or arithmetic mean, as a log. An empty group gets 0."""
    count = torch.bincount(group, minlength=size).clamp(min=1)

    def geometric_mean(logs: Tensor) -> Tensor:
        return torch.bincount(group, logs, minlength=size) / count

    def arithmetic_mean(logs: Tensor) -> Tensor:
        top = torch.zeros(size).scatter_reduce_(0, group, logs, "amax", include_self=False)
        return top + (torch.bincount(group, (logs - top[group]).exp(), minlength=size).clamp(min=1) / count).log()

    return arithmetic_mean if arithmetic else geometric_mean
