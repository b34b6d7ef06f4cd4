"""One run over several processes, as `torchrun` starts them. With one process each of these does nothing."""

import atexit
import os
from typing import Any

import torch
from torch import Tensor, distributed, nn


def join() -> None:
    """Some schedulers set WORLD_SIZE for jobs that have no peers, so that alone starts nothing."""
    has_peers = "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1
    if has_peers and not distributed.is_initialized():
        distributed.init_process_group("gloo")  # gloo takes CPU and GPU tensors alike
        atexit.register(leave)  # threads that outlive the interpreter can abort it


def leave() -> None:
    if count() > 1:
        distributed.destroy_process_group()


def count() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def index() -> int:
    return distributed.get_rank() if count() > 1 else 0


def average(values: Tensor) -> Tensor:
    if count() > 1:
        distributed.all_reduce(values := values / count())
    return values


def any_of(flag: bool) -> bool:
    """Whether any rank's flag is true."""
    return bool(average(torch.tensor(float(flag), device="cpu")))


def gather(item: Any) -> list[Any]:
    """Every rank's item, on every rank."""
    items = [item] * count()
    if count() > 1:
        distributed.all_gather_object(items, item)
    return items


def gather_on_first(item: Any) -> list[Any]:
    """Every rank's item on rank 0, and nothing on the others. For what is large."""
    items = [] if index() else [item] * count()
    if count() > 1:
        distributed.gather_object(item, items or None)
    return items


def from_first(item: Any) -> Any:
    """Rank 0's item, on every rank."""
    items = [item]
    if count() > 1:
        distributed.broadcast_object_list(items, src=0)
    return items[0]


def synchronised(module: nn.Module, may_skip_weights: bool) -> nn.Module:
    """The module to call where gradients are to be averaged over the ranks."""
    if count() == 1:
        return module
    parallel = torch.nn.parallel.DistributedDataParallel(module, find_unused_parameters=may_skip_weights)
    parallel.broadcast_buffers = (
        False  # once is enough. As an argument, this has other names in other releases of torch
    )
    return parallel
