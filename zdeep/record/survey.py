"""Many runs side by side: a CSV, a table and scaling plots."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.figure import Figure

from zdeep.core.errors import InputError
from zdeep.core.schema import dotted
from zdeep.formats.sheet import write_csv
from zdeep.record.folder import CONFIG, SUMMARY, RunFolder, whole, write_whole

Row = dict[str, Any]
SEEDS = ("seed", "env.seed")
SHOWN = ("states", "steps", "log_z_error", "oracle.rmse", "estimate_error", "estimate.ess", "seconds", "peak_memory_mb")
COLUMNS = (
    *SHOWN,
    *("parameters", "env_steps", "log_z", "return"),
    *("oracle.log_z", "oracle.max_error", "oracle.policy_tv", "oracle.greedy_success"),
    *("estimate.log_z", "estimate.stderr", "estimate.lower_bound", "estimate.upper_bound"),
    *("verdict.word", "verdict.low", "verdict.high", "verdict.tolerance"),
)
PANELS = {
    "error, nats": {
        "log_z_error": "network, at the start",
        "oracle.rmse": "network, RMSE",
        "estimate_error": "estimate",
    },
    "seconds": {"seconds": ""},
    "peak memory, MB": {"peak_memory_mb": ""},
}
SMALLEST_ERROR = 1e-7  # float32 cannot tell less from 0, and a log axis cannot show 0


def read_run(folder: Path, root: Path) -> Row:
    """A run that cannot be read is still a row."""
    row: Row = {"run": str(folder.relative_to(root)), "status": "unreadable", "config": {}}
    try:
        if (folder / CONFIG).exists():
            row["config"] = dict(dotted(yaml.safe_load((folder / CONFIG).read_bytes())))
        row |= {key: value for key, value in dotted(json.loads((folder / SUMMARY).read_bytes())) if key != "config"}
    except FileNotFoundError:
        row["status"] = "no summary"
    except (OSError, ValueError, AttributeError, yaml.YAMLError):
        pass
    exact, estimate = row.get("oracle.log_z"), row.get("estimate.log_z")
    reference = estimate if exact is None else exact
    row["log_z_error"] = None if reference is None or row.get("log_z") is None else abs(row["log_z"] - reference)
    row["estimate_error"] = None if exact is None or estimate is None else abs(estimate - exact)
    return row


def grouped(rows: Iterable[Row], key: Callable[[Row], Hashable]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def varying(rows: list[Row]) -> list[str]:
    """The config keys in which runs of one environment differ, but for those that only follow from the others."""
    keys: dict[str, None] = {}
    for same_env in grouped(rows, lambda row: row.get("env")).values():
        configs = [row["config"] for row in same_env if row["config"]]
        keys |= {key: None for config in configs for key in config if len({str(c.get(key)) for c in configs}) > 1}
    kept: list[str] = []
    for key in sorted(keys, key=lambda key: not key.startswith("env.")):
        alike = grouped(rows, lambda row: str([row.get("env"), *map(row["config"].get, kept)]))
        if key not in SEEDS and any(
            len({str(row["config"].get(key)) for row in group}) > 1 for group in alike.values()
        ):
            kept.append(key)
    return kept


def _values(rows: list[Row], column: str) -> list[float]:
    found = [row.get(column, row["config"].get(column)) for row in rows]
    return [float(value) for value in found if isinstance(value, int | float)]


def as_markdown(text: str) -> str:
    """So that it shows as it is."""
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.splitlines()))


def table(rows: list[Row], keys: list[str], literal: Callable[[str], str] = str) -> str:
    """Medians over seeds, in Markdown. Users' text goes through `literal`."""
    keys = [key for key in keys if key not in SHOWN]
    lines = [["env", *map(literal, keys), "finished", "verdict", *SHOWN]]
    groups = grouped(rows, lambda row: tuple(str(row["config"].get(k, "")) for k in ("env.name", *keys, "steps")))
    for (*name, _), group in sorted(
        groups.items(), key=lambda item: (item[0][0], [_values(item[1], c)[:1] for c in ("states", *keys, "steps")])
    ):
        done = [row for row in group if row["status"] == "finished"]
        medians = [np.median(values) if (values := _values(done, column)) else None for column in SHOWN]
        cells = ["" if m is None else f"{m:.0f}" if 100 <= m < 1e6 else f"{m:.3g}" for m in medians]
        words = Counter(row.get("verdict.word") or "ungraded" for row in done)
        verdicts = ", ".join(f"{count} {word}" for word, count in sorted(words.items()))
        lines.append([*map(literal, name), f"{len(done)} of {len(group)}", literal(verdicts), *cells])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    text = ["| " + " | ".join(c.ljust(w) for c, w in zip(line, widths, strict=True)) + " |" for line in lines]
    if unfinished := [row for row in rows if row["status"] != "finished"]:
        text += ["", "Unfinished:", ""]
        text += [
            "- " + literal(f"{row['run']}: {row['status']}" + (f" ({row['error']})" if row.get("error") else ""))
            for row in unfinished
        ]
    return "\n".join(text) + "\n"


