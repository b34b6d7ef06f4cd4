import os
import runpy
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

import zdeep

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark files."""
    if not os.environ.get("ZDEEP_DATA"):
        pytest.skip("ZDEEP_DATA is unset; docs/benchmarks.md says where to get the public files")
    return Path(os.environ["ZDEEP_DATA"])


@pytest.fixture(autouse=True)
def figures_are_rendered_only_if_marked(request, monkeypatch):
    """Elsewhere they are built and dropped, since rendering one takes longer than most tests."""
    if not request.node.get_closest_marker("drawn"):
        for method in ("board.Board.figure", "folder.RunFolder.write_figure"):
            monkeypatch.setattr(f"zdeep.record.{method}", lambda *_: None)


@pytest.fixture(scope="session")
def fit():
    """`zdeep.fit`, quiet and with a small grade."""

    def quiet(env=None, **keys):
        return zdeep.fit(env, verbose=False, **{"threads": 1, "grade.episodes": 8, "grade.samples": 256} | keys)

    return quiet


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `python -m zdeep.NAME ...` in this process and an empty folder. Gives the exit code and what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        code, message = 0, ""
        try:
            with warnings.catch_warnings(action="always", category=zdeep.ZDeepWarning):
                runpy.run_module(f"zdeep.{name}", run_name="__main__")
        except SystemExit as stop:
            code, message = (1, stop.code) if isinstance(stop.code, str) else (stop.code, "")
        printed = capsys.readouterr()
        return SimpleNamespace(code=code, out=printed.out, err=printed.err + message)

    return run


@pytest.fixture
def verdicts(monkeypatch):
    """Those of every run that the test finishes in this process."""
    from zdeep.grade.examiner import Examiner

    found, real = [], Examiner.grade

    def grade(*arguments):
        found.append((graded := real(*arguments)).verdict)
        return graded

    monkeypatch.setattr(Examiner, "grade", grade)
    return found


@pytest.fixture(scope="session")
def bet():
    """0 for sure, or +10 with probability 0.01 and else -10."""
    return zdeep.TabularMDP.from_transitions([0, 0, 0], [0, 1, 1], [1, 2, 3], [1, 0.01, 0.99], [0, 10, -10], [1, 2, 3])


@pytest.fixture(scope="session")
def two_doors():
    """Either first action leads to 1 or 2 by a coin; then action 0 pays 1 in state 1, and action 1 in state 2."""
    state, action = [0, 0, 0, 0, 1, 1, 2, 2], [0, 0, 1, 1, 0, 1, 0, 1]
    landed, prob, reward = [1, 2, 1, 2, 3, 3, 3, 3], [0.5] * 4 + [1] * 4, [0, 0, 0, 0, 1, 0, 0, 1]
    return zdeep.TabularMDP.from_transitions(state, action, landed, prob, reward, [3])


@pytest.fixture(scope="session")
def tiger():
    """The tiger problem of Kaelbling, Littman & Cassandra (1998), as a file."""
    return EXAMPLES / "tiger.POMDP"


@pytest.fixture(scope="session")
def oracle_of():
    """The exact guide of an environment."""
    from zdeep.infer.guide import Exact
    from zdeep.protocol.listing import list_states

    def solve(env, **ensemble):
        listing = list_states(env)
        return Exact(listing, zdeep.exact.solve(listing.mdp, **ensemble))

    return solve


@pytest.fixture(scope="session")
def examples():
    """The names that each example defines, by file."""
    return {path.stem: SimpleNamespace(**runpy.run_path(str(path))) for path in EXAMPLES.glob("*.py")}
