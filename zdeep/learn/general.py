"""The general recipe, for deterministic problems whose episodes do not come back: on-policy backups through the model.

log Z(s) is fitted to a backup over its actions, and the policy to that backup's softmax. Shapes are time first, [T, N].
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from zdeep.learn import ranks
from zdeep.learn.backups import shared_error, tried_log_z
from zdeep.learn.levels import Levels, tempered_mean
from zdeep.learn.losses import tempered_loss
from zdeep.learn.regression import RegressionLearner
from zdeep.learn.replay import Rollout
from zdeep.learn.targets import Targets
from zdeep.nets.general import DEAD_END, GeneralHead
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.env import is_live
from zdeep.protocol.listing import distinct
from zdeep.protocol.sampling import likeliest

DOOMED = 20.0  # nats below its cursor's level: the target of a state whose actions all lead to dead ends
RAREST = -100.0  # of a log policy
RARE_WEIGHT = 0.01  # of the errors in a log policy, which keeps log Z(s, a) right for actions that are seldom taken
LEVEL_RATE = 0.3
TABLE_ROUNDS = 2  # more collections in a round that takes no gradient steps
LARGEST_CORRECTION = 5.0
OFTEN = 8  # visits to a state in a round; with so many, the table does not go stale while the network still moves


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


class GeneralLearner(RegressionLearner):
    """With dead ends the loss is arithmetic, since any other learns to shun risk, and keeps few solutions of many.

    Without them it is tempered by the size of the errors: as bold as the geometric loss, but slower to drop a mode.
    """

    head: GeneralHead

    def prepare(self) -> None:
        self.arithmetic = self.head.layout.dead_ends
        self.steepest = 6.0 if self.arithmetic else 1.5
        self.unit = 1.0 if self.arithmetic else 2.0
        self.levels = Levels(len(self.head.level), self.head.layout.length)
        self._level_change, self._seen_whole = torch.zeros_like(self.head.level), False

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        found, shape = self._backups(fresh, log_z_sa), fresh.action.shape
        row, visits = found.row, torch.bincount(found.row)
        self.network.repeats = self._seen_whole = bool(ranks.average(visits.float().mean()) >= OFTEN)
        policy = found.log_policy[row, fresh.action.flatten()].exp().view(shape)
        carry = self.algorithm.decay * (policy / fresh.behaviour).clamp(max=1.0) * ~fresh.cut
        traced = self._traced(self._beyond_level(fresh, found)[row].view(shape), carry)
        error = torch.bincount(row, traced.flatten()) / visits
        if not self.arithmetic:
            self.unit = max(2.0, 4 * float(ranks.average((found.weight * error.abs()).mean())))
        columns = torch.cat([(found.log_z + error)[:, None], found.log_policy], dim=1)
        return Targets(found.state, found.beta, columns, found.weight[:, None]), (found.delta * ~found.doomed)[row]

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        of_log_z = tempered_loss(predicted[:, 0], batch.log_z[:, 0], self.unit, self.steepest)
        wanted = batch.log_z[:, 1:]
        log_policy = torch.where(predicted[:, 1:] > ILLEGAL, predicted[:, 1:], wanted)
        divergence = (wanted.exp() * (wanted - log_policy)).sum(1)
        rare = (functional.huber_loss(log_policy, wanted, reduction="none") * (wanted > RAREST)).mean(1)
        return (of_log_z + divergence + RARE_WEIGHT * rare)[:, None]

    def after_regression(self, targets: Targets, progress: float) -> None:
        head, rate = self.head, self.algorithm.rate(progress)
        if not rate:  # the network is done, and the table takes up what it could not learn
            for _ in range(TABLE_ROUNDS):
                fresh, log_z_sa = self.collector.collect(self.settings.unroll, progress)
                found = self._backups(fresh, log_z_sa)
                log_z = found.log_z + self._beyond_level(fresh, found)
                self._correct_table(found.state, found.beta, torch.cat([log_z[:, None], found.log_policy], dim=1))
                head.level += LEVEL_RATE * ranks.average(self._level_change)
            return
        if len(head.table) and self._seen_whole:
            self._correct_table(targets.state, targets.beta, targets.log_z)
        first_rounds = self.settings.updates / self.steps
        head.level += max(LEVEL_RATE * rate, first_rounds) * ranks.average(self._level_change)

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
        if problem.n_actions > self.algorithm.tried:
            flattened = (own.log_softmax(1).clamp(min=-30) / 2).masked_fill(~legal, ILLEGAL)
            tried = legal & likeliest(flattened, self.algorithm.tried, self.generator)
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

    def recipe_state(self) -> dict[str, Any]:
        return {"unit": self.unit, "led_to": self.levels.led_to}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        self.unit, self.levels.led_to = saved["unit"], saved["led_to"]
