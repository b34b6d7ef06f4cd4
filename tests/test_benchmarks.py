"""How the benchmarks keep their results, and the page that shows them."""

import ast
import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import zdeep

FOLDER = Path(__file__).parent.parent / "benchmarks"
sys.path.append(str(FOLDER))
harness, page = map(importlib.import_module, ("harness", "page"))


def test_the_page_shows_the_stored_results():
    assert page.PAGE.read_text("utf-8") == page.page(), "run benchmarks/page.py"


def test_make_bench_runs_every_script_of_the_page():
    lines = (FOLDER.parent / "Makefile").read_text("utf-8").splitlines()
    assert set(next(line for line in lines if line.startswith("ONLY ?=")).split()) >= page.TITLES.keys()


def test_a_result_replaces_its_row_and_is_shown_in_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(harness, "RESULTS", tmp_path)
    monkeypatch.setattr(sys, "argv", ["maze.py"])
    harness.record("race", "ours", seconds=9.0)
    harness.record("race", "theirs", reached=np.False_, seconds=np.inf, tuned=False, version="0.0.1")
    harness.record("race", "ours", reached=True, seconds=np.float32(1.5), target="1 s", met=np.False_)
    shown = page.table(harness.tables_of("maze")["race"], json.loads((tmp_path / "maze.json").read_text()), True)
    assert shown.splitlines()[-2:] == [
        f"| ours | yes | 1.5 | 1 s: **missed** | tuned on | {zdeep.__version__} |",
        "| theirs | no | none |  | not tuned on | 0.0.1 |",
    ]
    with pytest.raises(ValueError, match="no column minutes"):
        harness.record("race", "ours", minutes=1)


@pytest.mark.parametrize("script", page.TITLES)
def test_a_script_names_only_tables_and_columns_that_it_has(script):
    """Most scripts take too long to find that out by running them."""
    tables = harness.tables_of(script)
    for call in ast.walk(ast.parse((FOLDER / f"{script}.py").read_text("utf-8"))):
        if getattr(getattr(call, "func", None), "id", "") == "record" and isinstance(call.args[0], ast.Constant):
            named = {keyword.arg for keyword in call.keywords} - {None, "tuned", "target", "met", "version"}
            assert len(call.args) == 2
            assert named <= tables[call.args[0].value]["columns"].keys()
