"""The floating-point operations of a network's forward and backward passes, by the formulas of torch's counter."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from zdeep.nets.heads import Head, TrainedHead
from zdeep.protocol.work import Operations

TRIAL_ROWS = 4


class FlopCount:
    """Counts the rows that the trunk and the encoder are given. What one row costs is measured once for each."""

    def __init__(self, head: Head) -> None:
        parts = (head.trunk, head.encoder) if isinstance(head, TrainedHead) else ()
        self.modules = [part for part in parts if part is not None]
        self.total = 0
        self._a_row: dict[tuple[type, bool], int] = {}

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        """A copy of the head that is made meanwhile, such as a target network, is counted from then on."""

        def count(module: nn.Module, inputs: Any, output: Tensor) -> None:  # a method would be copied with the head
            kind = type(module), output.requires_grad
            if len(output) and kind not in self._a_row:
                self._a_row[kind] = _flops_a_row(module, inputs, output.requires_grad)
            self.total += len(output) * self._a_row.get(kind, 0)

        with contextlib.ExitStack() as stack:
            for module in self.modules:
                stack.enter_context(module.register_forward_hook(count))
            yield


def _flops_a_row(module: nn.Module, inputs: Any, backward: bool) -> int:
    """It leaves the module's statistics and gradients as they are, and torch's random numbers."""
    few = pytree.tree_map_only(Tensor, lambda x: x[:TRIAL_ROWS].detach().requires_grad_(x.requires_grad), inputs)
    training = [part for part in module.modules() if part.training]
    module.eval()
    try:
        with torch.random.fork_rng(devices=[]), Operations() as counter:
            output = module.forward(*few)
            if backward and output.requires_grad:
                learned = [x for x in (*module.parameters(), *pytree.tree_leaves(few)) if x.requires_grad]
                torch.autograd.grad(output.sum(), learned, allow_unused=True)
    finally:
        for part in training:
            part.training = True
    return counter.flops // len(output)
