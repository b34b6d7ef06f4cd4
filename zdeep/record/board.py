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
        self._write(file_version="brain.Event:2")
        # The marker hides what a killed run logged after its checkpoint. A fresh run needs it too, because the server
        # ignores the first one that it meets.
        self._write(step=first_step and first_step + 1, session_log=SessionLog(status=SessionLog.START))
        for row in earlier:
            if row["env_steps"] > first_step:  # the marker takes these for gradient steps, and has hidden them too
                self._scalars(cards.by_env_steps(row), row["env_steps"])
        hparams.begin_session(folder, config)
        self.text("config", yaml.safe_dump(dict(config), sort_keys=False), first_step)
        if not first_step:
            self._write(summary=summary.custom_scalars({"verdict": {"log Z in its interval": ["Multiline", INTERVAL]}}))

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
        """A card is nearly square, so each of a row of panels gets its own."""
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        boxes = [axes.get_tightbbox() for axes in figure.axes[1:] if axes.get_subplotspec()]  # a colour bar has none
        panels = np.split(np.asarray(canvas.buffer_rgba())[..., :3], [int(box.x0) - 2 for box in boxes if box], axis=1)
        for number, panel in enumerate(panels, 1):
            name = tag if number == 1 else f"{tag} {number}"
            self._write(step=step, summary=summary.image(name, panel, dataformats="HWC"))

    def end(self, succeeded: bool) -> None:
        hparams.end_session(self._folder, succeeded)

    def close(self) -> None:
        self._records.close()

    def _scalars(self, values: Mapping[str, Any], step: int) -> None:
        for tag, value in values.items():
            if value is not None and math.isfinite(value):
                point = summary.scalar(tag, value)
                if tag not in self._described:
                    self._described.add(tag)
                    point.value[0].metadata.CopyFrom(create_summary_metadata(tag, cards.description(tag)))
                self._write(step=step, summary=point)

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def _next_file(folder: Path) -> Path:
    """TensorBoard reads a run's files in the order of their names, so this one must come last, whatever the clock."""
    taken = [int(found[1]) for path in folder.iterdir() if (found := re.match(rf"{PREFIX}(\d+)", path.name))]
    return folder / f"{PREFIX}{max(int(time.time()), max(taken, default=0) + 1):010d}.zdeep"
