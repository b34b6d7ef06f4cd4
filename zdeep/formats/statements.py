"""The statements of a file in Cassandra's format: a keyword, a colon, and all up to the next one."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zdeep.core.errors import InputError
from zdeep.core.segments import Floats
from zdeep.formats.cells import respelled
from zdeep.formats.text import PathLike, fault, read_lines

_KEYWORD = r"(?i:discount|values|states|actions|observations|start[ \t]+(?:in|ex)clude|start)|[TORE]"
# The first branch passes over the fields of a statement, where T, O, R and E may be names.
_OPENING = re.compile(rf"(?<!\S)(?:([TOR])\s*:(?:\s*[^\s:]+\s*:)*|({_KEYWORD})\s*:)")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WORD = re.compile(r":|[^\s:]+")


@dataclass(frozen=True)
class Statement:
    path: PathLike
    line: int
    keyword: str
    text: str  # after the keyword's colon

    @cached_property
    def words(self) -> list[str]:
        """A colon is a word."""
        return _WORD.findall(self.text)

    def line_of(self, word: int) -> int:
        for place, found in enumerate(_WORD.finditer(self.text)):
            if place == word:
                return self.line + self.text.count("\n", 0, found.start())
        return self.line

    def refuse(self, cause: str, word: int = -1) -> InputError:
        return fault(self.path, self.line_of(word), cause)

    def numbers(self, first: int, count: int) -> Floats:
        """All the words from `first` on, which must be so many finite numbers."""
        words, sign = [], ""
        for place, word in enumerate(self.words[first:], first):
            if not is_number(word := sign + word):
                word = respelled(word)
            sign = word if word in ("+", "-") and place + 1 < len(self.words) else ""  # the format lets it stand apart
            if sign:
                continue
            words.append(word)
            if not (is_number(word) and math.isfinite(float(word))):
                opens = self.words[place + 1 : place + 2] == [":"]
                raise self.refuse(f"{word[:40]!r} is {'no keyword of this format' if opens else 'not a number'}", place)
        if len(words) != count:
            raise self.refuse(f"this {self.keyword}: needs {count:,} number{'s' * (count > 1)}, and has {len(words):,}")
        return np.array(words, dtype=np.float64)


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def read_statements(path: PathLike) -> Iterator[Statement]:
    text = "\n".join(line.partition("#")[0] for line in read_lines(path))
    opening, line = _OPENING.search(text), 1
    before = text[: opening.start()] if opening else text
    if before.strip() or not opening:
        line += before[: len(before) - len(before.lstrip())].count("\n")
        cause = "this is XML, and only Cassandra's text format is read" if text.lstrip().startswith("<") else None
        raise fault(path, line, cause or "expected a statement of Cassandra's format, such as 'discount: 0.95'")
    line += before.count("\n")
    while opening:
        following = _OPENING.search(text, opening.end())
        whole = text[opening.start() : following.start() if following else None]
        keyword = " ".join((opening[1] or opening[2]).split())
        yield Statement(path, line, keyword.lower() if len(keyword) > 1 else keyword, whole.partition(":")[2])
        opening, line = following, line + whole.count("\n")
