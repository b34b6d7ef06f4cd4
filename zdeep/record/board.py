"""TensorBoard's event files."""

import math
import re
import textwrap
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.scalar.metadata import create_summary_metadata
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from zdeep.record import cards, hparams

PREFIX = "events.out.tfevents."
INTERVAL = ["eval/log_z", "verdict/low", "verdict/high"]


class Board:
    """Writes the events itself, since `SummaryWriter` does not let its file be named.

    `earlier` has the rows of a resumed run's history.
    """

    def __init__(
        self, folder: Path, config: Mapping[str, Any], first_step: int, earlier: Iterable[Mapping[str, Any]]
    ) -> None:
        folder.mkdir(exist_ok=True)
        self._folder, self._records = folder, RecordWriter(_next_file(folder).open("wb"))
        self._described: set[str] = set()
        self._flat = cards.FlatCards()
        self._write(file_version="brain.Event:2")
        # The marker hides what a killed run logged after its checkpoint. A fresh run needs it too, because the server
        # ignores the first one that it meets.
        self._write(step=first_step and first_step + 1, session_log=SessionLog(status=SessionLog.START))
        for row in earlier:
            self._recall(row, first_step)
        hparams.begin_session(folder, config)
        self.text("config", yaml.safe_dump(dict(config), sort_keys=False), first_step)

    def scalars(self, numbers: Mapping[str, Any], step: int, env_steps: int) -> None:
        self._scalars(cards.by_step(numbers), step)
        self._scalars(cards.by_env_steps(numbers), env_steps)
        self._records.flush()

    def text(self, tag: str, text: str, step: int) -> None:
        """As a block of code, so that Markdown leaves it as it is."""
        shown = summary.text(tag, textwrap.indent(text, "    "))
        shown.value[0].tag = tag
        self._write(step=step, summary=shown)

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        """A card is nearly square, so each of a row of panels gets its own, named for the label of its axes."""
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        later = [axes for axes in figure.axes[1:] if axes.get_subplotspec()]  # a colour bar has none
        edges = [int(box.x0) - 2 for axes in later if (box := axes.get_tightbbox())]
        panels = np.split(np.asarray(canvas.buffer_rgba())[..., :3], edges, axis=1)
        names = [tag, *(f"{tag}, {axes.get_label()}" for axes in later)]
        for name, panel in zip(names, panels, strict=True):
            self._write(step=step, summary=summary.image(name, panel, dataformats="HWC"))

    def end(self, succeeded: bool) -> None:
        hparams.end_session(self._folder, succeeded)

    def close(self) -> None:
        self._records.close()

    def _recall(self, row: Mapping[str, Any], first_step: int) -> None:
        """Take in an earlier row. The marker reads environment steps as gradient steps, and has hidden the later."""
        self._scalars(cards.by_step(row), row["step"], shown_until=first_step)
        self._scalars(cards.by_env_steps(row), row["env_steps"], shown_until=first_step)

    def _scalars(self, values: Mapping[str, Any], step: int, shown_until: int = -1) -> None:
        for tag, value in values.items():
            if value is not None and math.isfinite(value):
                for at, shown in self._flat.to_show(tag, step, value):
                    if at > shown_until:
                        self._point(tag, at, shown)

    def _point(self, tag: str, step: int, value: float) -> None:
        point = summary.scalar(tag, value)
        if tag not in self._described:
            self._described.add(tag)
            point.value[0].metadata.CopyFrom(create_summary_metadata(tag, cards.description(tag)))
            if tag == "verdict/low":  # an interval that never moves has no card, and then this chart would lack it
                chart = {"log Z in its interval": ["Multiline", INTERVAL]}
                self._write(step=step, summary=summary.custom_scalars({"verdict": chart}))
        self._write(step=step, summary=point)

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def _next_file(folder: Path) -> Path:
    """TensorBoard reads a run's files in the order of their names, so this one must come last, whatever the clock."""
    taken = [int(found[1]) for path in folder.iterdir() if (found := re.match(rf"{PREFIX}(\d+)", path.name))]
    return folder / f"{PREFIX}{max(int(time.time()), max(taken, default=0) + 1):010d}.zdeep"
