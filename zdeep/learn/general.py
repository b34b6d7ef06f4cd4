"""The general recipe, for deterministic problems whose episodes do not come back: on-policy backups through the model.

log Z(s) is fitted to a backup over its actions, and the policy to that backup's softmax. Shapes are time first, [T, N].
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from zdeep.learn import ranks
from zdeep.learn.levels import level_changes, tempered_mean
from zdeep.learn.loop import Learner
from zdeep.learn.losses import tempered_loss
from zdeep.learn.replay import Rollout
from zdeep.learn.targets import Targets
from zdeep.nets.general import DEAD_END, GeneralHead
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.listing import distinct

TRIED = 8  # actions whose landing states are evaluated; the rest are taken to be wrong by as much as those
DOOMED = 20.0  # nats below its cursor's level: the target of a state whose actions all lead to dead ends
RAREST = -100.0  # of a log policy
RARE_WEIGHT = 0.01  # of the errors in a log policy, which keeps log Z(s, a) right for actions that are seldom taken
LEVEL_RATE = 0.3
TABLE_FROM = 0.6  # of the run; earlier corrections would go stale as the network moves
OFTEN = 8  # visits to a state in a round; with so many, the corrections are always fresh


class GeneralLearner(Learner):
    """With dead ends the loss is arithmetic, since any other learns to shun risk, and keeps few solutions of many.

    Without them it is tempered by the size of the errors: as bold as the geometric loss, but slower to drop a mode.
    """

    head: GeneralHead

    def prepare(self) -> None:
        self.arithmetic = self.head.layout.dead_ends
        self.steepest = 6.0 if self.arithmetic else 1.5
        self.unit = 1.0 if self.arithmetic else 2.0
        self._level_change = torch.zeros_like(self.head.level)
        self._seen_whole = False

    def targets(self, fresh: Rollout, log_z_sa: Tensor, progress: float) -> tuple[Targets, Tensor]:
        head, shape = self.head, fresh.action.shape
        first, row = distinct(head.problem.keys(fresh.state).flatten())
        state, beta, own = (field.flatten(0, 1)[first] for field in (fresh.state, fresh.beta, log_z_sa))
        backed_up, cursor = self._backed_up(state, beta, own), head.cursor(state)
        log_z, total = self.network.log_z(state, beta), backed_up.logsumexp(1)
        doomed = total < DEAD_END / 2
        log_policy = torch.where(doomed[:, None], own, backed_up).log_softmax(1).clamp(min=RAREST)
        delta = torch.where(doomed, log_z.minimum(head.level[cursor] - DOOMED), total) - log_z

        visits = torch.bincount(row)
        self._seen_whole = bool(ranks.average(visits.float().mean()) >= OFTEN)
        weight = visits.sqrt() / visits.sqrt().mean()  # between the policy's own weights and none

        # What a cursor's states share is left to the level. A network that chases it grows optimistic.
        shared = tempered_mean(delta, weight, cursor, len(head.level), self.unit)
        moves = cursor[row], head.cursor(fresh.next_state.flatten(0, 1)), self._goes_on(fresh)
        self._level_change = level_changes(shared, *moves, head.layout.length)

        policy = log_policy[row, fresh.action.flatten()].exp().view(shape)
        carry = self.algorithm.decay * (policy / fresh.behaviour).clamp(max=1.0) * ~fresh.cut
        traced = self._traced((delta - shared[cursor])[row].view(shape), carry)
        error = torch.bincount(row, traced.flatten()) / visits
        if not self.arithmetic:
            self.unit = max(2.0, 4 * float(ranks.average((weight * error.abs()).mean())))
        columns = torch.cat([(log_z + error)[:, None], log_policy], dim=1)
        return Targets(state, beta, columns, weight[:, None]), (delta * ~doomed)[row]

    def losses(self, predicted: Tensor, batch: Targets) -> Tensor:
        of_log_z = tempered_loss(predicted[:, 0], batch.log_z[:, 0], self.unit, self.steepest)
        wanted = batch.log_z[:, 1:]
        log_policy = torch.where(predicted[:, 1:] > ILLEGAL, predicted[:, 1:], wanted)
        divergence = (wanted.exp() * (wanted - log_policy)).sum(1)
        rare = (functional.huber_loss(log_policy, wanted, reduction="none") * (wanted > RAREST)).mean(1)
        return (of_log_z + divergence + RARE_WEIGHT * rare)[:, None]

    def after_regression(self, targets: Targets, progress: float) -> None:
        head = self.head
        rate = max(LEVEL_RATE * self.algorithm.rate(progress), self.settings.updates / self.steps)
        head.level += rate * ranks.average(self._level_change)
        if len(head.table) and (progress >= TABLE_FROM or self._seen_whole):
            predicted = head(targets.state, targets.beta)
            left = (targets.log_z - predicted).clamp(-3, 3) * (predicted > ILLEGAL)
            rows = head.table_row(targets.state)
            for its_rows, corrected in ranks.gather((rows, head.table[rows] + left)):
                head.table[its_rows] = corrected

    def _backed_up(self, state: Tensor, beta: Tensor, own: Tensor) -> Tensor:
        """beta r + mu + log Z(s') for each action [B, A], given the network's own log Z(s, a)."""
        problem, legal = self.head.problem, own > ILLEGAL
        tried = legal
        if problem.n_actions > TRIED:
            luck = -torch.rand(own.shape, generator=self.generator).clamp(1e-9, 1 - 1e-7).log()
            likeliest = (own.log_softmax(1).clamp(min=-30) / 2 - luck.log()).masked_fill(~legal, ILLEGAL)
            tried = legal & torch.zeros_like(legal).scatter_(1, likeliest.topk(TRIED).indices, True)
        parent, action = tried.nonzero().T
        landed, reward = problem.step(state[parent], action, torch.default_generator)
        x = beta[parent] * reward.float() + self.head.ensemble.mu + self.network.log_z(landed, beta[parent])
        if (log_prior := problem.log_prior(state)) is not None:
            x += log_prior[parent, action]
        found = torch.full_like(own, ILLEGAL).index_put_((parent, action), x)
        if tried is legal:
            return found
        shared = found.logsumexp(1) - own.masked_fill(~tried, ILLEGAL).logsumexp(1)
        return torch.where(tried | ~legal, found, own + shared.where(shared > DEAD_END / 2, -3.0)[:, None])

    def _traced(self, delta: Tensor, carry: Tensor) -> Tensor:
        """Retrace, but a bad surprise counts only so far, since the policy will learn to avoid it."""
        total = delta.clone()
        for t in reversed(range(len(delta) - 1)):
            total[t].addcmul_(carry[t], total[t + 1].clamp(min=-1.5 * self.unit))
        return total

    def _goes_on(self, fresh: Rollout) -> Tensor:
        return ~fresh.done.flatten() & self.head.problem.legal(fresh.next_state.flatten(0, 1)).any(1)

    def recipe_state(self) -> dict[str, Any]:
        return {"unit": self.unit}

    def load_recipe_state(self, saved: dict[str, Any]) -> None:
        self.unit = saved["unit"]
