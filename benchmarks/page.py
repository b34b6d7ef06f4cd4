"""Write the tables of docs/benchmarks.md from the stored results, below its introduction."""

import json
from pathlib import Path
from typing import Any

from harness import RESULTS, tables_of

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
    "ablation": "What each heuristic is worth",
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
TUNED = {True: "tuned on", False: "not tuned on", None: ""}
UNTRAINED = ("oracle", "classic")  # no network, so no defaults that could have been tuned


def cell(value: Any, form: str) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return format(value, form)


def target_of(result: dict) -> str:
    if "target" not in result:
        return ""
    return result["target"] + (": met" if result["met"] else ": **missed**")


def table(layout: dict, results: list[dict], trained: bool) -> str:
    """With its caption. A column with nothing in it is left out."""
    columns = {layout["rows"]: [one["row"] for one in results]}
    for name, (heading, form) in layout["columns"].items():
        columns[heading] = [cell(one["columns"][name], form) if name in one["columns"] else "" for one in results]
    columns["Target"] = [target_of(one) for one in results]
    if trained:
        columns["Defaults"] = [TUNED[one["tuned"]] for one in results]
    columns["Version"] = [one["version"] for one in results]
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    rows = [list(columns), ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return layout["caption"].strip() + "\n\n" + "\n".join("| " + " | ".join(row) + " |" for row in rows)


def page() -> str:
    parts = [PAGE.read_text("utf-8").partition(MARK)[0] + MARK.strip()]
    for script, title in TITLES.items():
        results = json.loads((RESULTS / f"{script}.json").read_text("utf-8"))
        parts += [f"## {title}", f"`python benchmarks/{script}.py`"]
        for name, layout in tables_of(script).items():
            if own := [one for one in results if one["table"] == name]:
                parts.append(table(layout, own, script not in UNTRAINED))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
