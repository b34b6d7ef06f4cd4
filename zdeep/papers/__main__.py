"""Redraw the papers' figures, with a JSON file of their numbers, into a new folder.

usage: python -m zdeep.papers [paper=NAME] [out=DIR]

  paper   rahme_adams, todorov, path_programming or ground_state (default: all four)
  out     a new or empty folder (default: a new one under runs/)

examples:
  python -m zdeep.papers
  python -m zdeep.papers paper=todorov out=figures
"""

import json
import secrets
import sys
import time
from importlib import import_module
from pathlib import Path

from zdeep.core.errors import InputError, ZDeepError
from zdeep.core.terminal import say

PAPERS = {"rahme_adams": "rahme", "todorov": "todorov", "path_programming": "path", "ground_state": "ground"}


def redraw(arguments: list[str]) -> None:
    settings = {}
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key not in ("paper", "out") or not value:
            raise InputError(f"cannot read {argument!r}; the arguments are paper=NAME and out=DIR")
        settings[key] = value
    papers = [settings["paper"]] if "paper" in settings else list(PAPERS)
    if papers[0] not in PAPERS:
        raise InputError(f"there is no paper {papers[0]!r}; choose from {', '.join(PAPERS)}")
    fresh = f"runs/papers-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    folder = Path(settings.get("out", fresh)).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise InputError(f"{folder} is not empty; give a new folder as out=DIR")

    numbers = {}
    for paper in papers:
        for name, draw in import_module(f"zdeep.papers.{PAPERS[paper]}").FIGURES.items():
            figure, numbers[f"{paper}_{name}"] = draw()
            figure.savefig(path := folder / f"{paper}_{name}.png", dpi=100)
            say(path)
    (path := folder / "numbers.json").write_text(json.dumps(numbers, indent=1, allow_nan=False) + "\n")
    say(path)


def main(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        print(__doc__)
        return
    try:
        redraw(arguments)
    except (ZDeepError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(sys.argv[1:])
