import os
import runpy
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

import zdeep


@pytest.fixture(scope="session")
def data():
    """The folder of public benchmark files."""
    if not os.environ.get("ZDEEP_DATA"):
        pytest.skip("ZDEEP_DATA is unset; docs/benchmarks.md says where to get the public files")
    return Path(os.environ["ZDEEP_DATA"])


@pytest.fixture(scope="session")
def fit():
    """`zdeep.fit`, quiet and with a small grade. Figures are built, but only rendered, which is slow, if `drawn`."""

    def quiet(env=None, drawn=False, **keys):
        with ExitStack() as patches:
            for method in () if drawn else ("board.Board.figure", "folder.RunFolder.write_figure"):
                patches.enter_context(mock.patch(f"zdeep.record.{method}"))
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
def tiger(tmp_path_factory):
    """The tiger problem of Kaelbling, Littman & Cassandra (1998), as a file."""
    path = tmp_path_factory.mktemp("pomdp") / "tiger.POMDP"
    path.write_text(
        "discount: 0.95\nvalues: reward\nstates: left right\nactions: listen open-left open-right\n"
        "observations: growl-left growl-right\n"
        "T: * uniform\nT: listen identity\nO: * uniform\nO: listen\n0.85 0.15\n0.15 0.85\n"
        "R: * : * : * : * 10\nR: listen : * : * : * -1\n"
        "R: open-left : left : * : * -100\nR: open-right : right : * : * -100\n"
    )
    return path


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
    folder = Path(__file__).parent.parent / "examples"
    return {path.stem: SimpleNamespace(**runpy.run_path(str(path))) for path in folder.glob("*.py")}
