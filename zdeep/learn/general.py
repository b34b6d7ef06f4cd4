"""The general recipe, for deterministic problems whose episodes do not come back: on-policy backups through the model.

log Z(s) is fitted to a backup over its actions, and the policy to that backup's softmax. Shapes are time first, [T, N].
"""

from typing import NamedTuple

import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor
from torch.nn import functional

from zdeep.learn import ranks
from zdeep.learn.backups import MOST_TRIED, StateResiduals, shared_error, tried_log_z
from zdeep.learn.collect import Rollout
from zdeep.learn.parts import Backup, Context, Round, State, Targets
from zdeep.learn.regress import Loss, power_loss
from zdeep.learn.schedules import Schedule
from zdeep.learn.sources import Steps
from zdeep.nets.general import DEAD_END, GeneralHead
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.env import is_live
from zdeep.protocol.listing import distinct
from zdeep.protocol.sampling import likeliest

LARGEST_UNIT = 1e4  # stands for that of power 0
DOOMED = 20.0  # nats below its cursor's level: the target of a state whose actions all lead to dead ends
RAREST = -100.0  # of a log policy
RARE_WEIGHT = 0.01  # of the errors in a log policy, which keeps log Z(s, a) right for actions that are seldom taken
LEVEL_RATE = 0.3
TABLE_ROUNDS = 2  # more collections in a round that takes no gradient steps
LARGEST_CORRECTION = 5.0
OFTEN = 8  # visits to a state in a round; with so many, the table does not go stale while the network still moves


def tempered_mean(error: Tensor, weight: Tensor, group: Tensor, n: int, unit: float) -> Tensor:
    """For each of n groups, the change that the tempered loss asks of all its members."""
    total = torch.bincount(group, weight, n).clamp(min=1e-9)
    centre = torch.bincount(group, weight * error, n) / total
    ratio = ((error - centre[group]) / unit).clamp(max=600).double().exp()
    return centre + unit * (torch.bincount(group, weight * ratio, n) / total).clamp(min=1).log().float()


class Levels:
    """Remembers where each cursor last led, so that a change also crosses those that a round did not visit."""

    def __init__(self, n: int, length: int) -> None:
        self.led_to = torch.full((n,), -1)
        self.damping = 1 - 0.25 / length  # a cursor may lead to itself in every step that was seen

    def changes(self, residual: Tensor, here: Tensor, there: Tensor, goes_on: Tensor) -> Tensor:
        """From each cursor's mean residual, and steps from the cursors `here` to `there`."""
        n, visits = len(residual), torch.bincount(here, minlength=len(residual))
        onward = goes_on & (here != there)
        self.led_to.scatter_reduce_(0, here[onward], there[onward], "amax", include_self=False)
        skipped = ((visits == 0) & (self.led_to >= 0)).nonzero()[:, 0]
        share = torch.cat([goes_on / visits[here], torch.ones(len(skipped))]).double().numpy()
        ends = torch.cat([here, skipped]).numpy(), torch.cat([there, self.led_to[skipped]]).numpy()
        system = sparse.eye_array(n, format="csc") - self.damping * sparse.csc_array((share, ends), shape=(n, n))
        return torch.from_numpy(spsolve(system, residual.double().numpy())).float()


class _Backups(NamedTuple):
    """Of the U distinct states of a rollout."""

    row: Tensor  # [T N], each step's state among them
    state: Tensor
    beta: Tensor
    cursor: Tensor
    weight: Tensor  # the root of its visits: between the policy's own weights and none
    log_z: Tensor  # the network's
    delta: Tensor
    log_policy: Tensor  # [U, A], the backup's
    doomed: Tensor


