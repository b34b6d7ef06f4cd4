"""The head as training queries it."""

import math

from torch import Tensor

from zdeep.nets.heads import Head


class Network:
    """Evaluates equal states once, from the time that training has seen them repeat within a round."""

    def __init__(self, head: Head) -> None:
        self.head, self.problem, self.ensemble = head, head.problem, head.ensemble
        self.repeats, self.ceiling = False, math.inf

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.head.log_z(state, beta, merge=self.repeats).clamp(max=self.ceiling)

    def log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.head.log_z_sa(state, beta, merge=self.repeats)
