"""A target network: a copy of the head whose weights trail the head's own (Polyak averaging)."""

import copy

import torch
from torch import Tensor

from zdeep.learn.network import Network
from zdeep.nets.heads import LevelHead

RATE = 0.15  # of the way to the head, in each gradient step


class Lagging(Network):
    """Backups from the head itself would pass on the noise of its last step, and that can grow."""

    head: LevelHead

    def __init__(self, leader: LevelHead) -> None:
        super().__init__(copy.deepcopy(leader, {id(leader.problem): leader.problem}).eval().requires_grad_(False))
        self.head.trunk.train()  # for the precision of training
        self.leader = leader

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        """The ceiling is that of live states."""
        log_z = self.head.log_z(state, beta)
        return torch.where(self.problem.terminal(state), log_z, log_z.clamp(max=self.ceiling))

    @torch.no_grad()
    def follow(self) -> None:
        for own, leading in zip(self.head.parameters(), self.leader.parameters(), strict=True):
            own.lerp_(leading, RATE)

    @torch.no_grad()
    def take_units(self) -> None:
        """And all else that takes no gradient."""
        self.head.trunk.change_units(self.leader.trunk.shift, self.leader.trunk.scale)
        for own, leading in zip(self.head.buffers(), self.leader.buffers(), strict=True):
            own.copy_(leading)