class GeneralBackup(Backup):
    """With dead ends the loss is arithmetic, since any other learns to shun risk, and keeps few solutions of many.

    Without them it is tempered by the size of the errors: as bold as the geometric loss, but slower to drop a mode.
    This part also traces its residuals, and solves for the levels. `power` is None unless the user fixes it.
    """

    head: GeneralHead

    def __init__(self, context: Context, power: float | None, rate: Schedule) -> None:
        super().__init__(context)
        self.power, self.rate = 1.0 if power is None and self.head.layout.dead_ends else power, rate
        self.levels = Levels(len(self.head.level), self.head.layout.length)
        self._level_change, self._seen_whole = torch.zeros_like(self.head.level), False
        self.restart()

    def restart(self) -> None:
        self.unit = 2.0 if self.power is None else 1 / max(self.power, 1 / LARGEST_UNIT)

    def residuals(self, sample: Steps, progress: float) -> StateResiduals:
        fresh = sample.fresh
        found, shape = self._backups(fresh, sample.log_z_sa), fresh.action.shape
        row, visits = found.row, torch.bincount(found.row)
        self.network.repeats = self._seen_whole = bool(ranks.average(visits.float().mean()) >= OFTEN)
        policy = found.log_policy[row, fresh.action.flatten()].exp().view(shape)
        carry = self.context.settings.trace * (policy / fresh.behaviour).clamp(max=1.0) * ~fresh.cut
        traced = self._traced(self._beyond_level(fresh, found)[row].view(shape), carry)
        error = torch.bincount(row, traced.flatten()) / visits
        if self.power is None:
            self.unit = max(2.0, 4 * float(ranks.average((found.weight * error.abs()).mean())))
        power = torch.tensor(1 / self.unit if self.power is None else self.power, dtype=torch.float64)
        extra = found.log_policy, power.expand(len(error))
        targets = Targets(found.state, found.beta, (found.log_z + error)[:, None], found.weight[:, None], extra)
        return StateResiduals(found.log_z[row], (found.delta * ~found.doomed)[row], targets)

    def after_regression(self, formed: Round) -> None:
        head, context, targets, rate = self.head, self.context, formed.targets, self.rate(formed.progress)
        if not rate:  # the network is done, and the table takes up what it could not learn
            for _ in range(TABLE_ROUNDS):
                sample = context.source.draw(formed.progress)
                fresh, log_z_sa = sample.fresh, sample.log_z_sa
                found = self._backups(fresh, log_z_sa)
                log_z = found.log_z + self._beyond_level(fresh, found)
                self._correct_table(found.state, found.beta, torch.cat([log_z[:, None], found.log_policy], dim=1))
                head.level += context.caution * LEVEL_RATE * ranks.average(self._level_change)
            return
        if len(head.table) and self._seen_whole:
            self._correct_table(targets.state, targets.beta, torch.cat([targets.log_z, targets.extra[0]], dim=1))
        first_rounds = context.settings.updates / context.steps
        head.level += context.caution * max(LEVEL_RATE * rate, first_rounds) * ranks.average(self._level_change)

    def _beyond_level(self, fresh: Rollout, found: _Backups) -> Tensor:
        """What a cursor's residuals share is left to the level, since a network that chases it grows optimistic."""
        head, landed = self.head, fresh.next_state.flatten(0, 1)
        shared = tempered_mean(found.delta, found.weight, found.cursor, len(head.level), self.unit)
        steps = found.cursor[found.row], head.cursor(landed), is_live(head.problem, landed)
        self._level_change = self.levels.changes(shared, *steps)
        return found.delta - shared[found.cursor]

    def _correct_table(self, state: Tensor, beta: Tensor, wanted: Tensor) -> None:
        predicted, rows = self.head(state, beta), self.head.table_row(state)
        left = (wanted - predicted).clamp(-LARGEST_CORRECTION, LARGEST_CORRECTION) * (predicted > ILLEGAL)
        for its_rows, corrected in ranks.gather((rows, self.head.table[rows] + left)):
            self.head.table[its_rows] = corrected

    def _backups(self, fresh: Rollout, log_z_sa: Tensor) -> _Backups:
        first, row = distinct(self.head.problem.keys(fresh.state).flatten())
        state, beta, own = (field.flatten(0, 1)[first] for field in (fresh.state, fresh.beta, log_z_sa))
        backed_up, cursor = self._backed_up(state, beta, own), self.head.cursor(state)
        log_z, total = self.network.log_z(state, beta), backed_up.logsumexp(1)
        doomed = total < DEAD_END / 2
        log_policy = torch.where(doomed[:, None], own, backed_up).log_softmax(1).clamp(min=RAREST)
        delta = torch.where(doomed, log_z.minimum(self.head.level[cursor] - DOOMED), total) - log_z
        weight = torch.bincount(row).sqrt()
        return _Backups(row, state, beta, cursor, weight / weight.mean(), log_z, delta, log_policy, doomed)

    def _backed_up(self, state: Tensor, beta: Tensor, own: Tensor) -> Tensor:
        """beta r + mu + log Z(s') for each action [B, A], given the network's own log Z(s, a).

        Actions that are not tried are taken to be wrong by as much as those that are.
        """
        problem, legal = self.head.problem, own > ILLEGAL
        tried = legal
        if problem.n_actions > MOST_TRIED:
            flattened = (own.log_softmax(1).clamp(min=-30) / 2).masked_fill(~legal, ILLEGAL)
            tried = legal & likeliest(flattened, MOST_TRIED, self.context.generator)
        found = tried_log_z(self.network, state, beta, tried)
        if tried is legal:
            return found
        shared = shared_error(found, own, tried)
        return torch.where(tried | ~legal, found, own + shared.where(shared > DEAD_END / 2, -3.0)[:, None])

    def _traced(self, delta: Tensor, carry: Tensor) -> Tensor:
        """Retrace, but a bad surprise counts only so far, since the policy will learn to avoid it."""
        total = delta.clone()
        for t in reversed(range(len(delta) - 1)):
            total[t].addcmul_(carry[t], total[t + 1].clamp(min=-1.5 * self.unit))
        return total

    def state_dict(self) -> State:
        return {"unit": self.unit, "led_to": self.levels.led_to}

    def load_state_dict(self, saved: State) -> None:
        self.unit, self.levels.led_to = saved["unit"], saved["led_to"]


def general_objective(predicted: Tensor, batch: Targets, loss: Loss | None, steepest: float) -> Tensor:
    """`loss` is a user's own."""
    log_z, target, (wanted, power) = predicted[:, 0], batch.log_z[:, 0], batch.extra
    of_log_z = loss(log_z, target) if loss else power_loss(log_z, target, float(power[0]), steepest)
    log_policy = torch.where(predicted[:, 1:] > ILLEGAL, predicted[:, 1:], wanted)
    divergence = (wanted.exp() * (wanted - log_policy)).sum(1)
    rare = (functional.huber_loss(log_policy, wanted, reduction="none") * (wanted > RAREST)).mean(1)
    return (of_log_z + divergence + RARE_WEIGHT * rare)[:, None]
