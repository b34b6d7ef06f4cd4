"""A user's own module, in place of the features that zdeep would give the trunk."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from zdeep.core.errors import InputError


def encode(encoder: nn.Module, observation: Any, device: torch.device) -> Tensor:
    """Features [B, F] on the CPU, where the rest of them are."""
    return encoder(pytree.tree_map(lambda part: part.to(device), observation)).float().cpu()


def check_encoder(encoder: Any, observation: Any) -> None:
    """Call it once on a batch, which also gives lazy layers their shapes."""
    if not isinstance(encoder, nn.Module):
        raise InputError(f"encoder must be an instance of torch.nn.Module, not {encoder!r:.80}")
    name, rows = type(encoder).__name__, len(pytree.tree_leaves(observation)[0])
    given = pytree.tree_map(lambda part: f"{part.dtype} {list(part.shape)}", observation)
    try:
        with torch.no_grad():
            features = encoder.cpu().eval()(observation)
    except Exception as error:
        raise InputError(f"the encoder {name} raised {error!r:.200} on a batch of observations, {given}") from error
    if not isinstance(features, Tensor) or features.dim() != 2 or len(features) != rows:
        got = list(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(f"the encoder {name} must map {given} to features [{rows}, F], but gave {got}")
    if others := {p.dtype for p in encoder.parameters() if p.requires_grad} - {torch.float32}:
        raise InputError(f"the encoder {name} has weights of {others.pop()}, and zdeep trains float32; call .float()")
