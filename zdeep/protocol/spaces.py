"""Gymnasium observations as flat rows, and those rows as network inputs."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from zdeep.core.errors import InputError

MAX_ONE_HOT = 1024
CODE_WIDTH = 512


@dataclass(frozen=True)
class Leaf:
    """One array of an observation. Plain data, so that a checkpoint can hold it."""

    path: tuple[str | int, ...]  # its place among Tuple and Dict spaces
    kind: Literal["discrete", "box", "image"]
    shape: tuple[int, ...]
    sizes: tuple[int, ...] = ()  # discrete: how many values each entry takes
    first: tuple[int, ...] = ()  # discrete: each entry's lowest value
    bytes: bool = False  # an image of uint8, which replay keeps as such

    @property
    def width(self) -> int:
        return math.prod(self.shape)


def leaves_of(space: spaces.Space, path: tuple[str | int, ...] = ()) -> list[Leaf]:
    """The arrays of a space. Continuous ones come first, so that their features have known columns."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        items = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        found = [leaf for key, part in items for leaf in leaves_of(part, (*path, key))]
        return sorted(found, key=lambda leaf: leaf.kind == "discrete")
    shape = tuple(int(n) for n in space.shape or ())
    if isinstance(space, spaces.Box):
        if len(shape) in (2, 3) and sorted(shape)[-2] >= 8:
            return [Leaf(path, "image", shape, bytes=bool(space.dtype == np.uint8))]
        return [Leaf(path, "box", shape)]
    if isinstance(space, spaces.Discrete):
        return [Leaf(path, "discrete", shape, (int(space.n),), (int(space.start),))]
    if isinstance(space, spaces.MultiDiscrete):
        return [Leaf(path, "discrete", shape, tuple(space.nvec.ravel().tolist()), tuple(space.start.ravel().tolist()))]
    if isinstance(space, spaces.MultiBinary):
        return [Leaf(path, "discrete", shape, (2,) * math.prod(shape), (0,) * math.prod(shape))]
    raise InputError(
        f"{type(space).__name__} observations are not supported: "
        "wrap the environment so that it returns Discrete, MultiDiscrete, MultiBinary, Box, Tuple or Dict"
    )


def lowest_values(leaves: list[Leaf]) -> list[int]:
    """What `flatten` takes off each entry."""
    return [low for leaf in leaves for low in leaf.first or (0,) * leaf.width]


def flatten(leaves: list[Leaf], obs: Any) -> tuple[np.ndarray, bool]:
    """Rows [B, D] with discrete entries counted from 0, and whether `obs` was one observation and not a batch.

    A batch of Tuple or Dict observations holds arrays, as vector environments give it, or is a list of observations.
    """
    if leaves[0].path and isinstance(obs, list) and obs and isinstance(obs[0], tuple | dict):
        return np.concatenate([flatten(leaves, one)[0] for one in obs]), False
    columns, single = [], True
    for leaf in leaves:
        try:
            part = obs
            for key in leaf.path:
                part = part[key]
            array: np.ndarray = np.asarray(part, dtype=np.float64 if leaf.kind == "discrete" else np.float32)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"the observation does not fit its space: {error!r}") from None
        single = array.shape == leaf.shape
        if not single and array.shape[1:] != leaf.shape:
            raise InputError(f"expected observations of shape {leaf.shape}, or a batch of them, not {array.shape}")
        array = array.reshape(-1, leaf.width)
        if not np.isfinite(array).all():
            raise InputError("the observation holds NaN or infinity")
        if leaf.kind == "discrete":
            array = array - leaf.first
            outside = ((array < 0) | (array >= leaf.sizes) | (array % 1 != 0)).any(axis=1)
            if outside.any():
                raise InputError(f"the observation {(array[outside][0] + leaf.first).tolist()} is outside its space")
        columns.append(array)
    dtype: type = np.int64 if all(leaf.kind == "discrete" for leaf in leaves) else np.float32
    if all(leaf.bytes for leaf in leaves):
        dtype = np.uint8
    return np.concatenate(columns, axis=1).astype(dtype, copy=False), single


def unflatten(leaves: list[Leaf], rows: Tensor) -> Any:
    """The inverse of `flatten`, as tensors: int64 for discrete parts and float32 for the rest, in dicts and tuples."""
    parts = {}
    for leaf, part in zip(leaves, rows.split([leaf.width for leaf in leaves], dim=1), strict=True):
        part = part.long() + torch.tensor(leaf.first) if leaf.kind == "discrete" else part.float()
        parts[leaf.path] = part.reshape(rows.shape[0], *leaf.shape)
    return _nested(parts)


def _nested(parts: dict[tuple[str | int, ...], Tensor]) -> Any:
    if () in parts:
        return parts[()]
    below = {key: {path[1:]: part for path, part in parts.items() if path[0] == key} for key, *_ in parts}
    if all(isinstance(key, int) for key in below):
        return tuple(_nested(below[key]) for key in sorted(below))
    return {key: _nested(inner) for key, inner in below.items()}


class Features:
    """Continuous entries as they are, then discrete ones one-hot, or as a fixed code where that would be too wide."""

    def __init__(self, leaves: list[Leaf]) -> None:
        self.continuous = sum(leaf.width for leaf in leaves if leaf.kind != "discrete")
        sizes = [size for leaf in leaves for size in leaf.sizes]
        small = [(i, v) for i, size in enumerate(sizes) if size <= MAX_ONE_HOT for v in range(size)]
        self.column = torch.tensor([self.continuous + i for i, _ in small], dtype=torch.long)
        self.value = torch.tensor([v for _, v in small], dtype=torch.long)
        self.large = [self.continuous + i for i, size in enumerate(sizes) if size > MAX_ONE_HOT]
        self.frequency = math.pi * torch.arange(2, CODE_WIDTH + 2, dtype=torch.float64) ** 1.37 % math.tau

    def __call__(self, state: Tensor) -> Tensor:
        parts = [state[:, : self.continuous].float()] if self.continuous else []
        if len(self.column):
            parts.append((state.index_select(1, self.column) == self.value).float())
        parts += [((state[:, i, None] + 1) * self.frequency).cos().float() / 4 for i in self.large]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def grid_states(sizes: list[int]) -> Tensor:
    """Every point of a box, in row order."""
    return torch.cartesian_prod(*(torch.arange(size) for size in sizes)).reshape(-1, len(sizes))
