"""Mistyped keys, sizes that cannot fit, and names that Hydra would read as its own syntax."""

import json
import re
from pathlib import Path

import pytest
import torch

import zdeep
from zdeep.learn.loop import Learner

NEAR_MISSES = {
    "lr": "optim.lr",
    "width": "net.width",
    "stpes": "steps",
    "size": "env.size",
    "env.sise": "env.size",
    "net.lr": "optim.lr",
    "learn.batch_size": "learn.batch",
}


@pytest.mark.parametrize(("typed", "meant"), [*NEAR_MISSES.items(), ("rundir", "run_dir"), ("lern.envs", "learn")])
def test_fit_suggests_the_nearest_key(typed, meant):
    with pytest.raises(zdeep.InputError, match=re.escape(f"no such setting; did you mean {meant}?")):
        zdeep.fit("maze", **{typed: 9})


@pytest.mark.parametrize("typed", ["lr", "size", "net.lr"])
def test_a_command_suggests_a_key_of_another_group(command, typed):
    assert f"{typed}: no such setting; did you mean {NEAR_MISSES[typed]}?" in command("train", f"{typed}=9").err


def test_a_key_like_no_other_gets_no_suggestion():
    with pytest.raises(zdeep.InputError, match=r"colour: no such setting$"):
        zdeep.fit("maze", colour=1)


def test_assess_and_the_problems_suggest_keys_too():
    with pytest.raises(zdeep.InputError, match="did you mean grade.samples"):
        zdeep.assess("tree", torch.zeros_like, samples=8)
    with pytest.raises(zdeep.InputError, match="did you mean env.size"):
        zdeep.envs.Maze(sise=9)


@pytest.mark.parametrize(
    ("env", "keys", "cause"),
    [
        ("tree", {"net.width": 10**7}, "a network of net.width=10000000"),
        ("tree", {"net.depth": 10**9}, "a network of .* net.depth=1000000000"),
        ("tree", {"learn.envs": 10**12}, "a round of learn.envs=1000000000000"),
        ("tree", {"learn.unroll": 10**12}, "a round of .* learn.unroll=1000000000000"),
        ("puzzle", {"env.size": 2, "learn.batch": 10**12, "learn.envs": 8}, "a batch of learn.batch=1000000000000"),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_built(fit, tmp_path, monkeypatch, env, keys, cause):
    monkeypatch.delattr("zdeep.api.run.build_head")
    with pytest.raises(zdeep.InputError, match=f"{cause}.* GB of memory"):
        fit(env, run_dir=tmp_path / "run", **keys)
    assert not (tmp_path / "run").exists()


def test_a_batch_larger_than_its_round_is_the_whole_round(fit):
    assert fit("tree", steps=1, **{"learn.batch": 10**12}).summary["status"] == "finished"


def test_an_allocators_failure_is_named(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(Learner, "round", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(zdeep.InputError, match="out of memory"):
        fit("tree", run_dir=tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"


def test_a_name_that_looks_like_an_interpolation_stays_text(command):
    Path("${x}").mkdir()
    Path("${x}/${beta}.txt").write_text("S.G\n")
    job = ["env.file=${x}/${beta}.txt", "steps=1", "grade.samples=0"]
    assert command("train", *job, "hydra.run.dir=${x}/run").code == 0
    assert command("train", "resume=${x}/run", "steps=2").code == 0
    assert zdeep.load("${x}/run").summary["steps"] == 2
    assert "stpes: no such setting; did you mean steps?" in command("train", 'resume="${x}/run"', "+stpes=3").err
    assert "a file that exists" in command("solve", "env.file=${y}.txt").err


def test_an_interpolation_that_names_no_file_is_resolved(command):
    Path("7.txt").write_text("S.G\n")
    assert command("solve", "seed=7", "env.file=${seed}.txt", "paths=0", "hydra.run.dir=out-${seed}").code == 0
    assert Path("out-7/summary.json").exists()
