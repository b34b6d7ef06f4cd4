"""The product as users get it: the wheel, the launchers and the examples."""

import importlib.metadata
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import zdeep

ROOT = Path(__file__).parent.parent


def not_close(verdicts):
    return [str(verdict) for verdict in verdicts if verdict.word != "close"]


@pytest.mark.e2e
def test_the_wheel_runs_the_main_job_beside_a_users_own_conf(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for name in ("zdeep", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    shipped = {path.relative_to(source) for path in source.glob("zdeep/**/*.py")}
    shipped |= {"zdeep" / path.relative_to(source) for path in source.glob("conf/**/*.yaml")}
    assert [path for path in shipped if not (site / path).exists()] == []
    (work / "conf").mkdir(parents=True)
    (work / "conf" / "__init__.py").touch()
    (installed,) = importlib.metadata.distributions(path=[str(site)])
    (script,) = installed.entry_points.select(group="console_scripts", name="zdeep")
    assert installed.version == zdeep.__version__
    job = [sys.executable, "-c", f"from {script.module} import {script.attr}; {script.attr}()", "train"]
    job += ["env=maze", "env.size=7", "steps=24", "hydra.run.dir=run"]
    subprocess.run(job, cwd=work, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    assert list(site.rglob("cli.*.pyc")) or os.environ.get("PYTHONDONTWRITEBYTECODE")
    assert json.loads((work / "run" / "summary.json").read_text())["status"] == "finished"


@pytest.mark.e2e
@pytest.mark.parametrize("cluster", ["joblib", "slurm_local"])
def test_a_launcher_outlives_a_failed_job(tmp_path, cluster):
    job = ["env=tree", "steps=1", "grade.samples=0", "beta=-1,1", f"cluster={cluster}", "hydra.sweep.dir=sweep"]
    done = subprocess.run([sys.executable, "-m", "zdeep.train", *job], cwd=tmp_path, capture_output=True, text=True)
    statuses = [json.loads((tmp_path / "sweep" / n / "summary.json").read_text())["status"] for n in "01"]
    assert (done.returncode, statuses) == (1, ["failed", "finished"])
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("name", [path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml")])
def test_the_experiments_compose(command, name):
    env = {"ising": "ising", "fleet": "fleet", "todorov": "maze"}.get(name, "lattice")
    assert f"name: {env}" in command("train", f"experiment={name}", "--cfg", "job").out


EXAMPLES = {  # how each one's last words begin, and what they hold after its whole training
    "own_env": ("about ", r"about (3\.9|4\.0)"),
    "own_gymnasium": ("with an empty shelf", "order 3"),
    "rock_sample": ("rock 0 looks good", r"with probability 0\.5[12]"),
    "spin_glass": ("the lowest energy", r"at [-+]{48}\n"),
    "tfbind8": ("the rewards sum to log Z = 11.4621", r"11\.4621 exact"),
}


@pytest.fixture
def example(request, capsys, monkeypatch):
    def printed_by(name):
        files = [request.getfixturevalue("data") / "sequences" / "SIX6_REF_R1_8mers.txt"] if name == "tfbind8" else []
        monkeypatch.setattr(sys, "argv", [name, *map(str, files)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return printed_by


@pytest.mark.parametrize("name", [*EXAMPLES, "own_simulator"])
@pytest.mark.e2e
def test_the_examples_run(example, monkeypatch, name):
    real, brief = zdeep.fit, {"steps": 16, "grade": {"samples": 16, "episodes": 4, "max_states": 0}}
    monkeypatch.setattr(zdeep, "fit", lambda env, **keys: real(env, **keys | brief))
    last_words = EXAMPLES[name][0] if name in EXAMPLES else "at the usual price"
    assert f"\n{last_words}" in example(name)


@pytest.mark.e2e
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_end_close(example, verdicts, name):
    printed = example(name)
    assert re.search(EXAMPLES[name][1], printed)
    assert verdicts
    assert not_close(verdicts) == [] or (name == "rock_sample" and verdicts[0].word == "unchecked")


@pytest.mark.e2e
def test_the_example_files_give_what_the_docs_say(command):
    roads = f"env.file={ROOT / 'examples' / 'roads.csv'}"
    printed = command("solve", "env=graph", roads, "env.goal=Office", "method=optimal").out
    assert "start     Home\nvalue     -4\n" in printed
    assert printed.splitlines()[0].partition(".csv")[2] in (ROOT / "docs" / "files.md").read_text("utf-8")
    printed = command(
        "train", "env=pomdp", f"env.file={ROOT / 'examples' / 'tiger.POMDP'}", "steps=160", "grade.samples=64"
    ).out
    assert "at most 19.371 for any policy" in printed
