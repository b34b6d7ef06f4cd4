"""The layers of every recipe's network: features in, a level and some offsets out."""

import contextlib
import itertools
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.core.schema import Count, OrAuto, Settings
from zdeep.nets.gates import Gates
from zdeep.nets.inputs import Average, Inputs
from zdeep.nets.items import SLOWER, ItemLayers
from zdeep.nets.labels import LabelLayers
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
    """Column 0 of the output is the level; `n_offsets` more follow. It takes features from any device.

    Its other pieces are optional: scalers and encoders of `raw` measurements, the step counter's `gates`, and layers
    that `items` share. Without gates each layer is normalised. With them none is, since that would hide the size of a
    number.

    log Z spans hundreds of nats but must be right to a hundredth, so the last layer works in units that can follow the
    targets' mean and spread (van Hasselt et al., 2016).
    """

    shift: Tensor
    scale: Tensor

    def __init__(
        self, raw: list[Leaf], n_features: int, n_offsets: int, settings: NetSettings, gates: Gates | None = None
    ) -> None:
        super().__init__()
        self.residual, self.halved, self.offsets_follow = settings.residual, False, True
        self.gates, self.inputs = gates, Inputs(raw, n_features)
        fan_in = [self.inputs.width] + [settings.width] * (settings.depth - 1)
        self.layers = nn.ModuleList(nn.Linear(n, settings.width) for n in fan_in)
        self.last = nn.Linear(settings.width, 1 + n_offsets)
        with torch.no_grad():
            self.last.weight.mul_(0.01 if gates is None else 0.0)
            self.last.bias.zero_()
        self.items: ItemLayers | LabelLayers | None = None
        self.register_buffer("shift", torch.zeros(1 + n_offsets))
        self.register_buffer("scale", torch.ones(1 + n_offsets))

    def forward(self, features: Tensor, count: Tensor | None = None, *state_and_legal: Tensor) -> Tensor:
        """[B, 1 + `n_offsets`]. Only gates need the counts [B], and only items the states and their masks."""
        x = self.inputs(features.to(self.scale.device))
        halved = self.halved and self.training
        with torch.autocast(x.device.type, torch.bfloat16) if halved else contextlib.nullcontext():
            first = self.layers[0](x)
            if self.items is not None:
                assert count is not None
                of_items, summed = self.items.read(count, *state_and_legal)
                first = SLOWER * first + summed
            hidden = self._hidden(first, count).float()
        out = self.last(hidden)
        if self.items is not None:
            out = self.items.answer(of_items, hidden, out)
        if self.gates is not None and count is not None:
            out = self.gates.with_timetable(out, count)
        return torch.addcmul(self.shift, out, self.scale)

    def _hidden(self, first: Tensor, count: Tensor | None) -> Tensor:
        if self.gates is None:
            return self._onwards(first)
        scale, shift, last_scale = self.gates(count)
        x = self._onwards(torch.addcmul(shift, first, 1 + scale))
        return torch.addcmul(x, x, last_scale)

    def _onwards(self, first: Tensor) -> Tensor:
        """From the first layer's sums to the last hidden layer."""
        x = self._activated(first)
        for layer in itertools.islice(self.layers, 1, None):
            y = self._activated(layer(x))
            x = x + y if self.residual else y
        return x

    def _activated(self, y: Tensor) -> Tensor:
        return functional.silu(functional.layer_norm(y, y.shape[1:]) if self.gates is None else y)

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
