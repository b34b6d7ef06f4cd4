"""Write CSV that a spreadsheet opens without reinterpreting it."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from zdeep.core.errors import InputError
from zdeep.formats.text import PathLike

__all__ = ["write_csv"]

# What a spreadsheet would run as a formula or read as a number, date, time, truth value or error, and what the
# readers would take for a comment.
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_RISKY = re.compile(rf"[\t\r\n]|\s*([=+\-@'#%/`]|[.,($€£¥]*\s*\d|(true|false)\s*$|{_MONTH}[\s./-]*\d)", re.IGNORECASE)


def unguard(cell: str) -> str:
    """Undo the apostrophe that `write_csv` puts before such text."""
    return cell[1:] if cell.startswith("'") and _RISKY.match(cell, 1) else cell


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _RISKY.match(value) else value
    return value.item() if isinstance(value, np.generic) else value


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """Strings stay text, if need be behind an apostrophe, which zdeep's readers remove. Numbers keep every digit.

    Args:
        path: The file, which is overwritten. It is UTF-8 with a byte-order mark.
        header: The columns' names.
        rows: The cells of each row.

    Raises:
        InputError: If the file cannot be written.
    """
    try:
        with Path(path).open("w", newline="", encoding="utf-8-sig") as stream:  # Excel needs the mark to read UTF-8
            writer = csv.writer(stream)
            writer.writerow(map(_cell, header))
            writer.writerows(map(_cell, row) for row in rows)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
