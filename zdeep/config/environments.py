"""Environments as problems: by name, from what users pass, and to and from a checkpoint."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.vector import VectorEnv

from zdeep.config.schema import ProblemConfig
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import checked
from zdeep.envs.catalogue import BUILT_IN
from zdeep.formats.graph import read_graph
from zdeep.formats.pomdp import read_pomdp
from zdeep.formats.table import read_table
from zdeep.gym.actions import Actions
from zdeep.gym.make import from_factory, from_id, from_instance
from zdeep.gym.played import GymEnv
from zdeep.gym.players import time_limit
from zdeep.gym.saved import read_as_saved, saved_gym
from zdeep.gym.tabled import GymTable
from zdeep.gym.view import View
from zdeep.pomdp.hidden import Pomdp, saved_pomdp
from zdeep.protocol.check import check_env
from zdeep.protocol.env import Env
from zdeep.protocol.problem import Problem, as_problem, with_time_limit
from zdeep.protocol.table import Beginning, Table, saved_table
from zdeep.protocol.wrappers import Horizon, Prior

Label = str | int
NAMES = {kind: name for name, kind in BUILT_IN.items()}
NAMES |= {Table: "table", Pomdp: "pomdp", GymEnv: "gym", GymTable: "gym"}
SHAPES_OUTPUTS = ("features", "action_order", "legal", "baseline", "log_prior")


@checked
def table_file(file: Path, start: Label | None = None, starts: Beginning = "anywhere") -> Table:
    return Table(read_table(file, start=None if start is None else str(start)), starts)


@checked
def graph_file(
    file: Path,
    goal: Label | list[Label],
    start: Label | None = None,
    directed: bool | None = None,
    starts: Beginning = "anywhere",
) -> Table:
    goals = [str(label) for label in (goal if isinstance(goal, list) else [goal])]
    return Table(read_graph(file, goals, start=None if start is None else str(start), directed=directed), starts)


@checked
def pomdp_file(file: Path) -> Pomdp:
    return Pomdp(*read_pomdp(file))


@checked
def import_env(id: str, kwargs: dict[str, Any] | None = None) -> Problem:
    """A user's own `Env`, named as module:Class."""
    try:
        env = pkgutil.resolve_name(id)(**kwargs or {})
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"cannot make env.id={id}, which should read module:Class: {error}") from None
    check_env(env)
    return as_problem(env)


def from_name(name: str, arguments: dict[str, Any]) -> Problem:
    factories: dict[str, Callable[..., Problem]] = {"table": table_file, "graph": graph_file, "gym": from_id}
    factories |= {"pomdp": pomdp_file, "custom": import_env, **BUILT_IN}
    if name not in factories:
        raise InputError(f"env.name={name!r} is none of {', '.join(sorted(factories))}")
    return factories[name](**{key: value for key, value in arguments.items() if value is not None})


def from_object(env: Any, starts: Beginning = "anywhere", **options: Any) -> Problem:
    """`options` are those of Gymnasium environments."""
    if isinstance(env, TabularMDP):
        return Table(env, starts)
    if isinstance(env, gymnasium.Env) and isinstance(view := env.unwrapped, View):
        bare = env is view or (env.spec is not None and not env.spec.additional_wrappers)
        if bare and type(view).step is View.step and type(view).reset is View.reset:
            return with_time_limit(as_problem(view.native), time_limit(env))
    if isinstance(env, gymnasium.Env | VectorEnv):
        return from_instance(env, **options)
    if isinstance(env, Env):
        if type(env) not in NAMES:
            check_env(env)
        return as_problem(env)
    if callable(env) and not (isinstance(env, type) and issubclass(env, Env)):
        return from_factory(env, **options)
    raise InputError(
        f"cannot train on {env!r}: give a preset's name, a Gymnasium id, environment or vector environment, "
        "an instance of zdeep.Env, or a TabularMDP"
    )


def given_again(env: Any, saved: dict[str, Any]) -> Problem:
    """A user's environment, read as it was when the run that `saved` describes was trained."""
    before = saved_gym(trust=False, **saved["arguments"])
    problem = from_object(
        env, action_mask=saved["arguments"]["reads_masks"], bins=saved["arguments"]["actions"]["bins"]
    )
    return read_as_saved(problem, before) if isinstance(problem, GymEnv | GymTable) else problem


def with_prior(problem: Problem, config: ProblemConfig) -> Problem:
    if config.prior is None:
        return problem
    return Prior(problem, [1.0] * problem.n_actions if config.prior == "uniform" else config.prior)


def wrapped(problem: Problem, config: ProblemConfig) -> Problem:
    problem = with_prior(problem, config)
    return Horizon(problem, config.horizon) if config.horizon else problem


def name_of(problem: Problem) -> str:
    return NAMES.get(type(problem), "custom")


def describe(problem: Problem) -> dict[str, Any]:
    """Plain data from which `restore` makes the environment, or as much of a user's as a network needs."""
    if name_of(problem) != "custom":
        return {"name": name_of(problem), "arguments": problem.arguments(), "time_limit": problem.time_limit}
    shaped = any(problem.defines(method) for method in SHAPES_OUTPUTS) or problem.walks_back
    return {
        "name": "custom",
        "arguments": GymEnv(problem.leaves, Actions.numbered(int(problem.n_actions))).arguments(),
        "needs_code": shaped,
    }


def restore(saved: dict[str, Any], configured: dict[str, Any], trust: bool, needs_model: bool) -> Problem:
    """Only `trust` lets a saved run name code to import."""
    name, arguments = saved["name"], saved["arguments"]
    if name == "custom" and trust and configured.get("id"):
        return import_env(configured["id"], configured.get("kwargs"))
    if name == "custom" and (saved["needs_code"] or needs_model):
        imported = f", or add trust=true to import {configured['id']}" if configured.get("id") else ""
        raise InputError(
            "the run was trained on its author's own zdeep.Env, whose code a run does not hold: "
            f"open it in Python with zdeep.load(run, env=...){imported}"
        )
    if name in ("gym", "custom"):
        return saved_gym(trust=trust, **arguments)
    if "file" in arguments:
        raise InputError("the checkpoint names a file to read, which zdeep never writes into one")
    factories: dict[str, Callable[..., Problem]] = {"table": saved_table, "pomdp": saved_pomdp, **BUILT_IN}
    return with_time_limit(factories[name](**arguments), saved["time_limit"])
