"""What `device=` stands for, and what goes there: always the network, and the problem where it can."""

import torch

from zdeep.core.errors import InputError
from zdeep.envs.catalogue import BUILT_IN
from zdeep.learn import ranks
from zdeep.nets.heads import Head, TrainedHead
from zdeep.nets.trunk import has_fast_bfloat16
from zdeep.protocol.devices import CPU
from zdeep.protocol.problem import Adapter, Problem
from zdeep.protocol.table import Pruned, Table
from zdeep.protocol.wrappers import Horizon, Prior

FOLLOWING = (*BUILT_IN.values(), Table)  # but not their subclasses, whose code may need the host


def device_named(name: str | torch.device) -> torch.device:
    """With its index.

    Raises:
        InputError: If this machine has no such device.
    """
    if name == "auto":
        name = f"cuda:{ranks.index() % torch.cuda.device_count()}" if torch.cuda.is_available() else "cpu"
    try:
        tried = torch.zeros(1, device=name)
        tried.cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise InputError(f"device={name} cannot be used ({str(error).splitlines()[0]:.100}); try device=cpu") from None
    return tried.device


def own_device(problem: Problem) -> torch.device:
    """Where a user's environment keeps its tensors."""
    given = _innermost(problem)
    return given.device if isinstance(given, Adapter) else CPU


def place(head: Head, name: str | torch.device, precision: str) -> None:
    """Move the network to the device `name`, and settle its precision there."""
    own = own_device(head.problem)
    device = device_named(own if name == "auto" and own != CPU else name)
    halved = precision == "bfloat16" or (precision == "auto" and has_fast_bfloat16(device))
    for part in head.modules():
        if isinstance(part, TrainedHead):
            part.place(device, halved)


def device_of_states(head: Head) -> torch.device:
    """Where training and search keep their states: with the network if the problem can be there, else on the host."""
    if not isinstance(head, TrainedHead) or head.architecture == "gated" or head.device.type == "mps":  # no float64
        return CPU
    follows = type(_innermost(head.problem)) in FOLLOWING or own_device(head.problem) == head.device
    return head.device if follows else CPU


def _innermost(problem: Problem) -> Problem:
    return _innermost(problem.inner) if isinstance(problem, Horizon | Prior | Pruned) else problem
