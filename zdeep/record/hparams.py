"""A run's row in TensorBoard's HParams tab.

TensorBoard keeps the first config and the first status that it reads for a run, and reads files in the order of their
names. So these have a file of their own, which sorts before the others and is begun anew when the run is resumed.
"""

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from zdeep.core.errors import ZDeepError
from zdeep.core.schema import dotted
from zdeep.record.folder import HPARAMS, whole


def begin_session(folder: Path, config: Mapping[str, Any]) -> None:
    """Until `end_session` the status is unknown, as it should stay if the run is interrupted or killed."""
    shown = {k: v if isinstance(v, int | float) else str(v) for k, v in dotted(config) if v is not None}
    # The first of the three would fix the tab's columns for all runs. Without it, they are the union.
    _, start, _ = summary.hparams(shown, {})
    # On Windows an open TensorBoard can keep the file from being replaced, which is no reason to stop a run.
    with contextlib.suppress(ZDeepError), whole(folder / HPARAMS) as partial, partial.open("wb") as file:
        _write(file, file_version="brain.Event:2")
        _write(file, summary=start)


def end_session(folder: Path, succeeded: bool) -> None:
    status = api_pb2.STATUS_SUCCESS if succeeded else api_pb2.STATUS_FAILURE
    end = plugin_data_pb2.SessionEndInfo(status=status, end_time_secs=time.time())
    described = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(session_end_info=end))
    value = Summary.Value(tag=metadata.SESSION_END_INFO_TAG, metadata=described)
    with contextlib.suppress(OSError), (folder / HPARAMS).open("ab") as file:  # a full disk may be why the run ends
        _write(file, summary=Summary(value=[value]))


def _write(file: BinaryIO, **fields: Any) -> None:
    RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())
