"""Raw measurements on their way into the trunk: running standardisation, views of grids, convolutions for images."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.protocol.spaces import Leaf, as_cells

Average = Callable[[Tensor], Tensor]  # over the ranks of a run
CLIP = 10.0
REACH = 3  # cells on each side of a marker


class Standardiser(nn.Module):
    """Scales by the mean and spread of all observations so far. Those are buffers, so they are saved with the model."""

    count: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, width: int, floor: float = Leaf.floor) -> None:
        super().__init__()
        self.floor = floor
        self.register_buffer("count", torch.zeros(()))
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("variance", torch.ones(width))

    def observe(self, x: Tensor, average: Average) -> None:
        x = x.reshape(-1, len(self.mean))
        mean = average(x.mean(0))
        variance = average((x - mean).square().mean(0))
        self.count += 1
        share, gap = 1 / self.count, mean - self.mean
        self.variance.copy_((1 - share) * self.variance + share * variance + share * (1 - share) * gap**2)
        self.mean += share * gap

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) * (self.variance + self.floor).rsqrt()).clamp(-CLIP, CLIP)


class ImageEncoder(nn.Module):
    """Halves the picture until it is small. Channels are the first or last axis, whichever is shorter."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = shape if len(shape) == 3 else (1, *shape)
        self.channels_last = self.shape[2] < self.shape[0]
        channels, height, width = (self.shape[2], *self.shape[:2]) if self.channels_last else self.shape
        layers: list[nn.Module] = []
        while not layers or height * width > 36:
            out = 32 if layers else 16
            layers += [nn.Conv2d(channels, out, 3, stride=2, padding=1), nn.SiLU()]
            channels, height, width = out, (height + 1) // 2, (width + 1) // 2
        self.layers = nn.Sequential(*layers, nn.Flatten())
        self.width = channels * height * width

    def forward(self, x: Tensor) -> Tensor:
        x = x.unflatten(1, self.shape)
        return self.layers(x.permute(0, 3, 1, 2) if self.channels_last else x)


class GridEncoder(nn.Module):
    """A small board as it is, and the cells around each of its markers, which look alike wherever the marker is.

    Symbols go in as their binary digits, since their order means nothing.
    """

    around: Tensor
    code: Tensor

    def __init__(self, leaf: Leaf) -> None:
        super().__init__()
        self.leaf, self.digits = leaf, (leaf.symbols - 1).bit_length()
        height, width, channels = as_cells(torch.zeros(1, leaf.width), leaf.shape).shape[1:]
        cells = functional.pad(torch.arange(height * width).view(height, width), (REACH,) * 4, value=height * width)
        windows = cells.unfold(0, 2 * REACH + 1, 1).unfold(1, 2 * REACH + 1, 1)
        self.register_buffer("around", windows.reshape(height * width, -1), persistent=False)
        self.width = (height * width + len(leaf.markers) * self.around.shape[1]) * channels * self.digits
        code = torch.arange(256)[:, None] >> torch.arange(self.digits)
        code[:, :-1] %= 2  # the highest digit takes all that is left
        self.register_buffer("code", code.float(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        cells = x = as_cells(x, self.leaf.shape).flatten(1, 2)
        if self.digits > 1:
            x = functional.embedding(cells.long().clamp(0, 255), self.code).flatten(2)
        if not self.leaf.markers:
            return x.flatten(1)
        views, padded = [x.flatten(1)], functional.pad(x, (0, 0, 0, 1))
        for channel in self.leaf.markers:
            window = self.around[cells[..., channel].argmax(1)]
            views.append(padded.gather(1, window[..., None].expand(-1, -1, x.shape[2])).flatten(1))
        return torch.cat(views, dim=1)


class Inputs(nn.Module):
    """Treats the leading columns as `raw` describes them, and passes on the rest."""

    def __init__(self, raw: list[Leaf], n_features: int) -> None:
        super().__init__()
        self.sizes = [leaf.width for leaf in raw] + [n_features - sum(leaf.width for leaf in raw)]
        self.scalers = nn.ModuleList(map(_scaler, raw))
        self.encoders = nn.ModuleList(map(_encoder, raw))
        widths = [getattr(encoder, "width", leaf.width) for encoder, leaf in zip(self.encoders, raw, strict=True)]
        self.width = sum(widths) + self.sizes[-1]

    def observe(self, features: Tensor, average: Average) -> None:
        for scaler, part in zip(self.scalers, features.split(self.sizes, dim=1), strict=False):
            if isinstance(scaler, Standardiser):
                scaler.observe(part, average)

    def forward(self, features: Tensor) -> Tensor:
        if len(self.sizes) == 1:
            return features
        *raw, rest = features.split(self.sizes, dim=1)
        parts = [encode(scale(x)) for scale, encode, x in zip(self.scalers, self.encoders, raw, strict=True)]
        return torch.cat([*parts, rest], dim=1)


def _scaler(leaf: Leaf) -> nn.Module:
    return nn.Identity() if leaf.kind == "grid" else Standardiser(1 if leaf.kind == "image" else leaf.width, leaf.floor)


def _encoder(leaf: Leaf) -> nn.Module:
    if leaf.kind == "grid":
        return GridEncoder(leaf)
    return ImageEncoder(leaf.shape) if leaf.kind == "image" else nn.Identity()
