"""Partition-function reinforcement learning that says how wrong it is."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from zdeep.core.errors import DivergenceError, InputError, ZDeepError, ZDeepWarning
from zdeep.core.mdp import TabularMDP

if TYPE_CHECKING:
    from zdeep import classic, envs, exact, functional
    from zdeep.api.agent import Agent
    from zdeep.api.assessing import assess
    from zdeep.api.composition import compose
    from zdeep.api.fitting import fit
    from zdeep.api.loading import load
    from zdeep.protocol.check import check_env
    from zdeep.protocol.env import Env, Outcomes
    from zdeep.rewards.differentiable import log_likelihood
    from zdeep.rewards.fitting import fit_rewards

__version__ = "0.8.0"

__all__ = [
    "Agent",
    "DivergenceError",
    "Env",
    "InputError",
    "Outcomes",
    "TabularMDP",
    "ZDeepError",
    "ZDeepWarning",
    "assess",
    "check_env",
    "classic",
    "compose",
    "envs",
    "exact",
    "fit",
    "fit_rewards",
    "functional",
    "load",
    "log_likelihood",
]

# Imported on first use, so that the oracle's users never wait for torch.
_HOMES = {
    "Agent": "api.agent",
    "assess": "api.assessing",
    "fit": "api.fitting",
    "load": "api.loading",
    "compose": "api.composition",
    "Env": "protocol.env",
    "Outcomes": "protocol.env",
    "check_env": "protocol.check",
    "fit_rewards": "rewards.fitting",
    "log_likelihood": "rewards.differentiable",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"zdeep.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"zdeep.{name}")
    raise AttributeError(f"module 'zdeep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


for _name in ("Maze", "Tree", "Lattice", "Hypergrid", "Ising", "Puzzle", "Hanoi", "Cube"):
    gymnasium.register(f"zdeep/{_name}-v0", "zdeep.envs:GymView", kwargs={"env": _name.lower()})
