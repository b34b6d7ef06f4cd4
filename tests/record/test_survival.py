"""Runs that are stopped, moved, damaged or hostile."""

import errno
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import zdeep
from zdeep.learn.loop import Learner
from zdeep.learn.regress import GradientSteps
from zdeep.record.folder import RunFolder, read_checkpoint

STORED = sorted(Path(__file__).parent.glob("format_*/*/"))
OWN = runpy.run_path(str(Path(__file__).with_name("own.py")))["ARGUMENTS"]
SMALL_ROUNDS = {"updates": 8, "envs": 16, "unroll": 6, "batch": 64, "replayed": 256}
QUICK = {"steps": 104, "learn": SMALL_ROUNDS, "net": "tiny", "checkpoint_every": 48}


def same_weights(one, other):
    first, second = (read_checkpoint(run)["weights"] for run in (one, other))
    return all(torch.equal(first[name], second[name]) for name in first)


def after(monkeypatch, steps, event):
    """Makes `event` happen once, in the round that follows `steps`."""
    real, pending = Learner.round, [event]

    def round(self, *arguments):
        if self.steps >= steps and pending:
            pending.pop()()
        return real(self, *arguments)

    monkeypatch.setattr(Learner, "round", round)


@pytest.mark.parametrize(
    ("env", "keys", "number"),
    [
        ("maze", {"env.size": 7, "env.slip": 0.2, "env.starts": "fixed", "learn.replay": 500}, signal.SIGINT),
        ("ising", {"env.size": 3, "beta_range": [0.1, 0.6]}, signal.SIGTERM),
        ("puzzle", {"env.size": 2}, signal.SIGINT),
        ("cartpole", {"horizon": 30}, signal.SIGTERM),
        ("frozenlake", {}, signal.SIGINT),
    ],
)
@pytest.mark.e2e
def test_a_signal_saves_and_resuming_ends_bit_for_bit(fit, tmp_path, monkeypatch, env, keys, number):
    monkeypatch.setattr("zdeep.learn.walks.BURN_IN", 20)
    fit(env, run_dir=tmp_path / "whole", **QUICK | keys)
    after(monkeypatch, 64, lambda: os.kill(os.getpid(), number))
    with pytest.raises(KeyboardInterrupt):
        fit(env, run_dir=tmp_path / "broken", **QUICK | keys)
    summary = zdeep.load(tmp_path / "broken").summary
    assert (summary["status"], summary["steps"]) == ("interrupted", 72)
    assert fit(resume=tmp_path / "broken").summary["steps"] == 104
    assert same_weights(tmp_path / "whole", tmp_path / "broken")


def test_after_a_crash_the_curves_do_not_fold(fit, tmp_path, monkeypatch):
    after(monkeypatch, 80, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit("tree", run_dir=tmp_path, **QUICK)
    fit(resume=tmp_path)
    assert [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("train/loss")] == [
        *range(8, 105, 8)
    ]


@pytest.mark.e2e
def test_a_killed_process_resumes_to_the_same_weights(fit, tmp_path, command):
    keys = {"steps": 360, "checkpoint_every": 24, "threads": 1, "net": "tiny"}
    arguments = [f"{key}={value}" for key, value in keys.items()]
    process = subprocess.Popen([sys.executable, "-m", "zdeep.train", "env=tree", "hydra.run.dir=run", *arguments])
    summary = Path("run/summary.json")
    while process.poll() is None and not (summary.exists() and json.loads(summary.read_text())["steps"]):
        time.sleep(0.01)
    process.send_signal(signal.SIGSTOP)
    refused = command("train", "resume=run")
    process.kill()
    process.wait()
    assert "another process" in refused.err
    assert command("train", "resume=run").code == 0
    fit("tree", run_dir="whole", **keys)
    assert same_weights(Path("run"), Path("whole"))


def test_a_finished_run_is_extended_but_not_altered(command):
    command("train", "env=tree", "steps=24", "hydra.run.dir=run")
    for change in ("beta=2", "env=maze", "optim=adam"):
        assert f"{change.split('=')[0]}" in (done := command("train", "resume=run", change)).err
        assert "cannot change" in done.err
    assert command("train", "resume=run", "steps=96").code == 0
    assert "already" in command("train", "resume=run", "steps=48").err
    assert zdeep.load("run").summary["steps"] == 96
    assert not list(Path("runs").iterdir())


def test_a_full_disk_loses_no_checkpoint(fit, tmp_path, monkeypatch):
    def write_half(path, data):
        with path.open("wb") as file:
            file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    after(monkeypatch, 64, lambda: monkeypatch.setattr(Path, "write_bytes", write_half))
    with pytest.raises(zdeep.ZDeepError, match="No space left"):
        fit("tree", run_dir=tmp_path, **QUICK)
    assert zdeep.load(tmp_path).summary["steps"] == 48
    assert not list(tmp_path.glob("*.partial"))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["steps"]) == ("failed", 48)


