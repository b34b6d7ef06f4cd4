"""`fit` and `load`."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium
import torch

from zdeep.agent import Agent, PathLike
from zdeep.build import build_env, build_head
from zdeep.config import GROUPS, TrainConfig, defaults, override, validate
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import dotted
from zdeep.envs.base import Env
from zdeep.envs.check import check_env
from zdeep.envs.make_gym import from_factory, from_instance
from zdeep.envs.registry import name_of, restore
from zdeep.envs.table import Table
from zdeep.envs.to_gym import GymView
from zdeep.learn import ranks
from zdeep.nets.heads import SumHead
from zdeep.presets import preset_for, presets
from zdeep.record.folder import RunFolder, read_checkpoint
from zdeep.run import Run

CHANGEABLE = ("steps", "minutes", "threads", "device", "checkpoint_every", "grade", "resume", "trust")


def fit(env: Any = None, *, run_dir: PathLike | None = None, verbose: bool = True, **keys: Any) -> Agent:
    """Train on a preset's name, a Gymnasium id, environment or factory, a `zdeep.Env` or a `TabularMDP`.

    `keys` are the config keys of `zdeep.train`: `beta=2`, `learn={"envs": 64}`, `**{"env.size": 41}`, `net="large"`.
    With `run_dir` the run folder is written there. With `resume=folder` that run carries on, and `env` is needed only
    if it is your own.
    """
    if keys.get("resume") is not None:
        if run_dir is not None:
            raise InputError("a resumed run stays in its folder, so leave out run_dir")
        return resume(keys, env, verbose)
    groups = {group: keys.pop(group) for group in GROUPS if isinstance(keys.get(group), str)}
    if isinstance(env, str):
        values = defaults(env if env in presets() else preset_for(env), groups)
        if env not in presets():
            if "-v" not in env and env not in gymnasium.registry and ":" not in env:
                raise InputError(f"{env!r} is neither a Gymnasium id nor a preset ({', '.join(presets())})")
            values["env"]["id"] = env
        config = validate(TrainConfig, override(values, keys))
        return start(config, build_env(config), run_dir, verbose)
    open_keys = ["starts"] if isinstance(env, TabularMDP) else [] if isinstance(env, Env) else ["action_mask"]
    options = {key: keys.pop(f"env.{key}") for key in open_keys if f"env.{key}" in keys}
    if given := [key for key in keys if key.startswith("env.")]:
        raise InputError(f"{given[0]} cannot change an environment that is already made; give its name instead")
    spec = env.spec if isinstance(env, gymnasium.Env) else None
    preset = preset_for(spec.id) if spec and not spec.additional_wrappers else "gym"
    if preset != "gym":
        options.setdefault("action_mask", defaults(preset, {})["env"]["action_mask"])
    env = as_env(env, **options)
    values = defaults(preset if name_of(env) == "gym" else name_of(env), groups) | {"env": {"name": name_of(env)}}
    config = validate(TrainConfig, override(values, keys))
    return start(config, env, run_dir, verbose)


def load(run: PathLike, env: Any = None, trust: bool = False) -> Agent:
    """The agent of a run folder. Nothing in it is executed, unless `trust` lets it import a module that it names.

    `env` is needed only where the run was trained on your own code.
    """
    with _fitting(run):
        return _agent(read_checkpoint(Path(run)), env, trust)


def _agent(saved: dict[str, Any], env: Any, trust: bool) -> Agent:
    config, env = _reopen(saved, {}, env, trust)
    parts = tuple(_agent(part, None, False) for part in saved["parts"])  # of a composed agent
    head = SumHead([part._head for part in parts], torch.zeros(len(parts)), env) if parts else build_head(config, env)
    head.load_state_dict(saved["weights"])
    return Agent(head, env, config, saved["summary"], parts)


def as_env(env: Any, action_mask: bool = True, starts: Any = "anywhere") -> Env:
    if isinstance(env, TabularMDP):
        return Table(env, starts)
    if isinstance(env, gymnasium.Env):
        if isinstance(env.unwrapped, GymView) and (
            env is env.unwrapped or not (env.spec is None or env.spec.additional_wrappers)
        ):
            return env.unwrapped.native
        return from_instance(env, action_mask)
    if isinstance(env, Env):
        if name_of(env) == "custom":
            check_env(env)
        return env
    if callable(env) and isinstance(first := env(), gymnasium.Env):
        first.close()
        return from_factory(lambda **_: env(), None, action_mask)
    raise InputError(
        f"cannot train on {env!r}: give a preset's name, a Gymnasium id or (single) environment, "
        "an instance of zdeep.Env, or a TabularMDP"
    )


def start(config: TrainConfig, env: Env, run_dir: PathLike | None, verbose: bool) -> Agent:
    with _process(config):
        run = Run(config, env)
        with _open(run_dir, fresh=True) as folder:
            return run.train(folder, verbose and not ranks.index())


def resume(changes: Mapping[str, Any], env: Any, verbose: bool) -> Agent:
    path = Path(changes["resume"])
    path = path.parent if path.is_file() else path
    if not path.is_dir():
        raise InputError(f"resume={path}: there is no such folder")
    ranks.join()
    with _open(path, fresh=False) as folder:
        saved = read_checkpoint(path)
        before = dict(dotted(saved["config"]))
        for key, value in dotted(changes):
            if key.partition(".")[0] not in CHANGEABLE and before.get(key) != value:
                raise InputError(f"{key} cannot change on resuming; only {', '.join(CHANGEABLE[:-2])} can")
        steps, taken = changes.get("steps"), saved["summary"].get("steps", 0)
        if isinstance(steps, int | float) and steps < taken:
            raise InputError(f"the run has already taken {taken} steps; steps= is the total, so make it larger")
        changes = {"minutes": None} | dict(changes) if "steps" in changes else changes
        config, env = _reopen(saved, changes, env, changes.get("trust") is True)
        with _process(config):
            with _fitting(path):
                run = Run(config, env, saved)
            return run.train(folder, verbose and not ranks.index())


def _reopen(saved: dict[str, Any], changes: Mapping[str, Any], env: Any, trust: bool) -> tuple[TrainConfig, Env]:
    config = validate(TrainConfig, override(saved["config"], {**changes, "resume": None, "trust": False}))
    if isinstance(env, str) or (env is not None and saved["env"]["name"] not in ("gym", "custom")):
        raise InputError("the run holds its own environment, so leave env out")
    if env is not None:
        return config, as_env(env, saved["env"]["arguments"]["masked"])
    with _fitting("the checkpoint"):
        return config, restore(saved["env"], config.env, trust, needs_model=config.head != "state_action")


@contextlib.contextmanager
def _fitting(what: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, RuntimeError, TypeError, AssertionError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{what} is damaged, or does not fit this environment ({cause:.200})") from error


def _open(path: PathLike | None, fresh: bool) -> contextlib.AbstractContextManager[RunFolder | None]:
    return RunFolder(Path(path), fresh) if path is not None and not ranks.index() else contextlib.nullcontext()


@contextlib.contextmanager
def _process(config: TrainConfig) -> Iterator[None]:
    """Sets the threads for the run only. Small networks gain nothing from a second one."""
    ranks.join()
    earlier = torch.get_num_threads()
    automatic = earlier if config.net.width > 128 else 1
    torch.set_num_threads(automatic if config.threads == "auto" else config.threads)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(earlier)
