"""The manual: its snippets, its commands, its links and its keys."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from zdeep.config.overrides import defaults
from zdeep.core.schema import dotted

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"  # each of its steps needs those before
SELF_CONTAINED = [page for page in PAGES if page != TUTORIAL]
OTHER_TOOLS = ("make", "source", "tensorboard")
BRIEF = {
    "train": ["grade={samples:0,episodes:0,max_states:0}", "learn={envs:16,updates:2,sweeps:0}"],
    "evaluate": ["episodes=4", "samples=16", "write_samples=4", "search.width=4"],
}


def blocks(page, opening):
    return re.findall(rf"^```{opening}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def snippets(page):
    return blocks(page, "python")


def commands(page):
    lines = [shlex.split(line, comments=True) for block in blocks(page, "bash") for line in block.splitlines()]
    return [words for words in lines if words[0] not in OTHER_TOOLS]


def not_close(verdicts):
    return [str(verdict) for verdict in verdicts if verdict.word != "close"]


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")


def briefly(name, arguments):
    """The command's own keys, with a tiny budget and grade, and one seed of an experiment."""
    kept = [word for word in arguments if not word.startswith(("steps=", "minutes="))]
    if any(word.startswith("resume=") for word in kept):
        return [*kept, "steps=4"]
    seed = ["seed=0"] * any(word.startswith("experiment=") for word in kept)
    return kept + BRIEF.get(name, []) + ["steps=2", *seed] * (name == "train")


@pytest.mark.e2e
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_the_docs_commands_run(page, command, tmp_path, monkeypatch):
    """In order, after the page's titled blocks are written as files. A command under torchrun gets one process."""
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in blocks(page, r'\w+ title="([^"]+)"'):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    for words in commands(page):
        match words:
            case ["echo", text, ">", name]:
                Path(name).write_text(text + "\n")
            case ["python", script]:
                runpy.run_path(script, run_name="__main__")
            case ["python", "-m", module, *arguments] | ["torchrun", _, "-m", module, *arguments]:
                name = module.removeprefix("zdeep.")
                done = command(name, *briefly(name, arguments))
                assert done.code == 0, (words, done.err)
            case _:
                pytest.fail(f"no test runs {words}")


def test_no_code_hides_in_another_kind_of_block():
    openings = [line for page in PAGES for line in re.findall(r"^ *```(.+)", page.read_text("utf-8"), re.MULTILINE)]
    assert {line for line in openings if "title=" not in line} <= {"python", "bash", "text", "json"}


@pytest.mark.parametrize("page", [page for page in SELF_CONTAINED if snippets(page)], ids=lambda page: page.name)
@pytest.mark.e2e
def test_the_docs_snippets_run(page, verdicts):
    names = {"__name__": "snippet"}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), names)
    assert len(names) > 2
    assert not_close(verdicts) == []


def training_commands():
    """Those of the manual that need no file or earlier run, and whose budget is not by the clock."""
    text = "\n".join(page.read_text("utf-8") for page in SELF_CONTAINED)
    lines = set(re.findall(r"^python -m zdeep.train (.*)", text, re.MULTILINE))
    return sorted(line for line in lines if not re.search(r"my_|env.file|experiment=|resume=|minutes=", line))


@pytest.mark.slow
@pytest.mark.parametrize("line", training_commands())
def test_the_docs_commands_end_close(command, verdicts, line):
    assert command("train", *shlex.split(line, comments=True)).code == 0
    assert verdicts
    assert not_close(verdicts) == []


@pytest.mark.slow
def test_the_tutorial_goes_as_it_says(command, verdicts):
    for name, line in re.findall(r"^python -m zdeep.(\w+) (.*)", TUTORIAL.read_text("utf-8"), re.MULTILINE):
        assert command(name, *shlex.split(line)).code == 0
    assert [verdict.word for verdict in verdicts] == ["close", "off", "close", "close"]
    exec(*snippets(TUTORIAL), names := {})
    assert len(names["agent"].search([1, 1])) == 44


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    assert links
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_every_key_is_documented():
    text = (ROOT / "docs" / "configuration.md").read_text("utf-8")
    assert [key for key, _ in dotted(defaults("tree", {})) if f"`{key}`" not in text and key != "env.name"] == []
