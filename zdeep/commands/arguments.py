"""Sparing users Hydra's rules: for quoting paths and labels, adding keys to `env.kwargs`, and starting a sweep."""

import os
import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from zdeep.config.presets import is_sweep, preset_for

PATH_KEYS = ("env.file", "resume", "run", "runs", "starts", "out", "hydra.run.dir", "hydra.sweep.dir")


def for_hydra(arguments: list[str], files: tuple[str, ...] = ()) -> list[str]:
    """A command line as Hydra needs it. `files` are further keys that name a file in this command."""
    keys = {argument.partition("=")[0] for argument in arguments}
    may_sweep = bool(keys & {"-m", "--multirun", "experiment", "cluster"})  # also a user's own experiment or cluster
    elsewhere = "cluster=ray" in arguments  # whose workers have working folders of their own
    arguments = [_as_hydra_reads_it(argument, may_sweep, elsewhere, files) for argument in arguments]
    ids = [argument.removeprefix("env.id=") for argument in arguments if argument.startswith("env.id=")]
    if ids and "env.wrappers" not in keys:
        arguments = [f"env={preset_for(ids[-1])}" if argument == "env=gym" else argument for argument in arguments]
    built_in = [place for place, argument in enumerate(arguments) if is_sweep(argument)]
    if built_in and "hydra.mode" not in keys:
        arguments.insert(built_in[0], "hydra.mode=MULTIRUN")  # Hydra 1.4 does not take it from a config of a group
    return arguments


def _as_hydra_reads_it(argument: str, sweep: bool, absolute: bool, files: tuple[str, ...]) -> str:
    """In a `sweep` commas part several paths. With `absolute`, paths no longer depend on the working folder."""
    key, equals, value = argument.partition("=")
    if key.startswith("env.kwargs"):
        return f"++{argument}"
    if equals and key in (*PATH_KEYS, *files) and (paths := _paths(value, sweep)):
        return f"{key}=" + ",".join(
            _quoted(_escaped(str(Path(path).absolute()) if absolute else path)) for path in paths
        )
    if key in ("env.goal", "env.start") and re.fullmatch(r"(?!')[^][,\"$]+", value) and value != "null":
        return f"{key}={_quoted(value)}"  # a label or a scramble, even if it looks like a number
    return argument


def _paths(value: str, sweep: bool) -> list[str]:
    """Empty if the value is to be left to Hydra."""
    if value in ("", "null"):
        return []
    if value[0] in "'\"":
        return [value[1:-1]] if "${" in value and _is_text(value[1:-1]) else []
    paths = list(map(os.path.expanduser, value.split(",") if sweep else [value]))
    return paths if all(map(_is_text, paths)) else []


def _is_text(path: str) -> bool:
    """`${x}` is an interpolation, unless a file or folder has it in its name."""
    return all(part.exists() for part in (Path(path), *Path(path).parents) if "${" in part.name)


def _escaped(text: str) -> str:
    """So that OmegaConf sees no interpolation in it. Backslashes before one are doubled."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
