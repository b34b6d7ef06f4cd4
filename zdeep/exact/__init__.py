"""The oracle: exact answers for problems whose states can be listed. No torch."""

from zdeep.exact.solution import Solution
from zdeep.exact.solver import solve

__all__ = ["Solution", "solve"]
