"""The starts of a permutation puzzle, one a line: states, or scrambles, which are moves from the goal."""

import csv
import re
from collections.abc import Callable
from typing import Any

from zdeep.core.errors import InputError
from zdeep.formats.rows import SAMPLE, content
from zdeep.formats.sheet import unguard
from zdeep.formats.starts import read_starts, shows_state
from zdeep.formats.text import PathLike, counted, doubt, fault, read_lines, say_read

Column = list[str]  # the words in one cell
# A count such as "12." or "3)", a time such as "(1:02.33+)" or "DNF(11.52)", or a date.
NUMBER = re.compile(r"[#@(]?(DN[FS]|(DN[FS]\()?[-+]?\d([\d.,:/=+()-]|T\d)*[Zs]?)\)?|@|[AP]M")
_TIMERS_COMMENT = re.compile(r"(\d\.\d+[+)]*)\[.*\]")  # csTimer puts it after the time


def read_puzzle_starts(path: PathLike, goal: list[int], is_move: Callable[[str], bool]) -> list[tuple[int, Any]]:
    """Each line's number, and its state as an array or its scramble as text. A file holds one kind or the other."""
    lines = list(content(read_lines(path)))
    summary = next((i for i, (_, line) in enumerate(lines, 1) if line.strip().lower() == "time list:"), 0)
    lines = lines[summary:]  # csTimer's statistics stand above its list
    labelled = any(_scramble_column(_columns(line)) is not None for _, line in lines[:SAMPLE])
    first_state = None if labelled else next((number for number, line in lines if shows_state(line, goal)), None)
    if first_state is None:
        if scrambles := _scrambles(path, lines, is_move):
            say_read(path, counted(len(scrambles), "scramble"))
            return scrambles
        raise InputError(f"{path} holds no scramble in this puzzle's moves, and no state of its {len(goal)} values")
    for number, line in lines:
        if number < first_state and all(map(is_move, line.split())):
            raise fault(path, number, f"this is a scramble, and line {first_state} a state; keep them in two files")
    states, numbers = read_starts(path, len(goal), arranging=goal)
    return list(zip(numbers, states, strict=True))


def _scrambles(path: PathLike, lines: list[tuple[int, str]], is_move: Callable[[str], bool]) -> list[tuple[int, str]]:
    """Other columns may stand before and after."""
    found: list[tuple[int, str]] = []
    skipped: list[int] = []
    named, n_columns = None, 0
    for number, line in lines:
        columns = _columns(line)
        with_moves = [i for i, words in enumerate(columns) if any(map(is_move, words))]
        if not found and not with_moves and named is None:
            named, n_columns = _scramble_column(columns), len(columns)
            if named is None:
                skipped.append(number)
            continue
        if named is not None and len(columns) == n_columns:
            words = columns[named]
        elif all(len(words) <= 1 for words in columns):  # a cell for each move
            words = [word for words in columns for word in words]
        elif len(with_moves) == 1:
            words = columns[with_moves[0]]
        else:
            raise fault(path, number, _doubt(with_moves))
        if not (words := _without_numbers(words, is_move)):
            raise fault(path, number, _doubt([]))
        found.append((number, " ".join(words)))
    for number in skipped if found else ():
        doubt(path, number, "this names no move, and was taken for a title")
    return found


def _scramble_column(headings: list[Column]) -> int | None:
    names = [" ".join(words).lower().removesuffix("s") for words in headings]
    return names.index("scramble") if "scramble" in names else None


def _columns(line: str) -> list[Column]:
    line = re.sub(r"\s(#|//)\s.*", "", _TIMERS_COMMENT.sub(r"\1", line))
    delimiter = next((mark for mark in "\t;|" if mark in line), ",")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [unguard(cell).replace(",", " ").split() for cell in cells]


def _without_numbers(words: Column, is_move: Callable[[str], bool]) -> Column:
    """Less any that stand before or after the moves."""
    others = [i for i, word in enumerate(words) if is_move(word) or not NUMBER.fullmatch(word)]
    return words[others[0] : others[-1] + 1] if others else []


def _doubt(with_moves: list[int]) -> str:
    if len(with_moves) < 2:
        return "no scramble was found on this line"
    first, second = with_moves[0] + 1, with_moves[1] + 1
    return f'columns {first} and {second} both hold moves; give the right one the heading "scramble"'
