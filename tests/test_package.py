"""The `zdeep` command, the version and the declared dependencies."""

import re
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import zdeep
from zdeep.__main__ import COMMANDS

ROOT = Path(__file__).parent.parent
DISTRIBUTIONS = {"PIL": "pillow", "hydra": "hydra-core", "yaml": "pyyaml"}

pytestmark = pytest.mark.filterwarnings("ignore:.*found in sys.modules:RuntimeWarning")


@pytest.fixture
def console(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: command("__main__", *arguments)


def test_the_version_is_the_same_everywhere(console):
    assert console("--version").out == f"zdeep {zdeep.__version__}\n"
    assert yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["version"] == zdeep.__version__
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1] == zdeep.__version__


def test_every_module_that_is_a_command_is_a_subcommand(console):
    paths = [*ROOT.glob("zdeep/[a-z]*.py"), *ROOT.glob("zdeep/*/__main__.py")]
    runnable = [path for path in paths if '__name__ == "__main__"' in path.read_text("utf-8")]
    assert {path.relative_to(ROOT / "zdeep").parts[0].removesuffix(".py") for path in runnable} == set(COMMANDS)
    for name in COMMANDS:
        assert f"\n  {name} " in console().out
        assert f"zdeep.{name}" in console(name, "--help").out


def test_a_mistyped_subcommand_gets_one_line(console):
    done = console("trian", "env=maze")
    assert (done.code, done.err) == (1, "error: trian: no such command; did you mean train?")


def test_a_subcommand_finds_modules_in_the_working_folder(console):
    sys.path[:] = [path for path in sys.path if path]
    Path("in_this_folder.py").write_text("from zdeep.envs import Tree\n")
    assert console("solve", "env=custom", "env.id=in_this_folder:Tree", "hydra.run.dir=out").code == 0
    assert Path("out/summary.json").exists()


def test_the_dependencies_are_what_is_imported():
    source = "\n".join(path.read_text("utf-8") for path in ROOT.glob("zdeep/**/*.py"))
    statements = re.findall(r"^ *(?:import (\w+)|from (\w+)[\w.]* import )", source, re.MULTILINE)
    imported = set(map("".join, statements)) - sys.stdlib_module_names - {"zdeep"}
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert {DISTRIBUTIONS.get(name, name) for name in imported} == {re.match(r"[\w-]+", line)[0] for line in declared}
