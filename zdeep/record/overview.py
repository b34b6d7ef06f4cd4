"""An agent's summary in a few lines, as Python and notebooks show it."""

import html
from collections.abc import Iterator, Mapping
from typing import Any

COLOURS = {"close": "#1a7f37", "off": "#cf222e", "unchecked": "#9a6700"}
LEFT = "text-align: left"


def as_text(summary: Mapping[str, Any], algorithm: str) -> str:
    return "\n".join(["zdeep.Agent", *(f"  {label:<9} {text}" for label, text in _lines(summary, algorithm))])


def as_html(summary: Mapping[str, Any], algorithm: str) -> str:
    rows = []
    for label, text in _lines(summary, algorithm):
        style = f"; font-weight: bold; color: {COLOURS[text]}" if label == "verdict" and text in COLOURS else ""
        rows.append(f'<tr><th style="{LEFT}">{label}</th><td style="{LEFT}{style}">{html.escape(text)}</td></tr>')
    return f'<table><caption style="{LEFT}">zdeep.Agent</caption>{"".join(rows)}</table>'


def _lines(summary: Mapping[str, Any], algorithm: str) -> Iterator[tuple[str, str]]:
    """Summaries of earlier releases, and of composed agents, have fewer keys."""
    yield "problem", f"{summary['env']}, at beta {summary['beta']:.4g} and mu {summary['mu']:.4g}"
    if algorithm != "zdeep":
        yield "baseline", algorithm
    if "steps" in summary:
        yield "training", f"{summary['status']}: {summary['steps']:,} steps in {summary['seconds']:.0f} s"
    if summary.get("table_states"):
        yield "table", f"{summary['table_states']:,} states are answered by a table, not by the network"
    if summary.get("log_z") is not None:
        yield "log Z", f"{summary['log_z']:.6g} at the start"
    verdict = summary.get("verdict") or {"word": "none yet", "reasons": []}
    if ends := _interval(verdict.get("low"), verdict.get("high")):
        yield "truth", ends
    if (rmse := (summary.get("visited") or {}).get("rmse")) is not None:
        yield "error", f"RMSE {rmse:.2g} nats over the states that the policy visits"
    if summary.get("return") is not None:
        yield "return", f"{summary['return']:.6g} for the greedy policy"
    yield "verdict", verdict["word"]
    if ends and verdict["reasons"]:
        yield "", f"the true log Z is {ends}"  # a reason may speak of "that"
    yield from (("", reason) for reason in verdict["reasons"])


def _interval(low: float | None, high: float | None) -> str:
    if low is not None and high is not None:
        return f"{low:.6g}" if f"{low:.6g}" == f"{high:.6g}" else f"between {low:.6g} and {high:.6g}"
    if low is not None:
        return f"at least {low:.6g}"
    return "" if high is None else f"at most {high:.6g}"
