"""The network of the walks recipe: log Z(s) and the policy, and beside them what walks teach with no bootstrap."""

from typing import NamedTuple

import torch
from torch import Tensor

from zdeep.nets.heads import ILLEGAL, log_policy_of
from zdeep.nets.level_heads import LevelHead
from zdeep.nets.trunk import NetSettings

DEAD_END = -1e9
WALK_WORTH = 20.0  # nats, in a search, between the goal and the end of a walk


class Reading(NamedTuple):
    """The head's columns by name."""

    log_z: Tensor  # [B]
    log_policy: Tensor  # [B, A]
    how_far: Tensor  # [B], how far along its walk the state was met, from 0 to 1
    log_way_back: Tensor  # [B, A], the log chance that the action leads back along that walk

    @classmethod
    def of(cls, columns: Tensor) -> "Reading":
        at_z, at_walks = columns.chunk(2, dim=1)
        return cls(at_z[:, 0], at_z[:, 1:], at_walks[:, 0], at_walks[:, 1:])


class Outlook(NamedTuple):
    """What a search wants to know of B states."""

    log_z: Tensor
    promise: Tensor  # in nats; it only ranks
    lead: Tensor  # [B, A], what each action adds to the promise


class WalkHead(LevelHead):
    """Walks are samples of the Z-policy near the critical temperature, and log Z is learned at the problem's own."""

    architecture = "walks"
    doubt: Tensor  # the mean square of log Z's residuals

    @property
    def n_offsets(self) -> int:
        return 2 * self.problem.n_actions + 1

    def build(self, settings: NetSettings, example: Tensor) -> None:
        self.dead_end.fill_(DEAD_END)
        self.register_buffer("doubt", torch.zeros(()))
        super().build(settings, example)
        self.trunk.offsets_follow = False

    def forward(self, state: Tensor, beta: Tensor) -> Tensor:
        log_z, offsets = self.outputs(state, beta)
        n, legal = self.problem.n_actions, self.problem.legal(state)
        policy, how_far, way_back = offsets.split([n, 1, n], dim=1)
        policy, way_back = self.in_action_order(policy, state), self.in_action_order(way_back, state)
        log_policy = log_policy_of(self._with_prior(2 * policy, state), legal)
        return torch.cat([log_z, log_policy, 0.5 + how_far / 4, log_policy_of(way_back, legal)], dim=1)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.outputs(state, beta)[0][:, 0]

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        if self.looks_ahead:
            return super().action_log_z(state, beta, merge)
        reading = Reading.of(self(state, beta))
        return reading.log_z[:, None] + reading.log_policy

    def outlook(self, state: Tensor, beta: Tensor) -> Outlook:
        """Of live states. The less log Z can be trusted, the more is heard of what the walks taught."""
        with self.halved():
            reading = Reading.of(self._in_chunks(self, state, beta, merge=False))
        promise = reading.log_z - self.doubt * WALK_WORTH * reading.how_far
        lead = (reading.log_policy + self.doubt * reading.log_way_back) / 2
        return Outlook(reading.log_z, promise, lead.masked_fill(reading.log_policy <= ILLEGAL, ILLEGAL))
