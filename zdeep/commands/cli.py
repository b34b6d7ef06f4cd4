"""What the commands share: Hydra's start-up, and errors as a line or two."""

import contextlib
import difflib
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from zdeep.config.presets import preset_for
from zdeep.core.errors import InputError, ZDeepError, ZDeepWarning
from zdeep.core.terminal import say

if TYPE_CHECKING:
    from zdeep.core.schema import Settings

Schema = TypeVar("Schema", bound="Settings")
PATH_KEYS = ("env.file", "resume", "run", "runs", "starts", "out", "hydra.run.dir", "hydra.sweep.dir")


def main(name: str, task: Callable[[DictConfig], Any], usage: str | None, files: tuple[str, ...] = ()) -> None:
    """Run `task` on conf/`name`.yaml as the command line changes it. `files` are its own keys that name a file."""
    if {"-h", "--help"} & set(sys.argv[1:]):
        print((usage or "").strip())
        return
    sweep = bool({"-m", "--multirun"} & set(sys.argv)) or any(
        a.startswith(("experiment=", "cluster=")) for a in sys.argv
    )
    elsewhere = "cluster=ray" in sys.argv  # whose workers have working folders of their own
    sys.argv[1:] = [_as_hydra_reads_it(argument, sweep, elsewhere, files) for argument in sys.argv[1:]]
    ids = [argument.removeprefix("env.id=") for argument in sys.argv if argument.startswith("env.id=")]
    if ids and not any(argument.startswith("env.wrappers=") for argument in sys.argv):
        sys.argv[:] = [f"env={preset_for(ids[-1])}" if argument == "env=gym" else argument for argument in sys.argv]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, where it would print
    try:
        hydra.main("pkg://zdeep.conf", name, version_base="1.3")(task)()
    except KeyboardInterrupt as stop:
        sys.exit(128 + getattr(stop, "number", 2))
    except BrokenPipeError:
        sys.exit(1)
    except (ZDeepError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"error: {describe(error)}")
    except MemoryError:
        sys.exit("error: out of memory; use a smaller problem, network or batch")


@contextlib.contextmanager
def job() -> Iterator[Path]:
    """One job, maybe in a worker process: gives its folder, and removes that again if nothing was written to it."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    try:
        with plainly():
            yield shown
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


@contextlib.contextmanager
def plainly() -> Iterator[None]:
    """Show warnings without their source lines, and errors without Hydra's preamble.

    In a sweep errors go on up, since exiting would end the other jobs too.
    """
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if category is ZDeepWarning:
            tqdm.write(f"warning: {message}", sys.stderr)
        else:
            show_others(message, category, *rest)

    with warnings.catch_warnings(), _saying_what_is_read():
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except (ZDeepError, OSError) as error:
            if in_sweep():
                raise
            sys.exit(f"error: {describe(error)}")


class _ReadLine(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"read      {record.getMessage()}")


@contextlib.contextmanager
def _saying_what_is_read() -> Iterator[None]:
    log, handler = logging.getLogger("zdeep.read"), _ReadLine()
    level, propagate = log.level, log.propagate
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False  # or Hydra's own handler would repeat it
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def in_sweep() -> bool:
    return HydraConfig.get().mode.name == "MULTIRUN"  # type: ignore[union-attr]


def submitit_job() -> str | None:
    """The scheduler's name for this job, which stays the same when it is requeued."""
    hydra_config = HydraConfig.get()
    return str(hydra_config.job.id) if "submitit" in hydra_config.launcher._target_ else None


def typed_keys() -> list[str]:
    """The keys that the command line set."""
    return [line.partition("=")[0].lstrip("+~") for line in HydraConfig.get().overrides.task]


def settings(schema: type[Schema], given: DictConfig, command: str) -> Schema:
    """Those keys that the command has. An environment's file sets others too, but the command line may not."""
    from zdeep.config.overrides import plain
    from zdeep.config.schema import validate  # after --help, which should not wait for torch

    known = schema.model_fields
    if unknown := [key for key in typed_keys() if key.partition(".")[0] not in (*known, "cluster")]:
        raise InputError(f"{unknown[0]}: no such setting for zdeep.{command}")
    return validate(schema, {key: value for key, value in plain(given).items() if key in known})


def describe(error: BaseException) -> str:
    text = "; ".join([str(error), *getattr(error, "__notes__", [])])
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        return f"{group}={name}: no such config; choose from {', '.join(error.options)}"
    if found := re.match(r"Could not override '([^']*)'", text):
        key, node = found[1], getattr(error.__cause__, "parent_node", None)
        near = difflib.get_close_matches(key.rpartition(".")[2], [str(k) for k in node or []], n=1)
        return f"{key}: no such setting" + (
            f"; did you mean {key.rpartition('.')[0]}.{near[0]}?".replace(" .", " ") if near else ""
        )
    if bad := getattr(error, "override", None):
        return f"cannot read {bad!r}; write key=value, and quote a value with special characters: 'key=\"a (b)\"'"
    return " ".join(text.split())


def _as_hydra_reads_it(argument: str, sweep: bool, absolute: bool, files: tuple[str, ...]) -> str:
    """Spare users Hydra's rules for quoting paths and labels, and for adding keys to `env.kwargs`."""
    key, equals, value = argument.partition("=")
    if key.startswith("env.kwargs"):
        return f"++{argument}"
    if (
        equals
        and key in (*PATH_KEYS, *files)
        and value not in ("", "null")
        and value[0] not in "'\""
        and "${" not in value
    ):
        paths = map(os.path.expanduser, value.split(",") if sweep else [value])
        return f"{key}=" + ",".join(_quoted(str(Path(path).absolute()) if absolute else path) for path in paths)
    if key in ("env.goal", "env.start") and re.fullmatch(r"(?!')[^][,\"$]+", value) and value != "null":
        return f"{key}={_quoted(value)}"  # a label or a scramble, even if it looks like a number
    return argument


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
