"""An environment's own actions, as the numbers that zdeep sums over."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from zdeep.core.errors import InputError

BINS = 5
MAX_PRODUCT = 256  # of actions with several dimensions that are still summed one by one
MAX_INTEGERS = 32  # in a dimension of an integer Box that needs no bins


@dataclass(frozen=True)
class Actions:
    """Plain data, so that a checkpoint can hold it.

    An action is its index in the product of `values`, the last dimension counting fastest. In a larger product it is
    one index for each dimension, and its outputs and masks are [dimensions x most values], padded with illegal ones.
    """

    values: tuple[tuple[float, ...], ...]  # of each dimension
    shape: tuple[int, ...] = ()
    dtype: str = "int64"
    bins: int = BINS

    @classmethod
    def numbered(cls, n: int, first: int = 0) -> Self:
        return cls((tuple(range(first, first + n)),))

    @classmethod
    def of(cls, space: spaces.Space, bins: int = BINS) -> Self:
        if isinstance(space, spaces.Discrete):
            return replace(cls.numbered(int(space.n), int(space.start)), dtype=str(space.dtype))
        if isinstance(space, spaces.MultiDiscrete):
            values = [np.arange(first, first + n) for first, n in zip(space.start.flat, space.nvec.flat, strict=True)]
        elif isinstance(space, spaces.MultiBinary):
            values = [np.arange(2)] * math.prod(space.shape)
        elif isinstance(space, spaces.Box) and space.is_bounded():
            values = [_binned(low, high, bins) for low, high in zip(space.low.flat, space.high.flat, strict=True)]
        else:
            raise InputError(
                f"zdeep sums over actions, so they must be Discrete, MultiDiscrete, MultiBinary or a bounded Box, not "
                f"{space}; wrap the environment in gymnasium.wrappers.TransformAction"
            )
        shape = tuple(map(int, space.shape))
        return cls(tuple(tuple(some.tolist()) for some in values), shape, str(space.dtype), bins)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.values))

    @cached_property
    def factors(self) -> tuple[int, ...]:
        """The sizes, if each dimension is chosen by itself."""
        return self.sizes if len(self.sizes) > 1 and math.prod(self.sizes) > MAX_PRODUCT else ()

    @cached_property
    def unmasked(self) -> np.ndarray:
        if not self.factors:
            return np.ones(math.prod(self.sizes), dtype=bool)
        return (np.arange(max(self.sizes)) < np.array(self.sizes)[:, None]).ravel()

    def decode(self, index: np.ndarray) -> np.ndarray:
        """Indices [...], or [..., dimensions], as actions [..., *shape]."""
        if not self.factors:
            return self._product[index]
        return self._padded[np.arange(len(self.sizes)), index].reshape(*index.shape[:-1], *self.shape)

    def draw(self, mask: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """The index of a uniform legal action."""
        luck = (1 + rng.random(len(self.unmasked))) * (self.unmasked if mask is None else mask)
        return luck.reshape(len(self.sizes), -1).argmax(1) if self.factors else np.asarray(luck.argmax())

    def mask(self, given: Any) -> np.ndarray:
        """From one entry for each action, or one for each value of each dimension, as MaskablePPO takes them."""
        flat = (np.hstack(given) if isinstance(given, tuple | list) else np.ravel(given)) > 0
        if len(self.sizes) > 1 and len(flat) == sum(self.sizes):
            return self._joined(flat)
        if self.factors or len(flat) != len(self.unmasked):
            wanted = f"{len(self.unmasked)} actions" if len(self.sizes) == 1 else f"{sum(self.sizes)} values in all"
            raise InputError(f"the action mask has {len(flat)} entries, but there are {wanted}")
        return flat

    def _joined(self, flat: np.ndarray) -> np.ndarray:
        parts = np.split(flat, np.cumsum(self.sizes)[:-1])
        if not self.factors:
            return np.logical_and.reduce(np.meshgrid(*parts, indexing="ij")).ravel()
        padded = self.unmasked.copy()
        padded[self.unmasked] = flat & all(part.any() for part in parts)
        return padded

    @cached_property
    def _product(self) -> np.ndarray:
        return np.array(list(itertools.product(*self.values)), self.dtype).reshape(-1, *self.shape)

    @cached_property
    def _padded(self) -> np.ndarray:
        return np.array([np.resize(some, max(self.sizes)) for some in self.values], self.dtype)


def _binned(low: Any, high: Any, bins: int) -> np.ndarray:
    """Evenly spaced, with both bounds."""
    if isinstance(low, np.floating):
        return np.unique(np.linspace(float(low), float(high), bins))
    low, high = int(low), int(high)
    return np.unique(np.linspace(low, high, high - low + 1 if high - low < MAX_INTEGERS else bins).round().astype(int))
