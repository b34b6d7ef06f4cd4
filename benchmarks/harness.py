"""What every benchmark shares: the public data, and one way to state a result beside its target."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import zdeep

RESULTS = Path(__file__).parent / "results"
TABLES = Path(__file__).parent / "tables"
# A child's peak memory starts at its parent's, so a small process starts the command and prints the peak in KB.
LAUNCHER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def data_folder() -> Path | None:
    """The folder of public benchmark files, or None after saying why there is none."""
    if not os.environ.get("ZDEEP_DATA"):
        print("skipped: ZDEEP_DATA is unset; docs/benchmarks.md says where to get the public files")
        return None
    return Path(os.environ["ZDEEP_DATA"])


def _results_file() -> Path:
    return RESULTS / f"{Path(sys.argv[0]).stem}.json"


def tables_of(script: str) -> dict[str, dict]:
    """By name, each with a `caption`, the heading of its `rows`, and the heading and format of its `columns`."""
    return tomllib.loads((TABLES / f"{script}.toml").read_text("utf-8"))


def _plain(value: Any) -> Any:
    """As JSON holds it, with None for a number that is not finite."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else None
    return value


def show(table: str, row: str, *, target: str = "", met: bool | None = None, **columns: Any) -> None:
    """Print a result, and do not keep it."""
    text = " ".join(f"{name}={_plain(value)}" for name, value in columns.items())
    print(f"{row}: {text}" + (f" (target: {target}; {'met' if met else 'MISSED'})" if target else ""), flush=True)


def record(
    table: str,
    row: str,
    *,
    tuned: bool | None = True,
    target: str = "",
    met: bool | None = None,
    version: str = zdeep.__version__,
    **columns: Any,
) -> None:
    """Print a result, and keep it in results/<script>.json for docs/benchmarks.md.

    Args:
        table: one of those in tables/<script>.toml.
        row: what was measured. It replaces the table's row of that name.
        tuned: False only for a problem that was held out while the defaults were chosen. None if the columns say.
        target: what the result should reach, if anything.
        met: whether it does.
        version: of the zdeep that measured it, if it comes from stored runs.
        **columns: numbers by the names of the table's columns, or a word such as the verdict. One may be left out.
    """
    show(table, row, target=target, met=met, **columns)
    path = _results_file()
    if unknown := columns.keys() - tables_of(path.stem)[table]["columns"].keys():
        raise ValueError(f"tables/{path.stem}.toml has no column {unknown.pop()} in {table}")
    result = {"table": table, "row": row, "columns": {name: _plain(value) for name, value in columns.items()}}
    result |= {"target": target, "met": bool(met)} if target else {}
    result |= {"tuned": tuned, "version": version}
    earlier = json.loads(path.read_text("utf-8")) if path.exists() else []
    results = {(one["table"], one["row"]): one for one in [*earlier, result]}
    RESULTS.mkdir(exist_ok=True)
    path.write_text("[\n" + ",\n".join(map(json.dumps, results.values())) + "\n]\n", "utf-8")


def version_of(runs: Iterable[dict]) -> str:
    """The version or versions that made these stored runs."""
    return ", ".join(sorted({run["version"] for run in runs}))


def _runs_file() -> Path:
    return RESULTS / f"{Path(sys.argv[0]).stem}_runs.json"


def stored() -> dict[str, dict]:
    return json.loads(_runs_file().read_text()) if _runs_file().exists() else {}


def kept(key: str, measure: Callable[[], dict]) -> dict:
    """A run's numbers. It is made only if results/<script>_runs.json lacks it, so a script can be carried on."""
    if key not in stored():
        row = {name: float(f"{one:.6g}") if isinstance(one, float) else one for name, one in measure().items()}
        row["version"] = zdeep.__version__
        print(key, row, flush=True)
        lines = (f"{json.dumps(name)}: {json.dumps(one)}" for name, one in (stored() | {key: row}).items())
        _runs_file().write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return stored()[key]


def share(row: str, runs: list[dict], good: Callable[[dict], bool], least: float | None = None) -> None:
    """Record in the table `shares` how many of the runs are good. The target is the share `least`."""
    count = sum(map(good, runs))
    target = {"target": f"{least:.0%}", "met": count >= least * len(runs)} if least else {}
    record("shares", row, count=count, of=len(runs), version=version_of(runs), **target)


def train(folder: Path, *overrides: str) -> dict:
    """Run the command as a user does. Gives its summary, with the whole process's `wall` seconds and `peak_mb`."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "zdeep.train", *overrides, f"hydra.run.dir={folder}"]
    done = subprocess.run([sys.executable, "-c", LAUNCHER, *command], stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    process = {"wall": time.perf_counter() - began, "peak_mb": int(done.stdout) / 1024}
    return json.loads((folder / "summary.json").read_text()) | process


def cost(summary: dict) -> dict[str, float]:
    return {"seconds": summary["wall"], "mb": summary["peak_mb"]}


def spread(values: Sequence[float], worst: Callable[[Sequence[float]], float] = max) -> dict[str, float]:
    return {"median": statistics.median(values), "worst": worst(values)}


def run_sections(*sections: Callable[[], None]) -> None:
    """Run those named on the command line; or all, and then no earlier result is kept."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no section {unknown.pop()}; there are: {' '.join(by_name)}")
    if not sys.argv[1:]:
        _results_file().unlink(missing_ok=True)
    for name in sys.argv[1:] or by_name:
        by_name[name]()