def test_a_run_needs_nothing_outside_its_folder(fit, tmp_path):
    (path := tmp_path / "maze.txt").write_text("S.#\n..G\n")
    agent = fit("maze", run_dir=tmp_path / "here", **QUICK, **{"env.file": path})
    path.unlink()
    moved = (tmp_path / "here").rename(tmp_path / "there")
    assert zdeep.load(moved).log_z([0, 0]) == agent.log_z([0, 0])
    assert fit(resume=moved, steps=112).summary["oracle"]["states"] == 4


@pytest.mark.parametrize("run", STORED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_stored_runs_open_for_good(fit, tmp_path, run):
    """These runs were written by earlier releases. Never make them again."""
    expected, own = json.loads((run / "expected.json").read_text()), OWN.get(run.name, dict)
    agent = zdeep.load(run, **own())
    if "weights" in expected:
        belief = expected["obs"], expected["weights"]
        log_z, policy = agent.belief_log_z(*belief), agent.belief_policy(*belief)
    else:
        log_z, policy = agent.log_z(expected["obs"]), agent.policy(expected["obs"])
    assert log_z == pytest.approx(expected["log_z"], abs=1e-3)
    assert policy == pytest.approx(np.array(expected["policy"]), abs=1e-3)
    if "learner" in read_checkpoint(run):
        steps, copy = agent.summary["steps"] + 8, shutil.copytree(run, tmp_path / "copy")
        assert fit(resume=copy, steps=steps, **own()).summary["steps"] == steps
        assert zdeep.load(copy, **own()).summary["steps"] == steps


@pytest.mark.parametrize("name", ["standard", "general_table", "walks", "map", "vectors"])
@pytest.mark.e2e
def test_an_old_run_can_keep_its_network_and_get_a_fresh_learner(fit, tmp_path, monkeypatch, name):
    run = shutil.copytree(Path(__file__).parent / "format_2" / name, tmp_path / "copy")
    before = read_checkpoint(run)
    monkeypatch.setattr("zdeep.compat.format_2.REBUILT", {before["config"]["recipe"]})
    assert set(read_checkpoint(run)["learner"]) == {"steps", "counts"}
    seen, real = {}, Learner.round

    def round(self, *arguments):
        seen.update(seen or {key: value.clone() for key, value in self.head.state_dict().items()})
        return real(self, *arguments)

    monkeypatch.setattr(Learner, "round", round)
    summary = fit(resume=run, steps=before["summary"]["steps"] + 8).summary
    assert all(torch.equal(seen[key], weight) for key, weight in before["weights"].items())
    assert summary["steps"] == before["summary"]["steps"] + 8
    assert summary["env_steps"] > before["summary"]["env_steps"]


def test_the_parts_finish_once_and_before_the_last_save(fit, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(GradientSteps, "finish", lambda self: calls.append(self.head.dead_end.fill_(-77.0)))
    fit("tree", run_dir=tmp_path, **QUICK | {"steps": 16})
    assert read_checkpoint(tmp_path)["weights"]["dead_end"] == -77
    fit(resume=tmp_path)
    assert len(calls) == 1
    fit(resume=tmp_path, steps=24)
    assert len(calls) == 2


def test_the_call_that_began_a_run_resumes_it(fit, tmp_path):
    keys = {"net": "tiny", "net.depth": 3, "env.size": 5, "learn.updates": 2, "grade.samples": 0}
    fit("maze", run_dir=tmp_path, steps=2, **keys)
    assert fit(resume=tmp_path, steps=4, **keys).summary["steps"] == 4
    with pytest.raises(zdeep.InputError, match="net.width cannot change"):
        fit(resume=tmp_path, net="large")


def test_a_resumable_run_of_every_recipe_is_stored():
    recipes = {saved["config"]["recipe"] for saved in map(read_checkpoint, STORED) if "learner" in saved}
    assert recipes == {"standard", "control", "map", "general", "walks", "vectors", "delta"}


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def flip_a_bit(path, _):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path, saved: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path, saved: path.write_bytes(b""), "truncated"),
        (flip_a_bit, "damaged"),
        (lambda path, saved: torch.save({"state_dict": {}}, path), "not a zdeep checkpoint"),
        (lambda path, saved: torch.save(saved | {"format": 99}, path), "upgrade zdeep"),
        (lambda path, saved: torch.save(saved | {"weights": {}}, path), "damaged"),
        (lambda path, saved: torch.save(saved | {"summary": Bomb(path.with_name("ran"))}, path), "Python objects"),
    ],
)
def test_a_bad_checkpoint_is_named(fit, tmp_path, spoil, cause):
    fit("tree", steps=1).save(tmp_path)
    spoil(tmp_path / "checkpoint.pt", read_checkpoint(tmp_path))
    with pytest.raises(zdeep.InputError, match=cause):
        zdeep.load(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_run_imports_its_module_only_when_trusted(fit, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source = "import gymnasium\ngymnasium.register('Mine-v0', 'gymnasium.envs.classic_control:CartPoleEnv')\n"
    (tmp_path / "my_module.py").write_text(source)
    fit("my_module:Mine-v0", steps=1).save(tmp_path / "run")
    del sys.modules["my_module"], gymnasium.registry["Mine-v0"]
    agent = zdeep.load(tmp_path / "run")
    assert agent.policy([0, 0, 0, 0]).shape == (2,)
    with pytest.raises(zdeep.InputError, match="trust"):
        agent.sample(1)
    assert "my_module" not in sys.modules
    assert zdeep.load(tmp_path / "run", trust=True).sample(1)[0].ended


@pytest.mark.e2e
def test_a_users_env_is_given_again(fit, tmp_path, examples):
    queens = examples["own_env"].Queens(4)
    agent = fit(queens, run_dir=tmp_path, steps=24)
    with pytest.raises(zdeep.InputError, match="env="):
        zdeep.load(tmp_path)
    with pytest.raises(zdeep.InputError, match="does not fit"):
        zdeep.load(tmp_path, env=examples["own_env"].Queens(5))
    assert zdeep.load(tmp_path, env=queens).log_z([4] * 4) == agent.log_z([4] * 4)
    assert fit(queens, resume=tmp_path, steps=48).summary["steps"] == 48


def test_one_writer_at_a_time(tmp_path):
    with RunFolder(tmp_path, fresh=True), pytest.raises(zdeep.InputError, match="another process"):
        RunFolder(tmp_path, fresh=False).__enter__()


@pytest.mark.parametrize("kwargs", [{"env": "custom", "id": "builtins:print"}, {"env": "custom"}, {"file": "x"}])
def test_a_saved_gymnasium_id_cannot_lead_to_other_code(fit, tmp_path, capsys, kwargs):
    fit("cartpole", steps=1).save(tmp_path)
    saved = read_checkpoint(tmp_path)
    saved["env"]["arguments"]["source"] |= {"id": "zdeep/Maze-v0", "kwargs": kwargs}
    torch.save(saved, tmp_path / "checkpoint.pt")
    with pytest.raises(zdeep.InputError, match="trust|is none of"):
        zdeep.load(tmp_path).sample(1)
    assert capsys.readouterr().out == ""


def test_a_resumed_runs_events_are_read_last_whatever_the_clock(fit, tmp_path):
    fit("tree", run_dir=tmp_path, **QUICK | {"steps": 8})
    (first,) = tmp_path.glob("events.*")
    first.rename(tmp_path / "events.out.tfevents.9000000000.zzz.1.9")
    fit(resume=tmp_path, steps=16)
    assert [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("train/loss")] == [8, 16]
