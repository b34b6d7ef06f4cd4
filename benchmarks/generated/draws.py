"""How a seed becomes the sizes and the reward scale of a problem."""

import math
import zlib
from typing import ClassVar, Self

import numpy as np

from generated.solved import Solved

STRATA = 6


class Draws:
    """Log-uniform numbers in a Latin hypercube: each block of STRATA seeds takes one from every part of each range."""

    def __init__(self, kind: str, seed: int) -> None:
        self.seed = seed
        self.block = np.random.default_rng([zlib.crc32(kind.encode()), seed // STRATA])

    def number(self, low: float, high: float) -> float:
        shares = (self.block.permutation(STRATA) + self.block.random(STRATA)) / STRATA
        return low * (high / low) ** float(shares[self.seed % STRATA])

    def size(self, low: float, high: float) -> int:
        return round(self.number(math.ceil(low), math.floor(high)))

    def scale(self) -> float:
        """The size of a typical reward."""
        return float(f"{self.number(0.001, 1000):.2g}")


class Kind(Solved):
    """A family of problems: a dataclass of its sizes, its reward scale and the seed of its instance."""

    TINY: ClassVar[tuple[float, ...]]  # the fields of one that is small enough for brute force

    @classmethod
    def drawn(cls, draw: Draws) -> Self:
        raise NotImplementedError
