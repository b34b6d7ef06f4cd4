"""Columns of text, read as numbers, truth values or labels."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.limits import check_states
from zdeep.core.segments import Bools, Floats, Ints
from zdeep.formats.sheet import unguard
from zdeep.formats.text import PathLike, doubt, fault

NUMBER = re.compile(r"\(?([+\-\u2212] ?)?[.,]?\d[\d.,/]*((e[+\-]?|d[+\-])\d+)?\)? ?%?", re.IGNORECASE)
_EITHER = re.compile(r"\D*[1-9]\d{0,2}[.,]\d{3}\D*")  # 1,234 is a thousand in one country and about 1 in the next
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_FLOATED = re.compile(r"-?\d+([.,](0{1,2}|0{4,})|([.,]\d+)?[eE][+-]\d+)")
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]\d)")
_SPACED_SIGN = re.compile(r"(?<=^[+-]) +")
TRUTH = dict.fromkeys(("1", "true", "t", "yes", "y", "x", "wahr", "vrai", "verdadero"), True)
TRUTH |= dict.fromkeys(("0", "false", "f", "no", "n", "", "falsch", "faux", "falso"), False)


def plain(text: str) -> str:
    """A whole number without the ".0" or the "e+00" that a column of floats gives it; any other text as it is."""
    if text.isdecimal() or not _FLOATED.fullmatch(text):
        return text
    number = float(text.replace(",", "."))
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else text


def respelled(number: str) -> str:
    """As Python spells it: with no typeset minus, no space after the sign, and no Fortran D for the exponent."""
    number = number.replace("\u2212", "-").replace("\u2013", "-")
    return _FORTRAN.sub("e", _SPACED_SIGN.sub("", number))


def _parse(text: str, mark: str) -> float:
    text = respelled(text)
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = "-" + text[1:-1]
    if text.endswith("%"):
        return _parse(text[:-1].strip(), mark) / 100
    if fraction := re.fullmatch(r"([+-]?\d+) ?/ ?(\d+)", text):
        return int(fraction[1]) / int(fraction[2])
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^\d+\-{mark}]", "", text)
    if "_" in text or (mark == "," and "." in text):
        raise ValueError(text)
    return float(text.replace(mark, "."))


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `texts[codes[i]]`. Each distinct text is kept, and interpreted, once."""

    name: str
    texts: Sequence[str]
    codes: Ints
    path: PathLike
    lines: Ints

    def refuse(self, code: int, cause: str) -> InputError:
        text = repr(self.texts[code][:40]) if self.texts[code] else "empty"
        return fault(self.path, self.lines[np.argmax(self.codes == code)], f"{self.name} is {text}, {cause}")

    def flags(self) -> Bools:
        values = [TRUTH.get(plain(unguard(text)).lower()) for text in self.texts]
        if None in values:
            raise self.refuse(values.index(None), "but must be true or false, yes or no, 1 or 0")
        return np.array(values, bool)[self.codes]

    def integers(self) -> Ints:
        texts = [plain(unguard(text)) for text in self.texts]
        for code, text in enumerate(texts):
            if not re.fullmatch(r"[+-]?\d{1,18}", text):
                raise self.refuse(code, "but must be a whole number")
        return np.array([int(text) for text in texts], np.int64)[self.codes]


def read_numbers(columns: Sequence[Column], delimiter: str) -> list[Floats]:
    """Finite numbers. The decimal mark is one for the whole file, and is told from the cells that leave no doubt."""
    marked = ((text, re.findall("[.,]", text)) for c in columns for text in c.texts if not _EITHER.fullmatch(text))
    sure = next((marks[-1] for _, marks in marked if marks and marks.count(marks[-1]) == 1), None)
    arrays = []
    for column in columns:
        values = np.empty(len(column.texts))
        for code, text in enumerate(column.texts):
            own = "," if "," in text else "."
            if sure is None and _EITHER.fullmatch(text) and (own == ",") != (delimiter == ";"):
                raise column.refuse(code, "whose mark may be decimal or for thousands; write it with 0 or 4 decimals")
            try:
                values[code] = _parse(unguard(text), sure or ("," if delimiter == ";" else "."))
            except (ValueError, ArithmeticError):
                hint = f" with the decimal mark {sure!r}, like the others" if sure and NUMBER.fullmatch(text) else ""
                raise column.refuse(code, f"but must be a number{hint}") from None
            if not math.isfinite(values[code]):
                raise column.refuse(code, "but must be finite")
        arrays.append(values[column.codes])
    return arrays


def read_labels(*columns: Column) -> tuple[list[str], list[Ints]]:
    """The labels that the columns share, and each column as indices into them.

    Whole numbers are sorted, so that 0, 1, 2, ... keep their places. Names come in order of appearance.
    """
    texts = [[unguard(text) for text in column.texts] for column in columns]
    for column, own in zip(columns, texts, strict=True):
        if "" in own:
            raise column.refuse(own.index(""), "but needs a name or a number")
    if numbered := all(re.fullmatch(r"-?\d{1,30}", plain(text)) for own in texts for text in own):
        texts = [[plain(text) for text in own] for own in texts]
    else:
        texts = _with_one_spelling(columns[0].path, texts)
    labels = list(dict.fromkeys(text for own in texts for text in own))
    check_states(len(labels), str(columns[0].path))
    if numbered:
        labels.sort(key=int)
    index = {label: i for i, label in enumerate(labels)}
    return labels, [np.array([index[t] for t in own])[c.codes] for c, own in zip(columns, texts, strict=True)]


def _with_one_spelling(path: PathLike, texts: list[list[str]]) -> list[list[str]]:
    """Among names, 1.0 is 1 if the file spells that number in two ways. Alone it may be a name, like 1.1."""
    labels = dict.fromkeys(text for own in texts for text in own)
    spellings = Counter(map(plain, labels))
    merged = {label: plain(label) for label in labels if plain(label) != label and spellings[plain(label)] > 1}
    for label, number in list(merged.items())[:1]:
        doubt(path, None, f"labels such as {label!r} and {number!r} are read as one")
    return [[merged.get(text, text) for text in own] for own in texts]


def find_label(labels: Sequence[str], wanted: Any, what: str, path: PathLike) -> int:
    """The index of a label, which a command line may have turned into a number."""
    for text in (str(wanted).strip(), plain(str(wanted).strip())):
        if text in labels:
            return labels.index(text)
    if same := [i for i, label in enumerate(labels) if plain(label) == text]:
        return same[0]
    alike = [label for label in labels if label.lower().lstrip("0") == text.lower().lstrip("0")]
    hint = f"did you mean {alike[0]!r}?" if alike else f"its labels begin {', '.join(map(repr, labels[:5]))}"
    raise InputError(f"the {what} {wanted!r} is not in {path}; {hint}")
