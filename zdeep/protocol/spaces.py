"""Gymnasium observations as flat rows, and those rows as network inputs."""

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.protocol.devices import Movable

MAX_ONE_HOT = 1024
CODE_WIDTH = 512


@dataclass(frozen=True)
class Leaf:
    """One array of an observation. Plain data, so that a checkpoint can hold it."""

    path: tuple[str | int, ...]  # its place among Tuple and Dict spaces
    kind: Literal["discrete", "box", "grid", "image"]
    shape: tuple[int, ...]
    sizes: tuple[int, ...] = ()  # discrete: how many values each entry takes
    first: tuple[float, ...] = ()  # taken off each entry: its lowest value, or for a box an origin that saves digits
    bytes: bool = False  # an image or grid of uint8, which replay keeps as such
    symbols: int = 0  # grid: how many values of an entry are told apart as symbols
    markers: tuple[int, ...] = ()  # grid: the channels that mark one cell, such as the place of the agent
    floor: float = 1e-12  # box: added to the variance by which an entry is scaled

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


def lowest_values(leaves: list[Leaf]) -> list[float]:
    """What `flatten` takes off each entry."""
    return [low for leaf in leaves for low in leaf.first or (0,) * leaf.width]


def flatten(leaves: list[Leaf], obs: Any) -> tuple[np.ndarray, bool]:
    """Rows [B, D] with discrete entries counted from 0, and whether `obs` was one observation and not a batch.

    A batch of Tuple or Dict observations holds arrays, as vector environments give it, or is a list of observations.
    """
    if leaves[0].path and isinstance(obs, list) and obs and isinstance(obs[0], tuple | dict):
        return np.concatenate([flatten(leaves, one)[0] for one in obs]), False
    arrays = parts_of(leaves, obs)
    if not (leaves[0].path or leaves[0].shape) and (_shape(obs) or ())[1:] == (1,):
        arrays = [np.asarray(obs)[:, 0]]  # a column, as a `zdeep.Env` holds the states of a Discrete space
    single = all(_shape(array) == leaf.shape for leaf, array in zip(leaves, arrays, strict=True))
    return _joined(leaves, [[array] if single else array for array in arrays]), single


def stack(leaves: list[Leaf], observations: list[Any]) -> np.ndarray:
    """The rows of a list of single observations."""
    if not leaves[0].path:
        return _joined(leaves, [observations])
    return _joined(leaves, list(zip(*(parts_of(leaves, obs) for obs in observations), strict=True)))


def parts_of(leaves: list[Leaf], obs: Any) -> list[Any]:
    """Each leaf's part of an observation, or of its space."""
    try:
        return [functools.reduce(operator.getitem, leaf.path, obs) for leaf in leaves]
    except (KeyError, IndexError, TypeError) as error:
        raise InputError(f"the observation does not fit its space: {error!r}") from None


def _shape(array: Any) -> tuple[int, ...] | None:
    try:
        return tuple(np.shape(array))
    except ValueError:
        return None


def _joined(leaves: list[Leaf], batches: list[Any]) -> np.ndarray:
    dtype: type = np.int64 if all(leaf.kind == "discrete" for leaf in leaves) else np.float32
    if all(leaf.bytes for leaf in leaves):
        dtype = np.uint8
    columns = [_checked(leaf, batch) for leaf, batch in zip(leaves, batches, strict=True)]
    return np.concatenate(columns, axis=1, dtype=dtype, casting="unsafe")


def _checked(leaf: Leaf, batch: Any) -> np.ndarray:
    try:
        array: np.ndarray = np.asarray(batch, dtype=np.float64 if leaf.first else np.float32)
    except (TypeError, ValueError) as error:
        raise InputError(f"the observation does not fit its space: {error!r}") from None
    if array.shape[1:] != leaf.shape or not array.ndim:
        raise InputError(f"expected observations of shape {leaf.shape}, not {array.shape[1:]} in a batch {array.shape}")
    array = array.reshape(-1, leaf.width)
    if not np.isfinite(array).all():
        raise InputError("the observation holds NaN or infinity")
    array = array - leaf.first if leaf.first else array
    if leaf.kind == "discrete" and (outside := ((array < 0) | (array >= leaf.sizes) | (array % 1 != 0)).any(1)).any():
        raise InputError(f"the observation {(array[outside][0] + leaf.first).tolist()} is outside its space")
    return array


def unflatten(leaves: list[Leaf], rows: Tensor) -> Any:
    """The inverse of `flatten`, as tensors: int64 for discrete parts and float32 for the rest, in dicts and tuples."""
    parts = {}
    for leaf, part in zip(leaves, rows.split([leaf.width for leaf in leaves], dim=1), strict=True):
        part = part.long() if leaf.kind == "discrete" else part.float()
        part = part + torch.tensor(leaf.first) if leaf.first else part
        parts[leaf.path] = part.reshape(rows.shape[0], *leaf.shape)
    return _nested(parts)


def _nested(parts: dict[tuple[str | int, ...], Tensor]) -> Any:
    if () in parts:
        return parts[()]
    below = {key: {path[1:]: part for path, part in parts.items() if path[0] == key} for key, *_ in parts}
    if all(isinstance(key, int) for key in below):
        return tuple(_nested(below[key]) for key in sorted(below))
    return {key: _nested(inner) for key, inner in below.items()}


class Features(Movable):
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


def as_cells(rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Rows as [B, height, width, channels]. The channels are the first or last axis: the one unlike the rest."""
    if len(shape) == 2:
        return rows.unflatten(1, (*shape, 1))
    first = shape[0] != shape[1] and (shape[1] == shape[2] or shape[0] < shape[2])
    return rows.unflatten(1, shape).permute(0, 2, 3, 1) if first else rows.unflatten(1, shape)


def grid_states(sizes: list[int]) -> Tensor:
    """Every point of a box, in row order."""
    return torch.cartesian_prod(*(torch.arange(size) for size in sizes)).reshape(-1, len(sizes))


def brief(values: Tensor) -> str:
    """A state or a result for a message, with at most 12 of its entries."""
    shown = [f"{x:.6g}" if isinstance(x, float) else str(x) for x in values.flatten()[:12].tolist()]
    return f"[{', '.join(shown)}{', ...' * (values.numel() > 12)}]" if values.ndim else shown[0]
