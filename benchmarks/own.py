"""A user's own problem, untuned: the required methods only, every default, and the oracle hidden.

Each run is added to a file of JSON lines as it ends, and is not repeated, so the script can be stopped and carried on.
A subset of the runs, or runs with other config keys, are printed but not recorded for docs/benchmarks.md.
"""

import argparse
import json
import statistics
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from threading import Event, Lock

from generated import HELD_OUT, TUNING, UNSEEN
from harness import RESULTS, cost, data_folder, record, show, train, version_of
from own_runs import BEAM_SECONDS, MODE_SAMPLES, NAMED, Row, ess_of, network_error, one_run, size

import zdeep

Run = tuple[str, int]  # a problem's name and a seed
NAMED_SEEDS, GENERATED_SEEDS = (3, 4, 5), range(6)
RUNS: dict[str, list[Run]] = {
    "named": [(name, seed) for seed in NAMED_SEEDS for name in NAMED],
    "generated": [(kind, seed) for seed in GENERATED_SEEDS for kind in (*HELD_OUT, *UNSEEN)],
    "tuning": [(kind, seed) for seed in GENERATED_SEEDS for kind in TUNING],
}
REPORTED = ("named", "generated")
SHARES: dict[str, tuple[Callable[[Row], bool], float | None]] = {  # a test of a run, and the share that should pass
    "The run ends, with a finite log Z": (lambda row: row.get("network") is not None, 1.0),
    "The estimate is within 0.05 nats": (lambda row: size(row, "estimate") <= 0.05, 0.95),
    "The network or its table is within 0.5 nats, as an RMSE over the exact policy's states where they are known": (
        lambda row: network_error(row) <= 0.5,
        0.8,
    ),
    "The same, with any table taken away": (
        lambda row: (size(row, "rmse_no_table") if row.get("table_states") else network_error(row)) <= 0.5,
        None,
    ),
    "A table answers": (lambda row: bool(row.get("table_states")), None),
    "The ESS is at least 0.3": (lambda row: ess_of(row) >= 0.3, 0.7),
    "The verdict is true": (lambda row: row.get("verdict_true", False), 1.0),
    "The interval holds the truth": (lambda row: row.get("covered", False), 0.93),
    "The grade takes at most a third of the training time, or 10 s": (
        lambda row: "trained" in row and row["cpu"] - row["trained"] <= max(10, row["trained"] / 3),
        1.0,
    ),
    "The run takes at most 3 CPU minutes and 1 GB": (
        lambda row: size(row, "cpu") <= 180 and size(row, "mb") <= 1024,
        1.0,
    ),
    f"Beams with no network are within 0.05 nats in {BEAM_SECONDS:.0f} s": (
        lambda row: size(row, "no_network") <= 0.05,
        None,
    ),
}


@dataclass(frozen=True)
class Log:
    """The runs in a file of JSON lines that have the given config keys. Of two alike, the later counts."""

    path: Path
    keys: Row

    def rows(self) -> dict[Run, Row]:
        stored = map(json.loads, self.path.read_text().splitlines() if self.path.exists() else [])
        return {(row["name"], row["seed"]): row for row in stored if row["keys"] == self.keys}

    def measure(self, runs: list[Run], jobs: int, beams: bool) -> None:
        lock, stopped = Lock(), Event()

        def add(run: Run) -> None:
            row = one_run(*run, self.keys, beams) | {"version": zdeep.__version__}
            if stopped.is_set():  # Ctrl-C cut its training short
                return
            with lock, self.path.open("a") as file:
                file.write(json.dumps(row) + "\n")
                brief = {key: f"{value:.4g}" if isinstance(value, float) else value for key, value in row.items()}
                print(" ".join(f"{key}={value}" for key, value in brief.items()), flush=True)

        with ThreadPoolExecutor(jobs) as pool:
            try:
                list(pool.map(add, runs))
            finally:
                stopped.set()


def summed_up(rows: list[Row], pick: Callable[[list[float]], float]) -> Row:
    """`pick` sums up the runs' errors, and their ESS with the sign reversed."""
    measured = [key for key in ("estimate", "network", "rmse", "no_network") if any(key in row for row in rows)]
    columns = {key: pick([size(row, key) for row in rows]) for key in measured}
    columns["ess"] = -pick([-ess_of(row) for row in rows])
    columns |= {word: sum(row.get("verdict") == word for row in rows) for word in ("close", "off")}
    columns["tables"] = sum(bool(row.get("table_states")) for row in rows)
    columns |= {key: max(size(row, key) for row in rows) for key in ("cpu", "mb")}
    return columns | {"runs": len(rows), "version": version_of(rows)}


