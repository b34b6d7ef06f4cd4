"""What zdeep relies on in the tools around it: launchers, TensorBoard, Numba and the shell."""

import io
import json
import os
import runpy
import signal
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

import psutil
import pytest
import yaml
from tensorboard import context
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2
from tensorboard.plugins.hparams.backend_context import Context
from tensorboard.plugins.hparams.list_session_groups import Handler

import zdeep
from zdeep.api.signals import Interrupted
from zdeep.commands.arguments import for_hydra
from zdeep.commands.slurm import requeued_if_stopped
from zdeep.core.compiled import compiled
from zdeep.learn import ranks
from zdeep.record import console

ROOT = Path(__file__).parent.parent


def signalled_sweep(folder, number):
    """Runs one job through submitit, and sends it a signal once it trains. Gives the exit code, stderr and summary."""
    job = [
        "env=tree",
        "minutes=0.05",
        "learn.envs=8",
        "grade.samples=0",
        "cluster=slurm_local",
        "hydra.sweep.dir=sweep",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "zdeep.train", *job], cwd=folder, stderr=subprocess.PIPE, text=True
    ) as sweep:
        while not list(folder.glob("sweep/0/events.*")):
            assert sweep.poll() is None
            time.sleep(0.05)
        workers = psutil.Process(sweep.pid).children(recursive=True)
        os.kill([worker for worker in workers if "submitit.core._submit" in worker.cmdline()][-1].pid, number)
        errors = sweep.communicate()[1]
    return sweep.returncode, errors, json.loads((folder / "sweep/0/summary.json").read_bytes())


@pytest.mark.e2e
@pytest.mark.skipif(sys.platform == "win32", reason="no such signals")
def test_a_requeued_job_saves_and_resumes(tmp_path):
    code, _, summary = signalled_sweep(tmp_path, signal.SIGUSR2)
    assert (code, summary["status"]) == (0, "finished")
    assert len(list(tmp_path.glob("sweep/0/events.*"))) == 2
    assert "carry on with resume=" in next(tmp_path.glob("sweep/.submitit/*/*log.out")).read_text("utf-8")


@pytest.mark.e2e
@pytest.mark.skipif(sys.platform == "win32", reason="no such signals")
def test_a_terminated_job_saves_and_says_how_to_carry_on(tmp_path):
    code, errors, summary = signalled_sweep(tmp_path, signal.SIGTERM)
    assert (code, summary["status"]) == (1, "interrupted")
    assert "stopped by SIGTERM; the run is saved" in errors
    assert "Traceback" not in errors


def test_ray_gets_no_store_size_and_only_absolute_paths():
    """Ray refuses a size when it joins a cluster, and its launcher sets one unless the key is there."""
    config = yaml.safe_load((ROOT / "conf/cluster/ray.yaml").read_bytes())["hydra"]
    assert config["launcher"]["ray"]["init"]["object_store_memory"] is None
    assert config["sweep"]["dir"].startswith("${hydra.runtime.cwd}/")
    assert for_hydra(["cluster=ray", "hydra.sweep.dir=out"])[-1] == f"hydra.sweep.dir='{Path.cwd() / 'out'}'"


def hparams_backend(folder):
    events = EventMultiplexer().AddRunsFromDirectory(str(folder))
    events.Reload()
    return Context(TBContext(data_provider=MultiplexerDataProvider(events, str(folder))))


def test_the_hparams_tab_follows_a_runs_status_and_budget(fit, tmp_path):
    def shown():
        asked = api_pb2.ListSessionGroupsRequest(allowed_statuses=api_pb2.Status.values(), slice_size=9)
        (group,) = Handler(context.RequestContext(), hparams_backend(tmp_path), "", asked).run().session_groups
        return api_pb2.Status.Name(group.sessions[0].status), group.hparams["steps"].number_value

    with pytest.raises(ZeroDivisionError):
        fit("tree", steps=1, run_dir=tmp_path, callback=lambda *_: 1 / 0, **{"grade.samples": 0})
    assert shown() == ("STATUS_FAILURE", 1)
    meanwhile = []
    fit(resume=tmp_path, steps=2, callback=lambda *_: meanwhile.append(shown()))
    assert meanwhile == [("STATUS_UNKNOWN", 2)]
    assert shown() == ("STATUS_SUCCESS", 2)


