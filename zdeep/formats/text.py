"""The one place where a user's file becomes lines of text."""

import codecs
import logging
import os
import re
import unicodedata
import warnings
from pathlib import Path

from zdeep.core import limits
from zdeep.core.errors import InputError, ZDeepWarning

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"BZh91": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"PAR1\x15": "a Parquet file; save it as CSV",
    b"\x93NUMPY": "a NumPy array; save it with numpy.savetxt",
    b"\x89HDF": "an HDF5 file; save the data as CSV",
    b"MATLAB 5": "a MATLAB file; save the data as CSV",
}
READ_LOG = logging.getLogger("zdeep.read")  # the commands print it
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|\ufffd|[A-Za-z][\xa1-\xbf\u02c6\u0178\u0192\u201a\u201e-\u2021\u2030][A-Za-z]"
)


def fault(path: PathLike, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def doubt(path: PathLike, line: int | None, what: str) -> None:
    """Say what was done where the file could mean something else."""
    warnings.warn(f"{path}{'' if line is None else f', line {line}'}: {what}", ZDeepWarning, stacklevel=3)


def say_read(path: PathLike, *facts: str) -> None:
    READ_LOG.info("%s: %s", path, "; ".join(fact for fact in facts if fact))


def counted(n: int, thing: str) -> str:
    return f"{n:,} {thing}{'' if n == 1 else 's'}"


def read_bytes(path: PathLike) -> bytes:
    limit = limits.MAX_FILE_BYTES
    try:
        file = Path(path).expanduser()
        if file.stat().st_size <= limit:
            with file.open("rb") as stream:
                raw = stream.read(limit + 1)  # a pipe does not know its size
            if len(raw) <= limit:
                return raw
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")


def _decode(raw: bytes, path: PathLike) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if encoding is None and abs(even - odd) > len(raw[:400]) / 4:  # UTF-16 without a mark
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or b"\0" in raw:
            raise InputError(f"{path} is not a text file, or is damaged; save it as UTF-8 text") from None
        if not raw.decode("utf-8", errors="ignore").isascii():
            line = raw.count(b"\n", 0, error.start) + 1
            raise fault(path, line, "a byte here is not UTF-8, though others are; save the file as UTF-8") from None
        # A file does not name its code page. Western text has an accent here and there; other scripts read as runs of
        # them or as stray symbols, and would give wrong labels.
        text = raw.decode("cp1252", errors="replace")
        if odd_run := _NOT_WESTERN.search(text):
            line = text.count("\n", 0, odd_run.start()) + 1
            raise fault(path, line, "the text is neither Unicode nor Western; save the file as UTF-8") from error
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    doubt(
        path,
        None,
        f"it is not Unicode, and is read as Windows-1252; if {word and word[0]!r} is wrong, save it as UTF-8",
    )
    return text


def read_lines(path: PathLike) -> list[str]:
    """The lines of a text file, without their endings. Line n is at index n - 1."""
    return lines_of(read_bytes(path), path)


def lines_of(raw: bytes, path: PathLike) -> list[str]:
    if kind := next((kind for magic, kind in _BINARY.items() if raw.startswith(magic)), None):
        raise InputError(f"{path} is not a text file: it is {kind}")
    text = _decode(raw, path).replace("\ufeff", "").rstrip("\x1a\0")
    text = re.sub(r"\x1b\[[\d;]*m", "", text)  # a terminal's colours
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as text or CSV")
    if not text.strip():
        raise InputError(f"{path} is empty")
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
