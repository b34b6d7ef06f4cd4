"""Anyone's log Z function as a head, so that all which grades or samples can use it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError
from zdeep.nets.heads import Head
from zdeep.protocol.devices import CPU
from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.spaces import brief

DEAD_END = -1e9  # in place of -inf


class FunctionHead(Head):
    """The function is asked about live states only, and is never changed."""

    def __init__(
        self, problem: Problem, ensemble: Ensemble, function: Callable[[Tensor], Any], device: torch.device = CPU
    ) -> None:
        """The function is given its states on `device`."""
        super().__init__(problem, ensemble, None)
        self.device = device
        self._functions = (function,)  # in a tuple, so that a module does not become part of this one
        self.dead_end = torch.tensor(DEAD_END)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        live = is_live(self.problem, state)
        log_z = torch.zeros(len(state))
        return log_z.masked_scatter(live, self._ask(state[live])) if live.any() else log_z

    def _ask(self, state: Tensor) -> Tensor:
        found = self._functions[0](state.to(self.device))
        try:
            log_z = torch.as_tensor(found).detach().cpu().float()
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"log_z must give a tensor or an array, not {type(found).__name__}") from None
        if log_z.numel() != len(state) or log_z.shape[1:] not in ((), (1,)):
            raise InputError(f"log_z gave the shape {[*log_z.shape]} for {len(state)} states, and should give [B]")
        log_z = log_z.flatten()
        if (faulty := log_z.isnan() | log_z.isposinf()).any():
            raise InputError(f"log_z gave {brief(log_z[faulty][0])} at the state {brief(state[faulty][0])}")
        return log_z.clamp(min=DEAD_END)
