"""What stands in for a problem's own features on their way into the trunk: a built-in code, or a user's module."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from zdeep.core.errors import InputError
from zdeep.protocol.devices import CPU, moved
from zdeep.protocol.problem import Problem

REGISTER = (
    "it must run on whichever device it is moved to, so register its constant tensors with register_buffer, "
    "and make new ones on the device of its input"
)


class Code(nn.Module, ABC):
    """Inputs that zdeep makes of a state's entries."""

    @abstractmethod
    def forward(self, problem: Problem, state: Tensor) -> Tensor:
        """Features [B, F] on the code's device, of states on the problem's."""


def encode(encoder: nn.Module, observation: Any, device: torch.device) -> Tensor:
    """Features [B, F] on the encoder's `device`."""
    return encoder(moved(observation, device)).float()


def _move(encoder: nn.Module, device: torch.device) -> None:
    """Also the tensors that are plain attributes, which torch leaves behind."""
    for part in encoder.to(device).modules():
        for name, value in list(vars(part).items()):
            if any(isinstance(leaf, Tensor) and leaf.device != device for leaf in pytree.tree_leaves(value)):
                vars(part)[name] = moved(value, device)


def check_encoder(encoder: Any, observation: Any, device: torch.device = CPU) -> None:
    """Move it to the device and call it once on a batch, which also gives lazy layers their shapes."""
    if not isinstance(encoder, nn.Module):
        raise InputError(f"encoder must be an instance of torch.nn.Module, not {encoder!r:.80}")
    name, rows = type(encoder).__name__, len(pytree.tree_leaves(observation)[0])
    given = pytree.tree_map(lambda part: f"{part.dtype} {list(part.shape)}", observation)
    try:
        with torch.no_grad():
            _move(encoder, device)
            features = encoder.eval()(moved(observation, device))
    except Exception as error:
        failure = f"the encoder {name} raised {error!r:.200} on a batch of observations, {given}"
        raise InputError(f"{failure}; {REGISTER}" if "device" in str(error) else failure) from error
    if not isinstance(features, Tensor) or features.dim() != 2 or len(features) != rows:
        got = list(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(f"the encoder {name} must map {given} to features [{rows}, F], but gave {got}")
    if others := {p.dtype for p in encoder.parameters() if p.requires_grad} - {torch.float32}:
        raise InputError(f"the encoder {name} has weights of {others.pop()}, and zdeep trains float32; call .float()")
