"""What `zdeep.train` does with its config: begin a run, or resume one."""

import contextlib
import sys
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from zdeep.api.fitting import resume, start
from zdeep.commands import cli
from zdeep.commands.slurm import requeued_if_stopped
from zdeep.commands.titles import title_of_job
from zdeep.config.build import build_problem
from zdeep.config.overrides import plain
from zdeep.config.schema import TrainConfig, validate
from zdeep.core.errors import ZDeepError
from zdeep.learn import ranks
from zdeep.record.folder import CHECKPOINT, FORMAT, SUMMARY, RunFolder, write_json, write_whole
from zdeep.record.lock import wait_until_free

PREDECESSOR_SECONDS = 300  # for which a requeued job waits for the lock; NFS frees that of a dead node in about 90


def train_and_record(given: DictConfig, folder: Path) -> None:
    values = plain(given)
    if values.get("resume") is not None:
        resume(_typed(given), None, verbose=True)
    elif cli.in_sweep():
        _job_of_sweep(values, folder)
    else:
        _start(values, folder)
    ranks.leave()


def _start(values: dict[str, Any], folder: Path) -> None:
    config = validate(TrainConfig, values)
    start(config, build_problem(config), folder, verbose=True, title=title_of_job(folder) if cli.in_sweep() else "")


def _typed(given: DictConfig) -> dict[str, Any]:
    """What the command line set, without the defaults."""
    typed = {key: OmegaConf.select(given, key) for key in cli.typed_keys()}
    typed = {key: OmegaConf.to_object(value) if OmegaConf.is_config(value) else value for key, value in typed.items()}
    if "env" in typed:
        typed["env"] = {"name": given.env.name}
    return typed


def _job_of_sweep(values: dict[str, Any], folder: Path) -> None:
    """Jobs share the machine. If one fails the others carry on, and the report must list it."""
    values = values | {"threads": 1} if values["threads"] == "auto" else values
    try:
        (_job_of_submitit if cli.submitit_job() else _start)(values, folder)
    except ZDeepError as error:
        print(f"error in {folder}: {cli.describe(error)}", file=sys.stderr)
        if not (folder / SUMMARY).exists():
            with contextlib.suppress(ZDeepError):
                write_json(folder / SUMMARY, {"format": FORMAT, "status": "failed", "error": str(error)})
        raise


def _job_of_submitit(values: dict[str, Any], folder: Path) -> None:
    """It resumes if it has run before."""
    mark, job = folder / ".job", f"{cli.submitit_job()}\n{values}".encode()
    if ran_before := mark.exists() and mark.read_bytes() == job:
        wait_until_free(folder, PREDECESSOR_SECONDS)
    with requeued_if_stopped(str(cli.submitit_job()), folder):
        if ran_before and (folder / CHECKPOINT).exists():
            resume({"resume": folder, "trust": True}, None, verbose=True)  # the job's own modules
        else:
            RunFolder(folder, fresh=True).refuse_taken()
            write_whole(mark, job)
            _start(values, folder)
