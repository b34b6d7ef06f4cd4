"""The `zdeep` command. `zdeep train ...` is `python -m zdeep.train ...`, and so on."""

import runpy
import sys
from pathlib import Path

from zdeep import __version__
from zdeep.core.spelling import suggestion

COMMANDS = {  # each is the module of that name
    "train": "Train a network for log Z, and say how wrong it is",
    "solve": "Solve a problem exactly, if its states can be listed",
    "evaluate": "Grade a run again, write samples, or search for plans",
    "inverse": "Fit rewards to observed paths, with standard errors",
    "report": "Gather a folder of runs into a table and plots",
    "papers": "Redraw the papers' figures",
}


def usage() -> str:
    listed = "\n".join(f"  {name:10}{job}" for name, job in COMMANDS.items())
    return f"usage: zdeep COMMAND [key=value ...]\n       zdeep COMMAND --help\n       zdeep --version\n\n{listed}"


def main() -> None:
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help"):
        print(usage())
    elif name == "--version":
        print(f"zdeep {__version__}")
    elif name in COMMANDS:
        del sys.argv[1]
        if not sys.flags.safe_path:
            sys.path.insert(0, str(Path.cwd()))  # as `python -m` does, so that a user's modules are found
        runpy.run_module(f"zdeep.{name}", run_name="__main__", alter_sys=True)
    else:
        sys.exit(f"error: {name}: no such command" + (suggestion(name, COMMANDS) or "; see zdeep --help"))


if __name__ == "__main__":
    main()
