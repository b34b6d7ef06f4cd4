"""The files of `zdeep.report`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.spelling import suggestion
from zdeep.formats.sheet import write_csv
from zdeep.record.cards import SMALLEST_ERROR
from zdeep.record.folder import CONFIG, SUMMARY, RunFolder, whole, write_whole
from zdeep.survey.compute import Contest, contests_of
from zdeep.survey.plots import compute_figure, scaling_figure
from zdeep.survey.runs import COLUMNS, COSTS, SEEDS, Row, label_of, read_run, values_of, varying
from zdeep.survey.series import series_of, varied
from zdeep.survey.table import as_markdown, table

CAPTION = (
    "Numbers are medians over seeds, and bars go from the least to the greatest. Errors are those of log Z, in nats: "
    "`log_z_error` at the start, and `oracle.rmse` over all states. `cpu_seconds` counts training alone. "
    f"Errors below {SMALLEST_ERROR:g} are drawn there."
)
TABLED = "A table gave the final answers of these, so their errors are not the network's (learn.sweeps=0 turns it off)"


def write_report(runs: Path, out: Path, x: str, y: str, wanted: float) -> str:
    """Writes report.csv, report.md and the figures, and returns what to print. `wanted` is an error in nats."""
    folders = sorted({path.parent for name in (SUMMARY, CONFIG) for path in runs.rglob(name)})
    if not folders:
        raise InputError(f"{runs} holds no runs" if runs.is_dir() else f"runs={runs}: there is no such folder")
    rows = [read_run(folder, runs) for folder in folders]
    keys, finished = varying(rows), [row for row in rows if row["status"] == "finished"]
    x = varied(finished, keys) if x == "auto" else x
    _check(finished, "x", x, "states")
    _check(finished, "y", y, "log_z_error")
    lines = series_of(placed, keys, x) if (placed := [row for row in finished if values_of([row], x)]) else []
    cost, error = x if x in COSTS else "cpu_seconds", y if y == "oracle.rmse" else "log_z_error"
    contests = contests_of(finished, keys, cost, error)
    findings = {
        TABLED: list(dict.fromkeys(label_of(row, keys) for row in finished if row.get("table_states"))),
        "Power laws": [f"{line.name}: {line.sentence(y)}" for line in lines if len(line.points) > 1],
        f"Compute to bring {error} down to {wanted:g}": [_need(contest, cost, wanted) for contest in contests],
    }
    figures = {"scaling": scaling_figure(lines, y)} if lines else {}
    figures |= {"compute": compute_figure(contests, cost, error, wanted)} if contests else {}
    page = table(rows, keys, as_markdown) + _listed(findings, as_markdown) + f"\n{CAPTION}\n"
    page += "".join(f"\n![{name}]({name}.png)\n" for name in figures)
    with RunFolder(out, fresh=False) as folder:
        _write_csv(out / "report.csv", rows, keys)
        write_whole(out / "report.md", page.encode())
        for name, figure in figures.items():
            folder.write_figure(name, figure)
    files = ", ".join(["report.csv", "report.md", *(f"{name}.png" for name in figures)])
    return f"{table(rows, keys)}{_listed(findings, str)}\nwritten to {out}: {files}"


def _check(rows: list[Row], axis: str, column: str, usual: str) -> None:
    """Runs may well lack the usual column, and still have a table."""
    if rows and column != usual and not values_of(rows, column):
        known = [name for name in (*rows[0], *rows[0]["config"]) if values_of(rows, name)]
        advice = suggestion(column, known) or f"; try {usual}, cpu_seconds, parameters or a key such as net.width"
        raise InputError(f"{axis}={column} is no number of these runs{advice}")


def _need(contest: Contest, cost: str, wanted: float) -> str:
    best = contest.frontier
    if best.needs(wanted) == np.inf:
        return f"{contest.name}: not reached; {best.error[-1]:.3g} after {best.compute[-1]:.3g} {cost}."
    setting = f", with {contest.cheapest(wanted)}" if len(contest.curves) > 1 else ""
    return f"{contest.name}: {best.needs(wanted):.3g} {cost}{setting}."


def _listed(findings: dict[str, list[str]], literal: Callable[[str], str]) -> str:
    lines = []
    for title, sentences in findings.items():
        lines += ["", f"{literal(title)}:", "", *(f"- {literal(one)}" for one in sentences)] if sentences else []
    return "".join(line + "\n" for line in lines)


def _write_csv(path: Path, rows: list[Row], keys: list[str]) -> None:
    settings = ["env.name", *(key for key in keys if key not in COLUMNS), *SEEDS]
    cells = ([row["run"], row["status"], *map(row["config"].get, settings), *map(row.get, COLUMNS)] for row in rows)
    with whole(path) as partial:
        lines = [["" if cell is None else cell for cell in line] for line in cells]
        write_csv(partial, ["run", "status", *settings, *COLUMNS], lines)
