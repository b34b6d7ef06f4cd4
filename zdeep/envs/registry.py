"""Environments by name: from a config, and to and from a checkpoint."""

import pkgutil
from collections.abc import Callable
from typing import Any

from zdeep.core.errors import InputError
from zdeep.core.schema import checked
from zdeep.envs.base import Env
from zdeep.envs.check import check_env
from zdeep.envs.from_gym import GymEnv, GymTable
from zdeep.envs.hanoi import Hanoi
from zdeep.envs.hypergrid import Hypergrid
from zdeep.envs.ising import Ising
from zdeep.envs.lattice import Lattice
from zdeep.envs.make_gym import from_id, saved_gym
from zdeep.envs.maze import Maze
from zdeep.envs.puzzle import Puzzle
from zdeep.envs.table import Table, graph_file, saved_table, table_file
from zdeep.envs.tree import Tree

BUILT_IN: dict[str, type[Env]] = {
    "maze": Maze,
    "tree": Tree,
    "lattice": Lattice,
    "hypergrid": Hypergrid,
    "ising": Ising,
    "puzzle": Puzzle,
    "hanoi": Hanoi,
}
NAMES = {kind: name for name, kind in BUILT_IN.items()} | {Table: "table", GymEnv: "gym", GymTable: "gym"}
SHAPES_OUTPUTS = ("features", "action_order", "legal", "baseline", "log_prior")


@checked
def import_env(id: str, kwargs: dict[str, Any] | None = None) -> Env:
    """A user's own `Env`, named as module:Class."""
    try:
        env = pkgutil.resolve_name(id)(**kwargs or {})
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"cannot make env.id={id}, which should read module:Class: {error}") from None
    check_env(env)
    return env


def make_env(name: str, arguments: dict[str, Any]) -> Env:
    factories: dict[str, Callable[..., Env]] = {"table": table_file, "graph": graph_file, "gym": from_id}
    factories |= {"custom": import_env, **BUILT_IN}
    if name not in factories:
        raise InputError(f"env.name={name!r} is none of {', '.join(sorted(factories))}")
    return factories[name](**{key: value for key, value in arguments.items() if value is not None})


def name_of(env: Env) -> str:
    return NAMES.get(type(env), "custom")


def describe(env: Env) -> dict[str, Any]:
    """Plain data from which `restore` makes the environment, or as much of a user's as a network needs."""
    if name_of(env) != "custom":
        return {"name": name_of(env), "arguments": env.arguments()}
    shaped = any(env.overrides(method) for method in SHAPES_OUTPUTS)
    return {"name": "custom", "arguments": GymEnv(env.leaves, int(env.n_actions)).arguments(), "needs_code": shaped}


def restore(saved: dict[str, Any], configured: dict[str, Any], trust: bool, needs_model: bool) -> Env:
    """Only `trust` lets a saved run name code to import."""
    name, arguments = saved["name"], saved["arguments"]
    if name == "custom" and trust and configured.get("id"):
        return import_env(configured["id"], configured.get("kwargs"))
    if name == "custom" and (saved["needs_code"] or needs_model):
        raise InputError(
            "the run was trained on its author's own zdeep.Env, whose code a run does not hold: "
            "use zdeep.load(run, env=...), or add trust=true if it was trained with env=custom"
        )
    if name in ("gym", "custom"):
        return saved_gym(trust=trust, **arguments)
    if "file" in arguments:
        raise InputError("the checkpoint names a file to read, which zdeep never writes into one")
    return saved_table(**arguments) if name == "table" else BUILT_IN[name](**arguments)
