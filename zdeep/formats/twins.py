"""Labels that may be slips: two that may be meant as one, or a missing value."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from zdeep.formats.text import PathLike, doubt

MOST_SHOWN, MOST_COMPARISONS = 3, 200_000
_MISSING = re.compile(r"nan|NaN|#?N/A|n/a|<NA>|NA|NULL|null|-?inf|#[A-Z/0]+[!?]")


def _bare(label: str) -> str:
    """Without case, accents, spaces, a final full stop, and a number's commas for thousands and idle zeros."""
    if re.fullmatch(r"[1-9]\d{0,2}([,\s]\d{3})+", label):
        return re.sub(r"\D", "", label)
    label = re.sub(r"(?<=\d)[\s_]+(?=\d)", "/", label)  # 1_13 and 11_3 are two cells of a grid
    if re.fullmatch(r"[+-]?\d+[.,]\d*", label):
        label = label.replace(",", ".").rstrip("0")
    if not label.isascii():
        label = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return re.sub(r"[\s_]+|(?<=[a-z])-(?=[a-z])|(?<![\d.])0+(?=\d)", "", label.casefold().removesuffix("."))


def say_twins(path: PathLike, what: str, labels: Iterable[str]) -> None:
    first: dict[str, str] = {}
    twins = []
    for label in labels:
        key = label if label.isascii() and label.isdecimal() and label[0] != "0" else _bare(label)
        if _MISSING.fullmatch(label):
            doubt(path, None, f"{label!r} looks like a missing value, but is read as one of the {what}s")
        if (other := first.setdefault(key, label)) != label:
            twins.append((other, label))
    for one, other in twins[:MOST_SHOWN]:
        doubt(path, None, f"{one!r} and {other!r} are read as two {what}s")


def say_typos(path: PathLike, ends: Sequence[str], acting: Sequence[str]) -> None:
    """A state without rows ends an episode, so a mistyped one is a free exit. Numbers that differ are no typo."""
    lettered = {re.sub(r"\d", "", label): label for label in acting}
    shown = 0
    for end in ends[: max(1, MOST_COMPARISONS // max(1, len(lettered)))]:
        letters = re.sub(r"\d", "", end)
        near = [] if letters in lettered or len(letters) < 3 else difflib.get_close_matches(letters, lettered, 1, 0.74)
        if near and shown < MOST_SHOWN and _bare(near[0]) != _bare(letters):
            shown += 1
            doubt(path, None, f"the state {end!r} has no rows, so it ends an episode; is {lettered[near[0]]!r} meant?")
