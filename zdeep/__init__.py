"""Partition-function reinforcement learning that says how wrong it is."""

from zdeep.core.errors import DivergenceError, InputError, ZDeepError
from zdeep.core.mdp import TabularMDP

__all__ = ["DivergenceError", "InputError", "TabularMDP", "ZDeepError"]