def plot(rows: list[Row], keys: list[str], x: str) -> Figure:
    """Lines through the medians over seeds, with bands from the least to the greatest."""
    apart = [key for key in keys if key != x and not (x == "states" and key in ("env.size", "env.dims", "env.discs"))]
    apart = [key for key in apart if not (x == "parameters" and key.startswith("net."))]
    series = grouped(rows, lambda row: " ".join([str(row.get("env")), *(f"{k}={row['config'].get(k)}" for k in apart)]))
    figure = Figure(figsize=(15, 5), dpi=100, layout="constrained")
    for axes, (title, measures) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        for colour, (name, members) in enumerate(series.items()):
            for (column, meaning), style in zip(measures.items(), ("o-", "s--", "^:"), strict=False):
                by_x = grouped([row for row in members if _values([row], column)], lambda row: _values([row], x)[0])
                if places := sorted(by_x):
                    spans = np.array([np.percentile(_values(by_x[p], column), [0, 50, 100]) for p in places])
                    low, middle, high = spans.clip(min=SMALLEST_ERROR).T
                    axes.plot(places, middle, style, color=f"C{colour}", label=f"{name}: {meaning}".strip(": "))
                    axes.fill_between(places, low, high, color=f"C{colour}", alpha=0.15, linewidth=0)
        listed = _values([row for row in rows if row.get("oracle.rmse") is not None], x)
        if x == "states" and listed and max(listed) < max(_values(rows, x)):
            axes.axvline(max(listed), color="grey", linestyle="-.", label="last size that the oracle listed")
        axes.set(xscale="log" if min(_values(rows, x)) > 0 else "linear", xlabel=x, title=title)
        if (ticks := sorted(set(_values(rows, x))))[-1] < 100 * ticks[0]:  # a short log axis crowds its own labels
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        if axes.lines:
            if "error" in title or axes.dataLim.y1 > 30 * axes.dataLim.y0:
                axes.set_yscale("log")
            else:
                axes.set_ylim(0, 1.1 * axes.dataLim.y1)
            for text in (*axes.legend(fontsize=8).get_texts(), axes.xaxis.label):
                text.set_parse_math(False)
    return figure


def write_report(runs: Path, out: Path, x: str) -> str:
    """Writes report.csv, report.md and scaling.png, and returns what to print."""
    folders = sorted({path.parent for name in (SUMMARY, CONFIG) for path in runs.rglob(name)})
    if not folders:
        raise InputError(f"{runs} holds no runs" if runs.is_dir() else f"runs={runs}: there is no such folder")
    rows = [read_run(folder, runs) for folder in folders]
    keys, finished = varying(rows), [row for row in rows if row["status"] == "finished"]
    drawable = [row for row in finished if _values([row], x)]
    if finished and not drawable and x != "states":
        raise InputError(f"x={x} is no number of these runs; try states, steps, parameters or a key such as net.width")
    text, settings = table(rows, keys), ["env.name", *(key for key in keys if key not in COLUMNS), *SEEDS]
    cells = [[row["run"], row["status"], *map(row["config"].get, settings), *map(row.get, COLUMNS)] for row in rows]
    with RunFolder(out, fresh=False) as folder:
        with whole(out / "report.csv") as partial:
            lines = [["" if cell is None else cell for cell in line] for line in cells]
            write_csv(partial, ["run", "status", *settings, *COLUMNS], lines)
        write_whole(out / "report.md", table(rows, keys, as_markdown).encode())
        if drawable:
            folder.write_figure("scaling", plot(drawable, keys, x))
    return f"{text}\nwritten to {out}: report.csv, report.md" + (", scaling.png" if drawable else "")
