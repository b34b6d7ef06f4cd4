"""The report's table."""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from zdeep.survey.runs import ERRORS, Row, grouped, values_of

SHOWN = ("states", "steps", *ERRORS, "estimate.ess", "cpu_seconds", "seconds", "peak_memory_mb")


def as_markdown(text: str) -> str:
    """So that it shows as it is."""
    return re.sub(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.splitlines()))


def table(rows: list[Row], keys: list[str], literal: Callable[[str], str] = str) -> str:
    """Medians over seeds, in Markdown. Users' text goes through `literal`."""
    keys = [key for key in keys if key not in SHOWN]
    lines = [["env", *map(literal, keys), "finished", "verdict", *SHOWN]]
    groups = grouped(rows, lambda row: tuple(str(row["config"].get(k, "")) for k in ("env.name", *keys, "steps")))
    for (*name, _), group in sorted(
        groups.items(), key=lambda item: (item[0][0], [values_of(item[1], c)[:1] for c in ("states", *keys, "steps")])
    ):
        done = [row for row in group if row["status"] == "finished"]
        medians = [np.median(values) if (values := values_of(done, column)) else None for column in SHOWN]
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
