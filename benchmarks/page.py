"""Write the tables of docs/benchmarks.md from the stored results, below its introduction."""

import json
from pathlib import Path

from harness import RESULTS

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MARK = "<!-- benchmarks/page.py writes all that follows -->\n"
TITLES = {
    "maze": "Mazes",
    "worlds": "Random worlds and beliefs",
    "chance": "Simulators",
    "pomdp": "POMDPs",
    "visited": "The verdict",
    "calibration": "The estimate",
    "own": "Your own problem",
    "tfbind": "TFBind8",
    "control": "Gymnasium",
    "puzzles": "Puzzles",
    "large": "Beyond tables",
    "features": "What is hand-written",
    "hypergrid": "Hypergrid",
    "oracle": "The exact solver",
    "classic": "The classic methods",
    "rewards": "Fitting rewards",
    "robustness": "Runs that survive",
}

if __name__ == "__main__":
    lines = []
    for name, title in TITLES.items():
        lines += ["", f"## {title}", "", f"`python benchmarks/{name}.py`", "", "| What | Measured |", "|---|---|"]
        for what, row in json.loads((RESULTS / f"{name}.json").read_text()).items():
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in (what, row["measured"])) + " |")
    PAGE.write_text(PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "\n".join(lines) + "\n", "utf-8")
