"""The network proper: features in, a level and some offsets out, all in nats."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.core.schema import Count, OrAuto, Settings
from zdeep.nets.inputs import Average, Inputs
from zdeep.protocol.spaces import Leaf


class NetSettings(Settings):
    width: OrAuto[Count]
    depth: OrAuto[Count]
    residual: OrAuto[bool]
    precision: Literal["float32", "bfloat16", "auto"]
    encoder: str | None


def has_fast_bfloat16(device: torch.device) -> bool:
    """Without instructions for it, bfloat16 is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and (torch.cpu._is_amx_tile_supported() or torch.cpu._is_avx512_bf16_supported())


class Trunk(nn.Module):
    """Column 0 of the output is the level; `n_offsets` more follow.

    log Z spans hundreds of nats but must be right to a hundredth, so the last layer works in units that follow the
    targets' mean and spread (van Hasselt et al., 2016). It takes features from any device, and answers on its own.
    """

    shift: Tensor
    scale: Tensor

    def __init__(self, raw: list[Leaf], n_features: int, n_offsets: int, settings: NetSettings) -> None:
        super().__init__()
        self.residual, self.halved, self.offsets_follow = settings.residual, False, True
        self.inputs = Inputs(raw, n_features)
        fan_in = [self.inputs.width] + [settings.width] * (settings.depth - 1)
        self.layers = nn.ModuleList(nn.Linear(n, settings.width) for n in fan_in)
        self.last = nn.Linear(settings.width, 1 + n_offsets)
        with torch.no_grad():
            self.last.weight.mul_(0.01)
            self.last.bias.zero_()
        self.register_buffer("shift", torch.zeros(1 + n_offsets))
        self.register_buffer("scale", torch.ones(1 + n_offsets))

    def forward(self, features: Tensor) -> Tensor:
        x = self.inputs(features.to(self.scale.device))
        if self.halved and self.training:
            with torch.autocast(x.device.type, torch.bfloat16):
                x = self._hidden(x).float()
        else:
            x = self._hidden(x)
        return torch.addcmul(self.shift, self.last(x), self.scale)

    def _hidden(self, x: Tensor) -> Tensor:
        for i, layer in enumerate(self.layers):
            y = layer(x)
            y = functional.silu(functional.layer_norm(y, y.shape[1:]))
            x = x + y if self.residual and i else y
        return x

    @torch.no_grad()
    def rescale(self, levels: Tensor, average: Average) -> None:
        """Move the units towards those of the targets `levels`, leaving every output as it is."""
        away = levels - float(self.shift[0])  # not from their own mean: targets that all move together need room too
        mean, square = average(torch.stack([away.mean(), away.square().mean()])).tolist()
        shift, scale = self.shift.clone(), self.scale.clone()
        shift[0] += 0.1 * mean
        scale[0] += 0.1 * (max(square**0.5, 1.0) - scale[0])
        if self.offsets_follow:  # they differ by less than levels do, but by more where levels are steep
            scale[1:] = scale[0] ** 0.5
        self.change_units(shift, scale)

    @torch.no_grad()
    def change_units(self, shift: Tensor, scale: Tensor) -> None:
        self.last.weight.mul_((self.scale / scale)[:, None])
        self.last.bias.copy_((self.last.bias * self.scale + self.shift - shift) / scale)
        self.shift.copy_(shift)
        self.scale.copy_(scale)
