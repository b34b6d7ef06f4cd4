"""What a user's function costs, counted and not timed, so that a run does not depend on a clock."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

ROWS = 256
A_CALL, FLOPS_A_NUMBER = 4096, 64  # what takes as long as one number of an elementwise operation does


class Operations(TorchDispatchMode):
    """Counts what torch does. Its own `FlopCounterMode` takes seconds to import the compiler."""

    calls = numbers = flops = 0
    largest_import = 0  # of the tensors that were made of lists or arrays

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        size = sum(part.numel() for part in pytree.tree_leaves(result) if isinstance(part, Tensor))
        self.calls += 1
        self.numbers += 0 if func.is_view else size
        if formula := flop_registry.get(func.overloadpacket):
            self.flops += formula(*args, **(kwargs or {}), out_val=result)
        if func is torch.ops.aten.lift_fresh.default:
            self.largest_import = max(self.largest_import, size)
        return result


def work_a_row(function: Callable[[Tensor], Tensor], example: Tensor) -> float:
    """In numbers that are computed, on rows like those of `example`. Infinite if results come from outside torch."""
    rows = example[torch.arange(ROWS) % len(example)]
    with torch.no_grad(), Operations() as counted:
        function(rows)
    if counted.largest_import >= ROWS:
        return math.inf
    return (A_CALL * counted.calls + counted.numbers + counted.flops / FLOPS_A_NUMBER) / ROWS
