"""What a person sees on the terminal."""

import math
import shlex
import subprocess
import sys
import textwrap
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from zdeep.core.terminal import say
from zdeep.grade.estimate import Estimate
from zdeep.grade.grade import Grade
from zdeep.grade.verdict import Visited

REDRAW_SECONDS, LINE_SECONDS = 0.2, 10.0  # between two words of the grade's progress, on a terminal and elsewhere


class Progress:
    """A bar on a terminal or in a notebook; elsewhere a plain line at each tenth."""

    def __init__(self, done: float) -> None:
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        redraws = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        self.bar = tqdm(total=1.0, initial=done, bar_format=layout, leave=False, disable=not redraws)
        self.tenths, self.status = int(10 * done), ""
        self._grading_since: float | None = None
        self._next_word = LINE_SECONDS if self.bar.disable else 0.0

    def update(self, progress: float, step: int, seconds: float) -> None:
        self.bar.set_postfix_str(f"step {step}, {self.status}", refresh=False)
        self.bar.update(max(0.0, progress - self.bar.n - 1e-9))
        if self.bar.disable and self.tenths < int(10 * progress) < 10:
            self.tenths = int(10 * progress)
            print(f"{progress:4.0%}  step {step}  {seconds:.0f} s  {self.status}", file=sys.stderr, flush=True)

    def grading(self, part: str) -> None:
        self._grading_since = self._grading_since or time.perf_counter()
        seconds = time.perf_counter() - self._grading_since
        if seconds < self._next_word:
            return
        self._next_word = seconds + (LINE_SECONDS if self.bar.disable else REDRAW_SECONDS)
        text = f"grading {part}, {seconds:.0f} s"
        if self.bar.disable:
            print(text, file=sys.stderr, flush=True)
        else:
            self.bar.set_postfix_str(text)

    def close(self) -> None:
        self.bar.close()


def status(scalars: Mapping[str, Any]) -> str:
    """The best measures of the error that there are at the moment."""
    layouts = {
        "oracle/rmse": "RMSE {:.3g}",
        "oracle/greedy_success": "solved {:.1%}",
        "oracle/log_z_error": "log Z off by {:+.3g}",
        "estimate/ess": "ESS {:.2f}",
        "train/return": "return {:.4g}",
        "train/residual_rms": "residual {:.2g}",
    }
    if "oracle/log_z_error" in scalars:  # it is measured far more often, so the ESS beside it would be an old one
        del layouts["estimate/ess"]
    return ", ".join(
        [layout.format(scalars[tag]) for tag, layout in layouts.items() if scalars.get(tag) is not None][:2]
    )


def grade_lines(grade: Grade) -> list[tuple[str, str]]:
    oracle, estimate = grade.oracle, grade.estimate
    versus = f", {oracle.log_z:.4f} exact, off by {grade.log_z - oracle.log_z:+.2g}" if oracle else ""
    lines = [("log Z", f"{grade.log_z:.4f} learned{versus}")]
    if oracle and oracle.states:
        spread = f"RMSE {oracle.rmse:.2g} nats over {oracle.states:,} states, at most {oracle.max_error:.2g}"
        lines.append(("error", spread))
    if grade.visited and grade.visited.rmse is not None:
        lines.append(("visited", _visited_text(grade.visited)))
    if oracle and oracle.states and (solved := oracle.greedy_success) is not None:
        percent = int(1000 * solved) / 10  # rounded down, so that 100% means all
        count = f"{round(solved * oracle.states):,} of {oracle.states:,}"
        lines.append(("solved", f"{percent:g}%: the greedy policy ends the episode from {count} states"))
    if estimate:
        lines += _estimate_lines(estimate)
    if returns := grade.returns:
        text = f"{returns.greedy:.5g} +- {returns.stderr:.2g} for the greedy policy, discounted"
        if returns.qmdp is not None:
            text += f"; {returns.qmdp:.4g} for QMDP; at most {returns.upper_bound:.5g} for any policy"
        lines.append(("return", text))
    elif greedy := grade.greedy:
        best = "" if greedy.best_possible is None else f"; at most {greedy.best_possible:.6g} for any policy"
        ends = f"{greedy.low:.6g} to {greedy.high:.6g} (95%)"
        lines.append(("return", f"{greedy.value:.6g} expected of the greedy policy, {ends}{best}"))
        lines += [("note", greedy.note)] if greedy.note else []
    elif grade.greedy_return is not None:
        best = f", {oracle.optimal_return:.6g} at best" if oracle and oracle.optimal_return is not None else ""
        lines.append(("return", f"{grade.greedy_return:.6g} for the greedy policy{best}"))
    return lines


def _visited_text(visited: Visited) -> str:
    text = f"RMSE {visited.rmse:.2g} nats over the states that the policy visits"
    if visited.low == visited.high:
        return text
    ends = f"at least {visited.low:.2g}" if visited.high is None else f"{visited.low:.2g} to {visited.high:.2g}"
    return f"{text}; {ends} (95%), from {visited.states:,} of them"


def _estimate_lines(estimate: Estimate) -> list[tuple[str, str]]:
    lines, earned = [], estimate.earned
    if estimate.log_z is not None and math.isfinite(estimate.log_z):
        how = "by beams that held every state" if estimate.exact else f"+- {estimate.stderr:.2g} by beams"
        ess = "" if estimate.ess is None else f"; the policy's ESS is {estimate.ess:.3f}"
        lines.append(("estimate", f"{estimate.log_z:.4f} {how}{ess}"))
    if earned and math.isfinite(earned.log_z):
        unplayed = f"; {earned.network_share:.0%} of log Z lies past the step limit" if earned.cut_off else ""
        lines.append(("earned", f"{earned.log_z:.4f} +- {earned.stderr:.2g} by the policy{unplayed}"))
    return lines


def weights_line(summary: Mapping[str, Any]) -> tuple[str, str]:
    """Which Z was learned. Both numbers are often chosen by zdeep."""
    return "weights", f"beta {summary['beta']:.4g}, mu {summary['mu']:.4g}"


def table_lines(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    listed = summary["table_states"]
    return [("table", f"{listed:,} states are answered by tabular Z-learning, not by the network")] if listed else []


def verdict_line(grade: Grade) -> tuple[str, str]:
    return "verdict", str(grade.verdict)


def report_text(grade: Grade) -> str:
    lines = [verdict_line(grade), *grade_lines(grade), *(("warning", doubt) for doubt in grade.doubts)]
    return "\n".join(
        textwrap.fill(text, 110, initial_indent=f"{label:<10}", subsequent_indent=" " * 10) for label, text in lines
    )


def folder_lines(folder: Path) -> list[tuple[str, str]]:
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return [("run", str(folder)), ("view", join(["tensorboard", "--logdir", str(folder)]))]


def show(lines: list[tuple[str, str]]) -> None:
    for label, text in lines:
        say(f"{label:<9} {text}")
