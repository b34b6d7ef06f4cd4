"""What was released is still there. `released.txt` only grows: a release appends what `public()` adds to it."""

import importlib
import inspect
from importlib.resources import files
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel

import zdeep
from zdeep.commands.inverse import InverseConfig
from zdeep.config.overrides import defaults
from zdeep.config.presets import presets
from zdeep.config.schema import EvaluateConfig, ReportConfig, SolveConfig, TrainConfig

MODULES = ["zdeep", "zdeep.classic", "zdeep.envs", "zdeep.exact", "zdeep.functional", "zdeep.papers"]
MODULES += [f"zdeep.formats.{name}" for name in ("couplings", "graph", "maze", "network", "sheet", "starts", "table")]
COMMANDS = {"train": TrainConfig, "solve": SolveConfig, "evaluate": EvaluateConfig, "report": ReportConfig}
COMMANDS["inverse"] = InverseConfig
RETURNED = ["api.tracker.Tracker", "grade.estimate.Estimate", "infer.sample.Trajectory", "rewards.result.FittedRewards"]


def arguments(name, function):
    """With its place, if an argument can be given by position."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({argument.name})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{name}({argument.name} at {place})"


def described(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from arguments(name, thing)
    elif inspect.isclass(thing):
        if inspect.isfunction(thing.__init__):
            yield from arguments(name, thing.__init__)
        if thing is zdeep.Env or not issubclass(thing, zdeep.Env):  # the rest of a built-in problem is internal
            for member in {*vars(thing), *inspect.get_annotations(thing)}:
                if not member.startswith("_"):
                    found = getattr(thing, member, None)
                    yield from described(f"{name}.{member}", getattr(found, "__func__", found))


def choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for part in get_args(annotation) for choice in choices(part)]


def keys(prefix, schema):
    for name, field in schema.model_fields.items():
        yield f"{prefix}{name}"
        yield from (f"{prefix}{name}={choice}" for choice in choices(field.annotation))
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            yield from keys(f"{prefix}{name}.", field.annotation)


def public():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for module, _, name in (path.rpartition(".") for path in RETURNED):
        yield from described(name, getattr(importlib.import_module(f"zdeep.{module}"), name))
    for command, schema in COMMANDS.items():
        assert (files("zdeep") / f"{command}.py").is_file()
        yield from keys(f"python -m zdeep.{command} ", schema)
    for preset in presets():
        yield from (f"env={preset} env.{key}" for key in defaults(preset, {})["env"])
    for group in ("net", "optim", "experiment", "cluster"):
        yield from (f"{group}={path.name.removesuffix('.yaml')}" for path in (files("zdeep.conf") / group).iterdir())


def test_every_released_name_argument_and_key_is_kept():
    released = set(Path(__file__).with_name("released.txt").read_text().splitlines())
    assert sorted(released - set(public())) == []


def test_an_agent_keeps_its_attributes(fit):
    assert {"env", "summary"} <= set(vars(fit("tree", steps=1)))
