"""Partition-function reinforcement learning that says how wrong it is."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from zdeep.core.errors import DivergenceError, InputError, ZDeepError, ZDeepWarning
from zdeep.core.mdp import TabularMDP

if TYPE_CHECKING:
    from zdeep import classic, envs, exact
    from zdeep.agent import Agent
    from zdeep.api import fit, load
    from zdeep.composition import compose
    from zdeep.envs.base import Env, Outcomes
    from zdeep.envs.check import check_env

__all__ = [
    "Agent",
    "DivergenceError",
    "Env",
    "InputError",
    "Outcomes",
    "TabularMDP",
    "ZDeepError",
    "ZDeepWarning",
    "check_env",
    "classic",
    "compose",
    "envs",
    "exact",
    "fit",
    "load",
]

# Imported on first use, so that the oracle's users never wait for torch.
_HOMES = {
    "Agent": "agent",
    "fit": "api",
    "load": "api",
    "compose": "composition",
    "Env": "envs.base",
    "Outcomes": "envs.base",
    "check_env": "envs.check",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"zdeep.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"zdeep.{name}")
    raise AttributeError(f"module 'zdeep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


for _name in ("Maze", "Tree", "Lattice", "Hypergrid", "Ising", "Puzzle", "Hanoi"):
    gymnasium.register(f"zdeep/{_name}-v0", "zdeep.envs.to_gym:GymView", kwargs={"env": _name.lower()})
