"""The chance recipe's backup, and the trace that carries it along the chains.

Shapes: the B states of a round, which are T steps of N chains; A actions, of which C are tried in each state.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.core.limits import MOST_TRIED
from zdeep.learn import ranks
from zdeep.learn.chains import ChainSample
from zdeep.learn.draws import (
    AN_EVALUATION,
    MOST_OUTCOMES,
    drawing_cost,
    drawn,
    listed,
    lists_outcomes,
    new_seed,
    once_each,
    step_weight,
)
from zdeep.learn.parts import Backup, Context, Network, Residuals, State
from zdeep.nets.chance import ChanceHead
from zdeep.nets.heads import BACKUP_POWERS, ILLEGAL
from zdeep.protocol.sampling import draw

MOST_ENTRIES = 2**21  # of the landing states that are held at once
A_STATE = 25.0  # microseconds of draws for each, as `draws.py` counts them
FEWEST_DRAWS, MOST_DRAWS = 2, 128
LIKELIEST = MOST_TRIED // 2  # actions that are always tried
UNBIASED_FROM, STEEPEST = 0.25, 4.0  # of the averaged backup: a share of the run, and nats
LONGEST_UNDISCOUNTED = 128  # steps that an episode is taken to have left, where none is seen to end
LEAST_ALPHA = 0.01
STARTS = 256  # at which the network's log Z is held to the policy's value


@dataclass(frozen=True)
class DrawResiduals(Residuals):
    """`predicted` and `delta` are [B]."""

    action: Tensor  # [B, C]
    real: Tensor  # [B, C], false for the repeats that fill a row with fewer legal actions
    log_z_sa: Tensor  # [B, C]
    level_change: Tensor  # [counts], which `head.level` is about to take
    left: Tensor  # [B], what will then be left of `delta`


def level_alpha(progress: float) -> float:
    """The share of its measured error by which the level moves. It falls, to average the noise of many rounds."""
    return min(1.0, max(LEAST_ALPHA, 2 * (1 - progress) ** 2))


class DrawBackup(Backup):
    """Several actions in each state, through `outcomes` or by `draws` steps each under common random numbers.

    The residual is sum_a policy (log Z(s, a) - log policy) - log Z(s). It is linear in the noisy log Z(s, a), where a
    log-sum-exp would turn their noise into a bias, and the two agree once the policy is their softmax.
    """

    head: ChanceHead

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.lists = lists_outcomes(self.problem)
        self.noisy = not (self.lists or self.problem.deterministic)
        self.draws = 2.0 * FEWEST_DRAWS if self.noisy else 1.0
        self._work = 0.0
        self.power = BACKUP_POWERS[self.ensemble.backup]
        # With a step counter an error in every step adds up over the steps that are left, and else over all alike.
        discounts = self.ensemble.gamma ** torch.arange(len(self.head.level), dtype=torch.float64)
        self.shape = discounts.cumsum(0).flip(0)
        self.starts = self.problem.start(STARTS, torch.Generator().manual_seed(0))
        self.restart()

    def restart(self) -> None:
        self.value: float | None = None  # log Z at the start, as the rounds so far have measured it

    def residuals(self, sample: ChainSample, progress: float) -> DrawResiduals:
        state, log_z, log_policy = (part.flatten(0, 1) for part in (sample.state, sample.log_z, sample.log_policy))
        action, share = self._tried(log_policy)
        own = log_policy.gather(1, action).double()
        real = own > ILLEGAL
        action = torch.where(real, action, log_policy.argmax(1, keepdim=True))
        log_z_sa, goes_on = self._refined(state, action, share, progress)
        error = (log_z_sa - own - log_z[:, None]).masked_fill(~real, 0.0)
        if self.power and self.noisy and progress > UNBIASED_FROM:
            # The log of a mean of draws is too low. This has mean 0 where the network's Z(s, a) is the true mean.
            error = error.clamp(max=STEEPEST).expm1() + (error - STEEPEST).relu()
            log_z_sa = torch.where(real, log_z[:, None] + own + error, log_z_sa)
        delta = (share * error).sum(1)
        count = self.head.counter(state)
        later = self.shape[(count + 1).clamp(max=len(self.shape) - 1)]
        leak = self.shape[count] - self.ensemble.gamma * (share * goes_on).sum(1) * later
        step = self._level_step(self._measured_error(sample, delta, leak), progress)
        return DrawResiduals(log_z, delta, action, real, log_z_sa, step * self.shape, delta - step * leak)

    def _tried(self, log_policy: Tensor) -> tuple[Tensor, Tensor]:
        """Actions [B, C], and weights that make a sum over them an unbiased mean under the policy.

        Of many, these are the likeliest, one that stands for the rest of the policy, and some that a hot policy draws.
        """
        n, generator = log_policy.shape[1], self.context.generator
        if n <= MOST_TRIED:
            return torch.arange(n).expand(len(log_policy), n), log_policy.double().softmax(1)
        policy, likeliest = log_policy.double().softmax(1), log_policy.topk(LIKELIEST).indices
        rest = policy.scatter(1, likeliest, 0.0)
        others = log_policy.scatter(1, likeliest, 2 * ILLEGAL)
        stand_in = draw(others.softmax(1), generator)[:, None]
        # A heavy tail, so that an action which is wrongly thought to be very bad is still tried.
        odds = 1 / (1 - others / self.head.action_gap).scatter(1, stand_in, torch.inf)
        luck = torch.empty_like(odds).exponential_(generator=generator)
        hot = (odds / luck).topk(MOST_TRIED - LIKELIEST - 1).indices
        share = [policy.gather(1, likeliest), rest.sum(1, keepdim=True), policy.new_zeros(hot.shape)]
        return torch.cat([likeliest, stand_in, hot], 1), torch.cat(share, 1)

    def _refined(self, state: Tensor, action: Tensor, share: Tensor, progress: float) -> tuple[Tensor, Tensor]:
        """log Z(s, a) [B, C], and the chance that the episode goes on.

        The noise that a state's actions share does not cancel from log Z(s), so the likeliest gets as many draws
        again as all the others, and they move with it. Draws are cheap where most land alike, so their number follows
        what the last round cost. Noise matters most at the end, which gets six times the work of the beginning.
        """
        draws, self._work = round(self.draws), 0.0
        log_z_sa, goes_on = self._backed_up(state, action, draws)
        if not self.noisy:
            return log_z_sa, goes_on
        if (tried := action.shape[1]) > 1 and not self.power:
            best = share.argmax(1, keepdim=True)
            again = self._backed_up(state, action.gather(1, best), draws * (tried - 1))[0]
            log_z_sa = log_z_sa + (again - log_z_sa.gather(1, best)) * (tried - 1) / tried
        allowed = A_STATE * len(state) * (0.5 + 2.5 * progress**4)
        self.draws = min(MOST_DRAWS, max(FEWEST_DRAWS, self.draws * (allowed / self._work) ** 0.5))
        return log_z_sa, goes_on

    def _backed_up(self, state: Tensor, action: Tensor, draws: int) -> tuple[Tensor, Tensor]:
        rows = MOST_OUTCOMES if self.lists else action.shape[1] * draws
        size = max(1, MOST_ENTRIES // (rows * state.shape[1]))
        parts = [self._part(*some, draws) for some in zip(state.split(size), action.split(size), strict=True)]
        log_z_sa, goes_on = zip(*parts, strict=True)
        return torch.cat(log_z_sa), torch.cat(goes_on)

    def _part(self, state: Tensor, action: Tensor, draws: int) -> tuple[Tensor, Tensor]:
        problem, ensemble, context = self.problem, self.ensemble, self.context
        if self.lists:
            landed, prob, reward = listed(problem, state, action.T)
        else:
            landed, prob, reward = drawn(problem, state, action.T, draws, new_seed(context.generator))
            context.source.counts["env_steps"] += reward.numel()
            self._work += reward.numel() * drawing_cost(state)
        log_z, live = once_each(problem, landed, self._log_z, lambda some: ~problem.terminal(some))
        largest = ensemble.beta * float(reward.abs().max()) + abs(ensemble.mu)
        context.largest_step = max(context.largest_step, largest)
        x = zf.backup(log_z, reward.double(), prob, beta=ensemble.beta, gamma=ensemble.gamma, power=self.power)
        return (x + step_weight(problem, ensemble, state, action.T)).T, (prob * live).sum(2).T

    def _log_z(self, state: Tensor) -> Tensor:
        """It also notes the endings, and the work."""
        context, log_z, ended = self.context, self.head.log_z_at(state), self.problem.terminal(state)
        context.largest_step = max(context.largest_step, float((log_z * ended).abs().max()))
        context.met_dead_end |= bool((~ended & ~self.problem.legal(state).any(1)).any())
        self._work += AN_EVALUATION * len(state)
        return log_z

    def _level_step(self, error: float, progress: float) -> float:
        """The multiple of `shape` that puts log Z at the start on the running mean of its measurements."""
        claimed = float(ranks.average(self.head.log_z_at(self.starts).mean()))
        shape = float(self.shape[self.head.counter(self.starts)].mean())
        before = claimed if self.value is None else self.value
        self.value = before + level_alpha(progress) * self.context.caution * (claimed + error * shape - before)
        return (self.value - claimed) / shape

    def _measured_error(self, sample: ChainSample, delta: Tensor, leak: Tensor) -> float:
        """The multiple of `shape` that makes the policy's own residuals sum to 0, and so log Z its value.

        `leak` is by how much one such multiple lowers each residual. For a task that never ends it is 1 - gamma, and
        the step is what backups alone would take 1 / (1 - gamma) rounds to make.
        """
        own_delta, own_leak = (part.view_as(sample.log_z)[:, : sample.on_policy].mean() for part in (delta, leak))
        own_delta, own_leak, any_leak = ranks.average(torch.stack([own_delta, own_leak, leak.mean()]))
        least = 1 / LONGEST_UNDISCOUNTED if self.ensemble.gamma == 1 else 1 - self.ensemble.gamma
        return float(own_delta) / max(float(own_leak), float(any_leak), least)

    def state_dict(self) -> State:
        return {"draws": self.draws, "value": self.value}

    def load_state_dict(self, saved: State) -> None:
        self.draws, self.value = saved["draws"], saved["value"]


def chain_trace(
    network: Network, sample: ChainSample, residuals: DrawResiduals, progress: float, final_decay: float
) -> Tensor:
    """[B], by Retrace. A long trace brings news from afar and a short one less noise, so it shortens over the run."""
    decay = 1 - progress * (1 - final_decay)
    return zf.retrace(residuals.left.view_as(sample.carry), decay * sample.carry).flatten()