def test_the_hparams_tab_has_the_keys_of_every_run(fit, tmp_path):
    fit("lattice", steps=1, run_dir=tmp_path / "a", **{"env.dims": 2, "env.size": 2})
    fit("hanoi", steps=1, run_dir=tmp_path / "b", **{"env.discs": 2})
    backend, request = hparams_backend(tmp_path), context.RequestContext()
    found = backend.experiment_from_metadata(
        request, "", True, backend.hparams_metadata(request, ""), backend.hparams_from_data_provider(request, "", None)
    )
    assert {"env.dims", "env.discs"} <= {column.name for column in found.hparam_infos}
    assert "oracle/rmse" in {column.name.tag for column in found.metric_infos}


def test_no_kernel_needs_a_folder_for_its_cache():
    names = {}
    exec("def double(x):\n    return 2 * x", names)  # it has no file, so Numba finds no place for a cache
    assert compiled(names["double"])(4) == 8
    direct = [path.name for path in Path(zdeep.__file__).parent.rglob("*.py") if "njit" in path.read_text("utf-8")]
    assert direct == ["compiled.py"]


def test_a_kernel_outlives_its_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")
    double = runpy.run_path(str(source))["double"]
    kernel = compiled(double)
    (folder,) = (tmp_path / "cache").iterdir()
    folder.rmdir()
    folder.touch()  # nothing can be read or written below a file
    assert kernel(4) == 8


def test_a_stray_world_size_starts_no_process_group(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.delenv("TORCHELASTIC_RUN_ID", raising=False)
    monkeypatch.setattr("torch.distributed.init_process_group", pytest.fail)
    ranks.join()


@pytest.mark.skipif(sys.platform == "win32", reason="no such signals")
@pytest.mark.parametrize(
    ("said", "ending", "asks_to_be_requeued"),
    [
        ("JobState=COMPLETING Restarts=1 PreemptTime=None", SystemExit, False),
        ("JobState=COMPLETING Restarts=0 PreemptTime=2026-01-01T00:00:00", SystemExit, True),
        ("JobState=RUNNING Restarts=0 PreemptTime=None", SystemExit, True),
        ("JobState=COMPLETING Restarts=0 PreemptTime=None", zdeep.ZDeepError, False),
    ],
    ids=["requeued by Slurm", "preempted", "signalled", "cancelled"],
)
def test_sigterm_requeues_a_job_unless_it_was_cancelled(tmp_path, monkeypatch, said, ending, asks_to_be_requeued):
    (scontrol := tmp_path / "scontrol").write_text(f"#!/bin/sh\ntest $3 = 7_2 && echo JobId=7 {said}\n")
    scontrol.chmod(0o755)
    for name, value in {"PATH": tmp_path, "SUBMITIT_EXECUTOR": "slurm", "SLURM_JOB_ID": 7}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.delenv("SLURM_RESTART_COUNT", raising=False)
    raised = []
    monkeypatch.setattr(signal, "raise_signal", lambda number: sys.exit(raised.append(number)))
    with pytest.raises(ending), requeued_if_stopped("7_2", tmp_path):
        raise Interrupted(signal.SIGTERM)
    assert raised == [signal.SIGUSR2] * asks_to_be_requeued


def test_a_path_may_end_in_a_backslash(command):
    assert "resume=runs\\x\\: there is no such folder" in command("train", "resume=runs\\x\\").err


def test_the_printed_command_is_quoted_for_the_shell(monkeypatch):
    assert console.folder_lines(Path("my runs"))[1][1] == "tensorboard --logdir 'my runs'" or sys.platform == "win32"
    monkeypatch.setattr(sys, "platform", "win32")
    assert console.folder_lines(Path("my runs"))[1][1] == 'tensorboard --logdir "my runs"'


def test_labels_that_the_output_cannot_encode_are_escaped(command):
    Path("東.csv").write_text("u,v\nŁódź,b\n", "utf-8")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")) as out:
        done = command("solve", "env=graph", "env.file=東.csv", "env.goal=b", "method=optimal")
    printed = out.buffer.getvalue().decode()
    assert (done.code, done.err) == (0, "")
    assert r"read      \u6771.csv: 2 nodes" in printed
    assert r"start     \u0141\xf3d\u017a" in printed


@pytest.mark.drawn
@pytest.mark.e2e
def test_users_text_stays_text_in_the_report(command):
    for name in ("$a_b_c$", "<b>x|y"):
        Path(name).write_text("state,action,next_state,prob,reward\na,go,b,1,-1\n", "utf-8")
        zdeep.fit("table", steps=1, run_dir=f"runs/{len(name)}", verbose=False, **{"env.file": name})
    assert command("report", "runs=runs").code == 0
    report = Path("runs/report.md").read_text("utf-8")
    assert r"\$a_b_c\$" in report
    assert r"\<b\>x\|y" in report
    assert Path("runs/scaling.png").exists()
