"""TensorBoard's event files."""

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

from zdeep.record import hparams

PREFIX = "events.out.tfevents."
INTERVAL = ["eval/log_z", "verdict/low", "verdict/high"]
BY_ENV_STEPS = {"train/return": "by env steps/training return", "eval/return": "by env steps/greedy return"}


class _EventFile:
    """Writes the events itself, since `SummaryWriter` does not let its file be named."""

    def __init__(self, folder: Path, first_step: int) -> None:
        folder.mkdir(exist_ok=True)
        self.records = RecordWriter(_next_file(folder).open("wb"))
        self.write(file_version="brain.Event:2")
        # The marker hides what a killed run logged after its checkpoint. A fresh run needs it too, because the server
        # ignores the first one that it meets.
        self.write(step=first_step and first_step + 1, session_log=SessionLog(status=SessionLog.START))

    def scalars(self, values: Mapping[str, Any], step: int) -> None:
        for tag, value in values.items():
            if value is not None and math.isfinite(value):
                self.write(step=step, summary=summary.scalar(tag, value))
        self.records.flush()

    def write(self, **fields: Any) -> None:
        self.records.write(Event(wall_time=time.time(), **fields).SerializeToString())


class Board:
    """Returns against environment steps have a file of their own, since a resumed run's marker cuts by step."""

    def __init__(self, folder: Path, config: Mapping[str, Any], first_step: int, first_env_step: int) -> None:
        self._main, self._by_env_steps = (
            _EventFile(folder, first_step),
            _EventFile(folder / "env_steps", first_env_step),
        )
        self._folder = folder
        hparams.begin_session(folder, config)
        if not first_step:
            layout = summary.custom_scalars({"verdict": {"log Z in its interval": ["Multiline", INTERVAL]}})
            self._main.write(summary=layout)

    def scalars(self, values: Mapping[str, Any], step: int, env_steps: int) -> None:
        self._main.scalars(values, step)
        self._by_env_steps.scalars({name: values.get(tag) for tag, name in BY_ENV_STEPS.items()}, env_steps)

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        image = summary.image(tag, np.asarray(canvas.buffer_rgba())[..., :3], dataformats="HWC")
        self._main.write(step=step, summary=image)

    def end(self, succeeded: bool) -> None:
        hparams.end_session(self._folder, succeeded)

    def close(self) -> None:
        self._main.records.close()
        self._by_env_steps.records.close()


def _next_file(folder: Path) -> Path:
    """TensorBoard reads a run's files in the order of their names, so this one must come last, whatever the clock."""
    taken = [int(found[1]) for path in folder.iterdir() if (found := re.match(rf"{PREFIX}(\d+)", path.name))]
    return folder / f"{PREFIX}{max(int(time.time()), max(taken, default=0) + 1):010d}.zdeep"
