"""Run the ready sweeps, and put their plots and tables into docs/scaling.md."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import run_sections

DOCS = Path(__file__).parent.parent / "docs"


def sweep(name: str, x: str) -> None:
    with TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "zdeep.train", f"experiment={name}", f"hydra.sweep.dir={folder}"], check=True
        )
        subprocess.run([sys.executable, "-m", "zdeep.report", f"runs={folder}", f"x={x}"], check=True)
        shutil.copy(Path(folder) / "scaling.png", DOCS / "images" / f"scaling_{name}.png")
        table = (Path(folder) / "report.md").read_text()
    page = DOCS / "scaling.md"
    page.write_text(re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)*", lambda found: found[1] + table, page.read_text()))


def size() -> None:
    sweep("size", "states")


def width() -> None:
    sweep("width", "net.width")


def budget() -> None:
    sweep("budget", "steps")


if __name__ == "__main__":
    run_sections(size, width, budget)
