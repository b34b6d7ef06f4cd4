"""A run's folder: one writer at a time, and no file ever half written."""

import contextlib
import io
import json
import math
import os
import pickle
import time
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import filelock
import numpy as np
import torch
import yaml

from zdeep.compat import migrated
from zdeep.core.errors import InputError, ZDeepError, ZDeepWarning
from zdeep.record.history import History
from zdeep.record.lock import FolderLock

CHECKPOINT_FORMAT = 3
FORMAT = 1  # of summaries, evaluations and solutions
CHECKPOINT, SUMMARY, CONFIG, HISTORY = "checkpoint.pt", "summary.json", "config.yaml", "history.csv"
HPARAMS = "config.tfevents"
SPARE_SUMMARY = ".failed.json"
UNWRITTEN = "the run failed, and its summary could not be written; the disk may be full"
RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
PARTS = {"config": dict, "env": dict, "weights": dict, "summary": dict}


class RunFolder:
    """Holds the folder's lock while open. With a `title`, TensorBoard's files go into a folder of that name within."""

    def __init__(self, path: Path, fresh: bool, title: str = "") -> None:
        self.path, self.fresh, self.title = path, fresh, title
        self._lock = FolderLock(path)

    @property
    def events(self) -> Path:
        """The folder of TensorBoard's files, after which it names the run. A resumed run keeps the one that it has."""
        titled = (found.parent for found in self.path.glob(f"*=*/{HPARAMS}") if not (found.parent / CONFIG).exists())
        return next(titled, self.path / self.title.replace(",", ", "))  # the list of runs breaks lines only at spaces

    def __enter__(self) -> Self:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"another process is writing to {self.path}; wait for it, or choose another folder"
            ) from None
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        try:
            self.refuse_taken()
        except InputError:
            self._lock.release()
            raise
        return self

    def refuse_taken(self) -> None:
        if self.fresh and any((self.path / name).exists() for name in (CHECKPOINT, SUMMARY, CONFIG)):
            raise InputError(f"{self.path} already holds a run; choose another folder, or carry on with resume=")

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError, ZDeepError):
            self._lock.check()
            (self.path / SPARE_SUMMARY).unlink()
        self._lock.release()

    def write_checkpoint(self, contents: Mapping[str, Any]) -> None:
        """Through memory, since torch reports a full disk as a RuntimeError that does not say so."""
        buffer = io.BytesIO()
        torch.save({"zdeep": True, "format": CHECKPOINT_FORMAT, **contents}, buffer)
        buffer.seek(0)
        if foreign := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
            message = f"the checkpoint holds {min(foreign)}, which is never loaded, so the run cannot be opened again"
            warnings.warn(f"{message}; use strings and numbers in its place", ZDeepWarning, stacklevel=2)
        self._lock.check()
        write_whole(self.path / CHECKPOINT, buffer.getbuffer())

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        """That of a run in progress comes with a spare, which takes no more room to put in its place."""
        self._lock.check()
        if summary.get("status") == "running":
            write_json(self.path / SPARE_SUMMARY, {**summary, "status": "failed", "error": UNWRITTEN})
        write_json(self.path / SUMMARY, summary)

    def write_failure(self, summary: Mapping[str, Any]) -> None:
        """As far as that can be done. It raises nothing, so as not to hide the failure itself."""
        with contextlib.suppress(OSError, ZDeepError):
            self._lock.check()
            try:
                self.write_summary(summary)
            except ZDeepError:
                _replace(self.path / SPARE_SUMMARY, self.path / SUMMARY)

    def write_history(self, history: History) -> None:
        if history.rows:
            with whole(self.path / HISTORY) as partial:
                history.write(partial)

    def write_figure(self, name: str, figure: Any) -> None:
        with whole(self.path / f"{name}.png") as partial:
            figure.savefig(partial, format="png")

    def write_config(self, config: Mapping[str, Any]) -> None:
        write_whole(self.path / CONFIG, yaml.safe_dump(dict(config), sort_keys=False).encode())


@contextlib.contextmanager
def whole(path: Path) -> Iterator[Path]:
    """Gives a file to write. Either `path` becomes all of it, or it keeps what it had."""
    partial = path.with_name(path.name + ".partial")
    try:
        yield partial
        with partial.open("ab") as file:
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise ZDeepError(f"cannot write {path}: {error.strerror}; what was saved before is intact") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader, such as a virus scanner or a report, has either file open."""
    for pause in RETRY_SECONDS:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_whole(path: Path, data: bytes | memoryview) -> None:
    with whole(path) as partial:
        partial.write_bytes(data)


def write_json(path: Path, values: Mapping[str, Any]) -> None:
    write_whole(path, json.dumps(strict(values), indent=2, allow_nan=False).encode() + b"\n")


def strict(value: Any) -> Any:
    """NaN and the infinities as None, which JSON can hold."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        return strict(value.item())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value


def read_checkpoint(run: Path) -> dict[str, Any]:
    """From a run folder or the file itself. Reads tensors and plain data only, so nothing in the file is executed."""
    path = run / CHECKPOINT if run.is_dir() else run
    if not path.is_file():
        raise InputError(f"{run} is not a run folder: there is no {CHECKPOINT}")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch does not look at the checksums
                raise zipfile.BadZipFile
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"{path} is not a zdeep checkpoint: it holds Python objects, which are never loaded") from None
    except (zipfile.BadZipFile, RuntimeError, EOFError, OSError, ValueError):
        raise InputError(f"{path} is truncated, damaged or not a checkpoint; copy it again from its source") from None
    if not isinstance(contents, dict) or "zdeep" not in contents or not isinstance(contents.get("format"), int):
        raise InputError(f"{path} is not a zdeep checkpoint")
    if contents["format"] > CHECKPOINT_FORMAT:
        raise InputError(
            f"{path} has format {contents['format']}, and this zdeep reads up to {CHECKPOINT_FORMAT}; upgrade zdeep"
        )
    if missing := [part for part, kind in PARTS.items() if not isinstance(contents.get(part), kind)]:
        raise InputError(f"{path} is damaged: it has no {missing[0]}")
    try:
        return migrated(contents)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged: it does not fit its own format ({error!r:.100})") from None
