"""What the commands share: Hydra's start-up, and errors as a line or two."""

import contextlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import InterpolationKeyError, OmegaConfBaseException
from tqdm import tqdm

from zdeep.commands.arguments import for_hydra
from zdeep.config.presets import CONF, HYDRA_BASE
from zdeep.core.errors import InputError, ZDeepError, ZDeepWarning
from zdeep.core.limits import out_of_memory_named
from zdeep.core.schema import Settings, dotted
from zdeep.core.spelling import suggestion
from zdeep.core.terminal import say

Schema = TypeVar("Schema", bound=Settings)


def main(name: str, task: Callable[[DictConfig], Any], usage: str | None, files: tuple[str, ...] = ()) -> None:
    """Run `task` on conf/`name`.yaml as the command line changes it. `files` are its own keys that name a file."""
    if {"-h", "--help"} & set(sys.argv[1:]):
        print((usage or "").strip())
        return
    sys.argv[1:] = for_hydra(sys.argv[1:], files)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra raise, where it would print
    try:
        hydra.main(f"pkg://{CONF}", name, **HYDRA_BASE)(task)()
    except KeyboardInterrupt as stop:
        sys.exit(128 + getattr(stop, "number", 2))
    except BrokenPipeError:
        sys.exit(1)
    except (ZDeepError, HydraException, OmegaConfBaseException, OSError) as error:
        sys.exit(f"error: {describe(error)}")


@contextlib.contextmanager
def job() -> Iterator[Path]:
    """One job, maybe in a worker process: gives its folder, and removes that again if nothing was written to it."""
    runtime: Any = OmegaConf.to_container(HydraConfig.get().runtime)  # unresolved, since a path may hold ${x}
    folder = Path(runtime["output_dir"])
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
            with out_of_memory_named():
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
    lines: Any = OmegaConf.to_container(HydraConfig.get().overrides.task)
    return [line.partition("=")[0].lstrip("+~") for line in lines]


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
        node = getattr(error.__cause__, "parent_node", None)
        config: Any = {} if node is None else OmegaConf.to_container(node._get_root())
        known = [key for key, _ in dotted(config) if key.startswith("hydra.") == found[1].startswith("hydra.")]
        return f"{found[1]}: no such setting{suggestion(found[1], known)}"
    if isinstance(error, InterpolationKeyError):
        return f"{error.full_key}: {text.splitlines()[0]}; ${{...}} is text only in the name of a file that exists"
    if bad := getattr(error, "override", None):
        return f"cannot read {bad!r}; write key=value, and quote a value with special characters: 'key=\"a (b)\"'"
    return " ".join(text.split())
