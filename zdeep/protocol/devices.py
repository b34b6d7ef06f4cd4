"""Running the same code on the host or on a device, such as a GPU.

Code says nothing of devices. Within `on(device)` its new tensors are made there, and `moved` gives it a problem whose
own tensors are there too. `arrays` is the way back to NumPy. On the host none of the three does anything.
"""

import contextlib
import copy
import functools
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
CPU = torch.device("cpu")
FACTORIES = {
    *(torch.tensor, torch.as_tensor, torch.empty, torch.zeros, torch.ones, torch.full, torch.eye),
    *(torch.arange, torch.linspace, torch.logspace, torch.tril_indices, torch.triu_indices),
    *(torch.rand, torch.randn, torch.randint, torch.randperm),
}


class Movable:
    """Holds its tensors in plain attributes, and no state that a copy would have to share."""

    def _moved(self, device: torch.device) -> Self:
        twin = copy.copy(self)
        vars(twin).update(moved(vars(self), device))
        return twin


def moved(value: Any, device: torch.device) -> Any:
    """An equal value whose tensors are on the device, through any lists, tuples, dicts and `Movable` objects."""
    if isinstance(value, Tensor):
        return value if value.device == device else value.detach().to(device)
    if isinstance(value, Movable):
        return value._moved(device)
    if type(value) in (dict, OrderedDict):
        return {key: moved(item, device) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(moved(item, device) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(moved(item, device) for item in value)
    return value


def arrays(*tensors: Tensor) -> list[np.ndarray]:
    """Tensors of one device as arrays. They come to the host in one copy, since each copy waits for the device."""
    if tensors[0].is_cpu:
        return [tensor.numpy() for tensor in tensors]
    flat = [tensor.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8) for tensor in tensors]
    parts = torch.cat(flat).cpu().split([len(part) for part in flat])
    return [part.clone().view(like.dtype).view(like.shape).numpy() for part, like in zip(parts, tensors, strict=True)]


class OnDevice(TorchFunctionMode):
    """Within it, a tensor that names no device is made on this one.

    Numbers from a generator of the host are drawn there and sent over. So a run has the same random numbers on every
    device, and its checkpoint resumes on any other.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in FACTORIES and kwargs.get("device") is None:
            kwargs = kwargs | {"device": self.device}
        generator = kwargs.get("generator", args[-1] if args else None)
        if isinstance(generator, Generator) and generator.device == CPU:
            return _drawn_on_host(func, args, kwargs, self.device)
        return func(*args, **kwargs)


def _drawn_on_host(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any], default: torch.device) -> Tensor:
    """Parameters that are on a device, such as the weights of `multinomial`, cost a copy to the host."""
    given = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
    if func in (torch.Tensor.exponential_, torch.Tensor.uniform_, torch.Tensor.normal_):  # they read nothing
        args = (torch.empty_like(given[0], device=CPU), *args[1:])
    drawn = func(*moved(args, CPU), **moved(kwargs, CPU) | ({"device": CPU} if "device" in kwargs else {}))
    written = given[0] if func.__name__.endswith("_") else kwargs.get("out")
    if written is not None:
        return written.copy_(drawn)
    return drawn.to(kwargs.get("device") or (given[0].device if given else default))


def on(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """`OnDevice`, unless tensors are made there already."""
    return contextlib.nullcontext() if torch.empty(0).device == device else OnDevice(device)


def called_on(device: torch.device, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call from the host a function whose tensors are on the device."""
    with on(device):
        return moved(function(*moved(arguments, device)), CPU)


def from_any_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes a function of the host take tensors from anywhere."""

    @functools.wraps(function)
    def on_host(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(*moved(args, CPU), **moved(kwargs, CPU))

    return on_host


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seeds torch's own streams, the host's and the device's, and puts them back afterwards."""
    others = [] if device == CPU else [device]
    with torch.random.fork_rng(others, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if others:
            with torch.accelerator.device_index(device.index):
                torch.get_device_module(device).manual_seed(seed)
        yield
