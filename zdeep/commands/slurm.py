"""Jobs under submitit. One that is preempted or out of time saves, is requeued, and resumes when it runs again."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from zdeep.api.signals import REQUEUE, Interrupted
from zdeep.core.errors import ZDeepError

ANSWER_SECONDS = 20  # Slurm kills a job 30 seconds after SIGTERM, by default


@contextlib.contextmanager
def requeued_if_stopped(job_id: str, folder: Path) -> Iterator[None]:
    """Ends the process without a result if the job will run again, so that the sweep goes on waiting for it.

    Slurm sends SIGTERM both to preempt a job and to cancel it, so it is asked which it meant.
    """
    try:
        yield
    except Interrupted as stop:
        reason, job = f"stopped by {stop}", _job_as_slurm_has_it(job_id) if stop.number == signal.SIGTERM else {}
        if int(job.get("Restarts", 0)) > int(os.environ.get("SLURM_RESTART_COUNT", "0")):  # Slurm has requeued it
            sys.exit(128 + stop.number)
        preempted = job.get("PreemptTime", "None") != "None" or job.get("JobState") == "RUNNING"
        if REQUEUE and (stop.number == REQUEUE or preempted):
            try:
                signal.raise_signal(REQUEUE)  # submitit's handler exits, unless the job is not to be requeued
            except (RuntimeError, subprocess.SubprocessError) as refusal:
                reason = str(refusal).rstrip(".")
        raise ZDeepError(f"{reason}; the run is saved, so carry on with resume={folder}") from None


def _job_as_slurm_has_it(job_id: str) -> dict[str, str]:
    """The fields that tell why this job is being stopped. Empty outside Slurm, or if that does not answer."""
    if os.environ.get("SUBMITIT_EXECUTOR") != "slurm":
        return {}
    try:
        question = [
            "scontrol",
            "show",
            "job",
            job_id,
        ]  # not SLURM_JOB_ID, which for an array's last job names all of them
        answer = subprocess.run(question, capture_output=True, text=True, timeout=ANSWER_SECONDS, check=True)
    except (OSError, subprocess.SubprocessError):
        return {}
    return dict(re.findall(r"\s(JobState|Restarts|PreemptTime)=(\S+)", answer.stdout))
