"""Raw measurements on their way into the trunk: running standardisation, and convolutions for images."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from zdeep.protocol.spaces import Leaf

Average = Callable[[Tensor], Tensor]  # over the ranks of a run
CLIP = 10.0


class Standardiser(nn.Module):
    """Scales by the mean and spread of all observations so far. Those are buffers, so they are saved with the model."""

    count: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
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
        return ((x - self.mean) * (self.variance + 1e-12).rsqrt()).clamp(-CLIP, CLIP)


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


class Inputs(nn.Module):
    """Treats the leading columns as `raw` describes them, and passes on the rest."""

    def __init__(self, raw: list[Leaf], n_features: int) -> None:
        super().__init__()
        self.sizes = [leaf.width for leaf in raw] + [n_features - sum(leaf.width for leaf in raw)]
        self.scalers = nn.ModuleList(Standardiser(1 if leaf.kind == "image" else leaf.width) for leaf in raw)
        encoders = [ImageEncoder(leaf.shape) if leaf.kind == "image" else nn.Identity() for leaf in raw]
        self.encoders = nn.ModuleList(encoders)
        self.width = n_features + sum(
            encoder.width - leaf.width
            for encoder, leaf in zip(encoders, raw, strict=True)
            if isinstance(encoder, ImageEncoder)
        )

    def observe(self, features: Tensor, average: Average) -> None:
        for scaler, part in zip(self.scalers, features.split(self.sizes, dim=1), strict=False):
            assert isinstance(scaler, Standardiser)
            scaler.observe(part, average)

    def forward(self, features: Tensor) -> Tensor:
        if len(self.sizes) == 1:
            return features
        *raw, rest = features.split(self.sizes, dim=1)
        parts = [encode(scale(x)) for scale, encode, x in zip(self.scalers, self.encoders, raw, strict=True)]
        return torch.cat([*parts, rest], dim=1)
