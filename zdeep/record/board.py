"""TensorBoard's event file."""

import math
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from zdeep.core.schema import dotted

PREFIX = "events.out.tfevents."
INTERVAL = ["eval/log_z", "verdict/low", "verdict/high"]
COMPARED = ("oracle/rmse", "oracle/log_z_error", "estimate/ess", "eval/return", "train/residual_rms")


class Board:
    """Writes the events itself, since `SummaryWriter` does not let its file be named."""

    def __init__(self, folder: Path, config: Mapping[str, Any], first_step: int) -> None:
        self._records = RecordWriter(_next_file(folder).open("wb"))
        self._write(file_version="brain.Event:2")
        # The marker hides what a killed run logged after its checkpoint. A fresh run needs it too, because the server
        # ignores the first one that it meets.
        self._write(step=first_step and first_step + 1, session_log=SessionLog(status=SessionLog.START))
        if not first_step:
            shown = {k: v if isinstance(v, int | float) else str(v) for k, v in dotted(config) if v is not None}
            for part in summary.hparams(shown, dict.fromkeys(COMPARED, 0.0)):
                self._write(summary=part)
            self._write(summary=summary.custom_scalars({"verdict": {"log Z in its interval": ["Multiline", INTERVAL]}}))

    def scalars(self, values: Mapping[str, Any], step: int) -> None:
        for tag, value in values.items():
            if value is not None and math.isfinite(value):
                self._write(step=step, summary=summary.scalar(tag, value))
        self._records.flush()

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self._write(step=step, summary=summary.image(tag, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC"))

    def close(self) -> None:
        self._records.close()

    def _write(self, **fields: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())


def _next_file(folder: Path) -> Path:
    """TensorBoard reads a run's files in the order of their names, so this one must come last, whatever the clock."""
    taken = [int(found[1]) for path in folder.iterdir() if (found := re.match(rf"{PREFIX}(\d+)", path.name))]
    return folder / f"{PREFIX}{max(int(time.time()), max(taken, default=0) + 1):010d}.zdeep"
