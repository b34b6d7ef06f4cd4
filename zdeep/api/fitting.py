"""`fit`: from its arguments to a run, fresh or resumed."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium
import torch
from torch import nn

from zdeep.api.agent import Agent
from zdeep.api.agreement import agreed
from zdeep.api.loading import check_default_dtype, damage_named, reopen, warn_of_change
from zdeep.api.model import PathLike
from zdeep.api.run import Callback, Run
from zdeep.config.automatic import resolve
from zdeep.config.build import build_problem
from zdeep.config.environments import from_object, name_of
from zdeep.config.overrides import GROUPS, defaults, override
from zdeep.config.presets import preset_for, presets
from zdeep.config.schema import TrainConfig, validate
from zdeep.config.short_runs import has_small_rounds
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.schema import dotted, keys_of
from zdeep.core.spelling import suggestion
from zdeep.gym.played import GymEnv
from zdeep.gym.saved import tried_again
from zdeep.gym.tabled import GymTable
from zdeep.learn import ranks
from zdeep.protocol.env import Env
from zdeep.protocol.problem import Problem
from zdeep.record.folder import RunFolder, read_checkpoint

BUDGETS = ("steps", "env_steps", "minutes")
CHANGEABLE = (*BUDGETS, "early_stop", "threads", "device", "checkpoint_every", "grade", "resume", "trust")
ARGUMENTS = ("run_dir", "verbose", "encoder", "callback")  # of `fit`, beside the keys


@torch.inference_mode(False)
def fit(
    env: Any = None,
    *,
    run_dir: PathLike | None = None,
    verbose: bool = True,
    encoder: nn.Module | None = None,
    callback: Callback | None = None,
    **keys: Any,
) -> Agent:
    """Train a network for log Z, and grade it.

    Args:
        env: A preset's name; a Gymnasium id, (vector) environment or factory; a `zdeep.Env`; or a `TabularMDP`.
        run_dir: Where the run folder is written. Without it nothing is.
        verbose: Whether to print the progress and the grade.
        encoder: Maps observations to features [B, F], and is trained in place.
        callback: Called as `callback(step, metrics, agent)` after each round. If it returns True the run stops, and is
            graded.
        **keys: The config keys of `zdeep.train`: `beta=2`, `learn={"envs": 64}`, `**{"env.size": 41}`, `net="large"`.
            With `resume=folder` that run carries on, and `env` is needed only if it is your own.

    Returns:
        The agent, with its grade in `summary`. Training that goes wrong shows there, and raises nothing.

    Raises:
        InputError: If a key or the environment cannot be used, or `run_dir` holds a run already.
        DivergenceError: If Z is infinite.
    """
    check_default_dtype()
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of (step, metrics, agent), not {callback!r:.80}")
    if isinstance(keys.get("device"), torch.device):
        keys["device"] = str(keys["device"])
    if keys.get("resume") is not None:
        if run_dir is not None:
            raise InputError("a resumed run stays in its folder, so leave out run_dir")
        return resume(keys, env, verbose, encoder, callback)
    config, problem = configured(env, keys)
    if encoder is not None and config.net.encoder:
        raise InputError("give encoder or net.encoder, not both")
    return start(config, problem, run_dir, verbose, encoder, callback)


def configured(env: Any, keys: dict[str, Any]) -> tuple[TrainConfig, Problem]:
    """From the arguments of `fit`."""
    groups = {group: keys.pop(group) for group in GROUPS if isinstance(keys.get(group), str)}
    return _named(env, groups, keys) if isinstance(env, str) else _given(env, groups, keys)


def _named(name: str, groups: dict[str, str], keys: dict[str, Any]) -> tuple[TrainConfig, Problem]:
    if name in presets():
        values = defaults(name, groups)
    elif "-v" in name or ":" in name or name in gymnasium.registry:
        wrapped = dict(dotted(keys)).get("env.wrappers")
        values = override(defaults("gym" if wrapped else preset_for(name), groups), {"env.id": name})
    else:
        raise InputError(f"{name!r} is neither a Gymnasium id nor a preset ({', '.join(presets())})")
    config = validate(TrainConfig, override(values, keys), ARGUMENTS)
    return config, build_problem(config)


def _given(env: Any, groups: dict[str, str], keys: dict[str, Any]) -> tuple[TrainConfig, Problem]:
    open_keys = ["starts"] if isinstance(env, TabularMDP) else [] if isinstance(env, Env) else ["action_mask", "bins"]
    options = {key: keys.pop(f"env.{key}") for key in open_keys if f"env.{key}" in keys}
    if given := [key for key in keys if key.startswith("env.")]:
        raise InputError(f"{given[0]} cannot change an environment that is already made; give its name instead")
    spec = env.spec if isinstance(env, gymnasium.Env) else None
    gym_preset = preset_for(spec.id) if spec and not spec.additional_wrappers else "gym"
    if gym_preset != "gym":
        options.setdefault("action_mask", defaults(gym_preset, {})["env"]["action_mask"])
    problem = from_object(env, **options)
    name = name_of(problem)
    values = defaults(gym_preset if name == "gym" else name, groups) | {"env": {"name": name}}
    return validate(TrainConfig, override(values, keys), ARGUMENTS), problem


def start(
    config: TrainConfig,
    problem: Problem,
    run_dir: PathLike | None,
    verbose: bool,
    encoder: nn.Module | None = None,
    callback: Callback | None = None,
    title: str = "",
) -> Agent:
    """`title` names the run in TensorBoard."""
    ranks.join()
    problem = agreed(problem)
    config = resolve(config, problem)
    with _process(config):
        run = Run(config, problem, encoder, callback)
        with _open(run_dir, fresh=True, title=title) as folder:
            return run.train(folder, verbose and not ranks.index())


def resume(
    changes: Mapping[str, Any],
    env: Any,
    verbose: bool,
    encoder: nn.Module | None = None,
    callback: Callback | None = None,
) -> Agent:
    path = Path(changes["resume"])
    path = path.parent if path.is_file() else path
    if not path.is_dir():
        raise InputError(f"resume={path}: there is no such folder")
    ranks.join()
    with _open(path, fresh=False) as folder:
        saved = read_checkpoint(path)
        before, changes = dict(dotted(saved["config"])), _groups_spelled_out(changes)
        known = [*keys_of(TrainConfig), *before, *ARGUMENTS]
        for key, value in dotted(changes):
            if key not in known and not key.startswith("env.") and value is not None:
                raise InputError(f"{key}: no such setting{suggestion(key, known)}")
            if key.partition(".")[0] not in CHANGEABLE and before.get(key) != value:
                raise InputError(f"{key} cannot change on resuming; only {', '.join(CHANGEABLE[:-2])} can")
        changes = _with_one_budget(changes, saved)
        config, problem = reopen(saved, changes, env, changes.get("trust") is True, encoder)
        if config.learn.own_loss and changes.get("trust") is not True:
            raise InputError(
                f"the run was trained with learn.loss={config.learn.loss}, and resuming it imports that module: "
                "add trust=true if you trust it"
            )
        warn_of_change(saved, problem)
        if env is None and isinstance(problem, GymEnv | GymTable):
            problem = tried_again(problem)
        problem = agreed(problem)
        config = resolve(config, problem)
        with _process(config):
            with damage_named(path):
                run = Run(config, problem, encoder, callback, saved)
            return run.train(folder, verbose and not ranks.index())


def _groups_spelled_out(changes: Mapping[str, Any]) -> dict[str, Any]:
    """Such as `net="tiny"`, as the settings that it stands for. So the call that began a run can also resume it."""
    groups = {group: changes[group] for group in GROUPS if isinstance(changes.get(group), str)}
    chosen = {group: defaults("custom", groups)[group] for group in groups}
    settings = {key: value for key, value in dotted(chosen) if value != "auto"}
    return settings | {key: value for key, value in changes.items() if key not in groups}


def _with_one_budget(changes: Mapping[str, Any], saved: dict[str, Any]) -> Mapping[str, Any]:
    """A budget that is given on resuming replaces the run's own, of whatever kind, and a short run's small rounds."""
    summary = saved["summary"]
    for key in ("steps", "env_steps"):
        if isinstance(total := changes.get(key), int | float) and total < summary.get(key, 0):
            raise InputError(f"the run has already taken {summary[key]} {key}; {key}= is the total, so make it larger")
    if not set(BUDGETS) & set(changes):
        return changes
    unset: dict[str, Any] = {"minutes": None, "env_steps": None, "early_stop": False}
    if has_small_rounds(saved["config"]):
        unset["learn.updates"] = "auto"
    return unset | dict(changes)


def _open(path: PathLike | None, fresh: bool, title: str = "") -> contextlib.AbstractContextManager[RunFolder | None]:
    return RunFolder(Path(path), fresh, title) if path is not None and not ranks.index() else contextlib.nullcontext()


@contextlib.contextmanager
def _process(config: TrainConfig) -> Iterator[None]:
    """Sets the threads for the run only. Small networks gain nothing from a second one."""
    earlier = torch.get_num_threads()
    automatic = earlier if config.net.width > 128 else 1
    torch.set_num_threads(automatic if config.threads == "auto" else config.threads)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(earlier)
