"""What `zdeep.train` does with its config: begin a run, or resume one."""

import contextlib
import os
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

MARK = ".job"  # names the job that writes the folder, with its config
PREDECESSOR_SECONDS = 300  # for which a requeued job waits for the lock; NFS frees that of a dead node in about 90


def train_and_record(given: DictConfig, folder: Path) -> None:
    values = plain(given)
    if values.get("resume") is not None:
        resume(_typed(given), None, verbose=True)
    elif cli.in_sweep():
        _job_of_sweep(values, folder)
    elif int(os.environ.get("TORCHELASTIC_MAX_RESTARTS", "0")):
        _job_of_torchrun(values, folder)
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
    job = f"{cli.submitit_job()}\n{values}".encode()
    carries_on = _left_checkpoint(job, folder)
    with requeued_if_stopped(str(cli.submitit_job()), folder):
        _start_or_resume(job, values, folder, carries_on)


def _job_of_torchrun(values: dict[str, Any], folder: Path) -> None:
    """It resumes if torchrun has restarted it. An agent that is itself new does not know that, so all are asked."""
    ranks.join()
    job = f"{os.environ['TORCHELASTIC_RUN_ID']}\n{values}".encode()
    restarted = ranks.any_of(int(os.environ["TORCHELASTIC_RESTART_COUNT"]) > 0)
    carries_on = restarted and ranks.from_first(not ranks.index() and _left_checkpoint(job, folder))
    _start_or_resume(job, values, folder, carries_on)


def _left_checkpoint(job: bytes, folder: Path) -> bool:
    """Whether this very job has, in an earlier life. It waits for that one to give up the folder."""
    if not ((folder / MARK).exists() and (folder / MARK).read_bytes() == job):
        return False
    wait_until_free(folder, PREDECESSOR_SECONDS)
    return (folder / CHECKPOINT).exists()


def _start_or_resume(job: bytes, values: dict[str, Any], folder: Path, carries_on: bool) -> None:
    if carries_on:
        resume({"resume": folder, "trust": True}, None, verbose=True)  # the job's own modules
        return
    if not ranks.index():
        RunFolder(folder, fresh=True).refuse_taken()
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(folder / MARK, job)
    _start(values, folder)
