"""TensorBoard's event file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from zdeep.core.schema import dotted

COMPARED = ("oracle/rmse", "oracle/log_z_error", "estimate/ess", "eval/return", "train/residual_rms")


class Board:
    def __init__(self, folder: Path, config: Mapping[str, Any], first_step: int) -> None:
        # The purge hides what a killed run logged after its checkpoint. A fresh run needs the marker too, because the
        # server ignores the first one that it meets.
        self.writer = SummaryWriter(str(folder), purge_step=first_step and first_step + 1, flush_secs=5)
        if not first_step:  # add_hparams would make a second event file, which ends the server's reading of this one
            shown = {k: v if isinstance(v, int | float) else str(v) for k, v in dotted(config) if v is not None}
            for part in hparams(shown, dict.fromkeys(COMPARED, 0.0)):
                self.writer._get_file_writer().add_summary(part)

    def scalars(self, values: Mapping[str, Any], step: int) -> None:
        for tag, value in values.items():
            if value is not None and math.isfinite(value):
                self.writer.add_scalar(tag, value, step)

    def figure(self, tag: str, figure: Figure, step: int) -> None:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        self.writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

    def close(self) -> None:
        self.writer.close()
