"""What every benchmark shares: the public data, and one way to state a result beside its target."""

import json
import os
import sys
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def data_folder() -> Path | None:
    """The folder of public benchmark files, or None after saying why there is none."""
    if not os.environ.get("ZDEEP_DATA"):
        print("skipped: ZDEEP_DATA is unset; docs/benchmarks.md says where to get the public files")
        return None
    return Path(os.environ["ZDEEP_DATA"])


def record(what: str, measured: str, target: str = "", met: bool | None = None) -> None:
    """Print one result and keep it, under the running script's name, for docs/benchmarks.md."""
    print(f"{what}: {measured}" + (f" (target: {target}; {'met' if met else 'MISSED'})" if target else ""), flush=True)
    path = RESULTS / f"{Path(sys.argv[0]).stem}.json"
    rows = json.loads(path.read_text()) if path.exists() else {}
    rows[what] = {"measured": measured, "target": target, "met": None if met is None else bool(met)}
    RESULTS.mkdir(exist_ok=True)
    path.write_text(json.dumps(rows, indent=1) + "\n")
