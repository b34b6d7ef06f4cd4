import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import zdeep

TINY = ["env.size=7", "steps=1e2", "threads=1", "learn.replayed=1000"]
ROADS = "from,to,length\nZürich,007,2\n007,=Bern,2.5\nZürich,=Bern,5\n007,cul-de-sac,1\n"


def read_json(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.drawn
def test_the_main_job(command):
    done = command("train", "env=maze", *TINY, "steps=600")
    (run,) = Path("runs").iterdir()
    summary = read_json(run / "summary.json")
    assert done.code == 0
    assert (summary["format"], summary["status"], summary["steps"]) == (1, "finished", 600)
    assert {"env_steps", "seconds", "parameters", "beta", "mu", "log_z", "return", "estimate"} <= set(summary)
    assert summary["oracle"]["rmse"] < 0.02
    assert summary["mu"] == pytest.approx(-np.log(4) - 0.1)
    assert all(text in done.out for text in ("learned", "exact", "RMSE", "100%", f"tensorboard --logdir {run}"))
    assert done.out.splitlines()[-1].startswith("verdict   close")
    assert "\r" not in done.err
    assert "RMSE" in done.err
    assert Image.open(run / "log_z.png").width > 1000
    board = EventAccumulator(str(run)).Reload()
    wanted = {
        "train/loss",
        "train/residual_rms",
        "train/entropy",
        "oracle/rmse",
        "eval/log_z",
        "speed/steps_per_second",
    }
    assert wanted <= set(board.Tags()["scalars"])
    assert board.Scalars("oracle/rmse")[-1].value == pytest.approx(summary["oracle"]["rmse"])
    assert len(board.Images("at a glance, in pictures/log_z")) > 1
    assert "hparams" in board.summary_metadata["_hparams_/session_start_info"].plugin_data.plugin_name

    assert command("evaluate", f"run={run}", "write_samples=20").code == 0
    found = read_json(run / "evaluation-1" / "evaluation.json")
    assert found["oracle"] == summary["oracle"]
    assert found["greedy"]["return"] == summary["return"]
    assert found["sampled"]["interval"][0] < found["sampled"]["return"] < summary["return"]
    assert len(read_csv(run / "evaluation-1" / "samples.csv")) == 20
    assert Image.open(run / "evaluation-1" / "episode.gif").n_frames == 1 - summary["return"]


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("train", ["stpes=10"], "stpes: no such setting; did you mean steps?"),
        ("train", ["env.sise=9"], "did you mean env.size?"),
        ("train", ["+learn.speed=1"], "learn.speed: no such setting"),
        ("train", ["env=mase"], "env=mase: no such config"),
        ("train", ["beta=-1"], "beta=-1"),
        ("train", ["beta=nan"], "beta=nan"),
        ("train", ["steps=1.5"], "steps=1.5"),
        ("train", ["steps=true"], "steps=True"),
        ("train", ["head=states"], "head='states'"),
        ("train", ["env.slip=2"], "env.slip=2"),
        ("train", ["env.goal=[0,0]"], "in a wall"),
        ("train", ["env.goal=[1]"], "env.goal"),
        ("train", ["env.file=no such (é)=,#.map"], "no such (é)=,#.map"),
        ("train", ["mu=0"], "mu must be below"),
        ("train", ["beta_range=[0.6,0.1]"], "beta_range"),
        ("train", ["prior=[1,2]"], "4 actions"),
        ("train", ["device=gpu"], "device=gpu"),
        ("train", ["env=gym"], "env.id: must be given"),
        ("train", ["env=table"], "env.file: must be given"),
        ("train", ["env=puzzle", "env.size=3", "env.start=[0,2,1,3,4,5,6,7,8]"], "unsolvable"),
        ("train", ["resume=nowhere"], "no such folder"),
        ("train", ["maze"], "write key=value"),
        ("solve", ["env=puzzle"], "10^13 states"),
        ("solve", ["env=cartpole"], "no model"),
        ("solve", ["env.moves=8", "method=ground_state"], "reward"),
        ("solve", ["method=best"], "method='best'"),
        ("solve", ["mu=0"], "mu must be below"),
        ("solve", ["env=ising", "steps=5"], "steps: no such setting"),
        ("evaluate", [], "run: must be given"),
        ("evaluate", ["run=."], "not a run folder"),
        ("report", ["runs=."], "holds no runs"),
    ],
)
def test_bad_input_gets_one_line_and_no_run(command, name, arguments, cause):
    done = command(name, *arguments)
    assert done.code == 1
    assert cause in done.err
    assert len(done.err.splitlines()) == 1
    assert not [path for path in Path().rglob("*") if path != Path("runs")]


@pytest.mark.parametrize("name", ["train", "solve", "evaluate", "report"])
def test_help_is_short_and_has_examples(command, name):
    text = command(name, "--help").out
    assert len(text.splitlines()) < 25
    assert text.count(f"python -m zdeep.{name}") >= 3


def test_a_folder_holds_one_run(command):
    assert [command("train", "env=tree", "steps=8").code for _ in range(2)] == [0, 0]
    first, _ = Path("runs").iterdir()
    before = (first / "checkpoint.pt").read_bytes()
    assert "already holds a run" in command("train", "env=tree", f"hydra.run.dir={first}").err
    assert (first / "checkpoint.pt").read_bytes() == before


