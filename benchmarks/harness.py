"""What every benchmark shares: the public data, and one way to state a result beside its target."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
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


def record(what: str, measured: str, target: str = "", met: bool | None = None) -> None:
    """Print one result and keep it for docs/benchmarks.md, which leaves the target out."""
    print(f"{what}: {measured}" + (f" (target: {target}; {'met' if met else 'MISSED'})" if target else ""), flush=True)
    path = _results_file()
    rows = json.loads(path.read_text()) if path.exists() else {}
    rows[what] = {"measured": measured}
    RESULTS.mkdir(exist_ok=True)
    path.write_text(json.dumps(rows, indent=1) + "\n")


def _runs_file() -> Path:
    return RESULTS / f"{Path(sys.argv[0]).stem}_runs.json"


def stored() -> dict[str, dict]:
    return json.loads(_runs_file().read_text()) if _runs_file().exists() else {}


def kept(key: str, measure: Callable[[], dict]) -> dict:
    """A run's numbers. It is made only if results/<script>_runs.json lacks it, so a script can be carried on."""
    if key not in stored():
        row = {name: float(f"{one:.6g}") if isinstance(one, float) else one for name, one in measure().items()}
        print(key, row, flush=True)
        lines = (f"{json.dumps(name)}: {json.dumps(one)}" for name, one in (stored() | {key: row}).items())
        _runs_file().write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return stored()[key]


def share(what: str, runs: list[dict], good: Callable[[dict], bool], least: float) -> None:
    count = sum(map(good, runs))
    record(what, f"{count} of {len(runs)} ({count / len(runs):.0%})", f"{least:.0%}", count >= least * len(runs))


def train(folder: Path, *overrides: str) -> dict:
    """Run the command as a user does. Gives its summary, with the whole process's `wall` seconds and `peak_mb`."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "zdeep.train", *overrides, f"hydra.run.dir={folder}"]
    done = subprocess.run([sys.executable, "-c", LAUNCHER, *command], stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    process = {"wall": time.perf_counter() - began, "peak_mb": int(done.stdout) / 1024}
    return json.loads((folder / "summary.json").read_text()) | process


def cost(summary: dict) -> str:
    return f"{summary['wall']:.0f} s, {summary['peak_mb']:.0f} MB"


def spread(values: Sequence[float], worst: Callable[[Sequence[float]], float] = max) -> str:
    return f"median {statistics.median(values):.3g}, worst {worst(values):.3g}"


def run_sections(*sections: Callable[[], None]) -> None:
    """Run those named on the command line; or all, and then no earlier result is kept."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no section {unknown.pop()}; there are: {' '.join(by_name)}")
    if not sys.argv[1:]:
        _results_file().unlink(missing_ok=True)
    for name in sys.argv[1:] or by_name:
        by_name[name]()