def report_problems(rows: list[Row], say: Callable[..., None]) -> None:
    for name in dict.fromkeys(row["name"] for row in rows):
        own = [row for row in rows if row["name"] == name]
        if name in NAMED:
            say("named", NAMED[name][0], **summed_up(own, max))
        else:
            counts = {
                "good_estimates": sum(size(row, "estimate") <= 0.05 for row in own),
                "good_networks": sum(network_error(row) <= 0.5 for row in own),
            }
            say("generated", f"`{name}`", tuned=name in TUNING, **counts, **summed_up(own, statistics.median))
        if name == "motifs":
            found = [row.get("modes", 0) for row in own]
            columns = {"samples": MODE_SAMPLES, "least": min(found), "most": max(found)}
            say("modes", NAMED[name][0], **columns, target="19", met=min(found) >= 19, version=version_of(own))


def report_shares(rows: list[Row], say: Callable[..., None]) -> None:
    """A named problem passes only if it does on every seed. Each generated seed is a problem of its own."""
    named = [[row for row in rows if row["name"] == name] for name in NAMED]
    groups = {
        "named": [own for own in named if own],
        "generated": [[row] for row in rows if row["name"] not in (*NAMED, *UNSEEN)],
        "unseen": [[row] for row in rows if row["name"] in UNSEEN],
    }
    total = sum(map(len, groups.values()))
    for what, (passes, least) in SHARES.items():
        good = {group: sum(all(map(passes, own)) for own in problems) for group, problems in groups.items()}
        share = sum(good.values()) / total
        columns = good | {f"of_{group}": len(problems) for group, problems in groups.items()} | {"share": share}
        target = {"target": f"{least:.0%}", "met": share >= least} if least else {}
        say("shares", what, **columns, **target, tuned=None, version=version_of(rows))


def maps() -> None:
    for name in ("den520d", "Berlin_0_256") if (data := data_folder()) else ():
        summary = train(Path(mkdtemp()), "env=maze", f"env.file={data / 'movingai' / name}.map")
        rmse, solved = summary["oracle"]["rmse"], summary["oracle"]["greedy_success"]
        columns = {"states": summary["states"], "parameters": summary["parameters"], "rmse": rmse, "solved": solved}
        met = rmse <= 0.5 and solved >= 0.99 and summary["wall"] <= 300
        record("maps", f"`{name}.map`", **columns, **cost(summary), target="0.5, 99%, 300 s", met=met)


def config_key(text: str) -> tuple[str, object]:
    key, value = text.split("=", 1)
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="named, generated, maps (the default is these three), or tuning")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME[:SEED]", help="of the sections' runs")
    parser.add_argument("--seeds", nargs="+", type=int, default=[], help="of the sections' runs")
    parser.add_argument("--set", nargs="+", type=config_key, default=[], metavar="KEY=VALUE", help="config keys")
    parser.add_argument("--jobs", type=int, default=1, help="processes at once")
    parser.add_argument("--file", type=Path, default=RESULTS / "own.jsonl", help="where the runs are kept")
    parser.add_argument("--again", action="store_true", help="repeat the runs that the file already holds")
    parser.add_argument("--no-beams", action="store_true", help="leave out the beams with no network")
    given = parser.parse_args()
    if unknown := set(given.sections) - {*RUNS, "maps"}:
        parser.error(f"no section {unknown.pop()}; there are: {' '.join(RUNS)} maps")
    given.partial = bool(given.only or given.seeds or given.set or given.no_beams or "tuning" in given.sections)
    given.sections = given.sections or [*REPORTED, *([] if given.partial else ["maps"])]
    known = {text for name, seed in runs_of(given.sections) for text in (name, f"{name}:{seed}")}
    if unknown := set(given.only) - known:
        parser.error(f"no run {unknown.pop()} in {' '.join(given.sections)}")
    return given


def runs_of(sections: list[str] | tuple[str, ...]) -> list[Run]:
    return [run for section in sections for run in RUNS.get(section, [])]


def main() -> None:
    given = arguments()
    log = Log(given.file, dict(given.set))
    skipped = set() if data_folder() else {"tfbind8"}
    runs = [
        (name, seed)
        for name, seed in runs_of(given.sections)
        if name not in skipped
        and (not given.only or {name, f"{name}:{seed}"} & set(given.only))
        and (not given.seeds or seed in given.seeds)
    ]
    earlier = {} if given.again else log.rows()
    done = {run for run, row in earlier.items() if given.no_beams or row.keys() & {"no_network", "exception"}}
    log.measure([run for run in runs if run not in done], given.jobs, not given.no_beams)
    stored, whole = log.rows(), [run for run in runs_of(REPORTED) if run[0] not in skipped]
    if runs:
        report_problems([stored[run] for run in runs], show if given.partial else record)
        if given.partial or not stored.keys() >= set(whole):
            report_shares([stored[run] for run in runs], show)
        else:
            report_shares([stored[run] for run in whole], record)
    if "maps" in given.sections:
        maps()


if __name__ == "__main__":
    main()