def test_users_add_configs_and_environment_arguments(command):
    Path("mine/env").mkdir(parents=True)
    Path("mine/env/pond.yaml").write_text("# @package _global_\ndefaults: [frozenlake, _self_]\nsteps: 16\nbeta: 3\n")
    done = command("train", "--config-dir", "mine", "env=pond", "env.kwargs.map_name=8x8", "hydra.run.dir=run")
    summary = read_json("run/summary.json")
    assert (done.code, summary["beta"], summary["states"]) == (0, 3, 65)


@pytest.mark.drawn
@pytest.mark.e2e
def test_a_failed_job_loses_no_other_and_is_reported(command):
    done = command("train", "-m", *TINY, "steps=24", "mu=0,-2", "seed=0,1", "hydra.sweep.dir=sweep")
    assert done.code == 1
    Path("sweep/killed").mkdir()
    Path("sweep/killed/config.yaml").write_text("seed: 5\n")
    text = command("report", "runs=sweep").out
    rows = read_csv("sweep/report.csv")
    assert [row["status"] for row in rows] == ["failed", "failed", "finished", "finished", "no summary"]
    assert float(rows[2]["oracle.rmse"]) == read_json("sweep/2/summary.json")["oracle"]["rmse"]
    assert all(part in text for part in ("2 of 2", "Z is infinite", "killed: no summary"))
    assert Path("sweep/scaling.png").exists()


@pytest.mark.drawn
def test_solve_gives_the_known_value_of_cliff_walking(command):
    assert command("solve", "env=gym", "env.id=CliffWalking-v1", "mu=-2", "betas=[1,2]", "hydra.run.dir=out").code == 0
    summary = read_json("out/summary.json")
    assert (summary["log_z"], summary["value"]) == pytest.approx((-38.56440226, -13.68105))
    assert summary["sweep"]["log_z"][0] == summary["log_z"] == np.load("out/solution.npz")["log_z"][36]
    assert {"solution.png", "beta_curves.png", "paths.csv"} <= {path.name for path in Path("out").iterdir()}


@pytest.mark.parametrize("method", ["optimal", "ground_state", "path_programming"])
def test_every_method_solves_a_corridor(command, method):
    Path("maze.txt").write_text("S...G\n")
    assert command("solve", "env.file=maze.txt", f"method={method}", "beta=20", "hydra.run.dir=out").code == 0
    assert read_json("out/summary.json")["value"] == pytest.approx(-4, abs=1e-6)
    assert [row["best_action"] for row in read_csv("out/states.csv")] == ["1", "1", "1", "1", ""]


def test_a_graph_keeps_its_labels_from_solve_to_search(command):
    Path("roads.csv").write_text(ROADS, encoding="utf-16")
    graph = ["env=graph", "env.file=roads.csv", "env.goal='=Bern'", "env.directed=true"]
    done = command("solve", *graph, "method=optimal", "paths=1", "hydra.run.dir=exact")
    assert "1 of 4 states have no sure way" in done.err
    assert [row["state"] for row in read_csv("exact/paths.csv")] == ["Zürich", "'007", "'=Bern"]
    assert command("train", *graph, "steps=300", "hydra.run.dir=run").code == 0
    Path("roads.csv").unlink()
    assert zdeep.load("run").log_z("Zürich") == pytest.approx(np.logaddexp(-4.5, -5), abs=0.01)
    Path("starts.txt").write_text("Zürich\n", encoding="utf-8")
    assert command("evaluate", "run=run", "starts=starts.txt", "out=plans").code == 0
    assert read_csv("plans/plans.csv")[0]["return"] == "-4.5"


@pytest.mark.e2e
def test_puzzles_are_searched_or_refused_at_once(command, fit):
    fit("puzzle", run_dir="run", steps=8, net="tiny", **{"env.size": 3, "grade.max_states": 0, "grade.samples": 0})
    Path("starts.txt").write_text("# easy\n1 2 0 3 4 5 6 7 8\n0 1 2 3 4 5 6 7 8\n")
    assert "2 of 2" in command("evaluate", "run=run", "starts=starts.txt", "search.width=64").out
    assert [row["actions"] for row in read_csv("run/evaluation-1/plans.csv")] == ["[3, 3]", "[]"]
    Path("starts.txt").write_text("1 2 0 3 4 5 6 7 8\n0 2 1 3 4 5 6 7 8\n")
    assert "line 2" in (done := command("evaluate", "run=run", "starts=starts.txt")).err
    assert "unsolvable" in done.err
    assert not Path("run/evaluation-2").exists()


def test_a_gymnasium_run_is_animated(command, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    assert command("train", "env=cartpole", "steps=16", "grade.episodes=2", "hydra.run.dir=run").code == 0
    assert "(95%)" in command("evaluate", "run=run", "episodes=3").out
    assert Image.open("run/evaluation-1/episode.gif").n_frames > 5
    monkeypatch.setitem(sys.modules, "pygame", None)
    done = command("evaluate", "run=run", "episodes=3")
    assert (done.code, done.err.count("no animation")) == (0, 1)


def test_a_label_that_looks_like_a_number_stays_a_label(command):
    Path("edges.txt").write_text("1.10 1.1 1\n1.1 a 5\n")
    command(
        "solve", "env=graph", "env.file=edges.txt", "env.goal=1.10", "env.start=a", "method=optimal", "hydra.run.dir=o"
    )
    assert read_json("o/summary.json")["value"] == -6
