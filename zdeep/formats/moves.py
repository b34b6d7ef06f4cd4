"""A permutation puzzle as JSON: {"goal": [0, 0, 1, ...], "moves": {"name": [2, 0, 1, ...], ...}}."""

import json
import re
from collections import Counter
from typing import Any

from zdeep.core.errors import InputError
from zdeep.formats.rows import COMMENTS
from zdeep.formats.text import PathLike, counted, fault, read_lines, say_read

MOST_PLACES, MOST_MOVES, MOST_VALUES, LARGEST_VALUE = 1024, 1024, 256, 9999
LAYOUT = '{"goal": [0, 1, ...], "moves": {"name": [1, 0, ...], ...}}'
Definition = tuple[list[int], dict[str, list[int]]]


def read_moves(path: PathLike) -> Definition:
    text = "\n".join("" if line.lstrip().startswith(COMMENTS) else line for line in read_lines(path))
    try:
        found = json.loads(text, object_pairs_hook=_without_repeats)
        if not isinstance(found, dict) or not {"goal", "moves"} <= set(found):
            raise InputError(f"it should read {LAYOUT}")
        goal, moves = check_moves(found["goal"], found["moves"])
    except json.JSONDecodeError as error:
        raise fault(path, error.lineno, f"this is not JSON ({error.msg}); it should read {LAYOUT}") from None
    except (InputError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    unused = ", ".join(repr(key) for key in found if key not in ("goal", "moves"))
    say_read(path, f"{counted(len(goal), 'place')}, {counted(len(moves), 'move')}", unused and f"not used: {unused}")
    return goal, moves


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if repeated := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise InputError(f"{repeated[0]!r} is given twice")
    return dict(pairs)


def check_moves(goal: Any, moves: Any) -> Definition:
    goal = _whole_numbers("the goal", goal)
    if not 2 <= len(goal) <= MOST_PLACES:
        raise InputError(f"the goal has {len(goal):,} places, and needs from 2 to {MOST_PLACES:,}")
    if len(set(goal)) > MOST_VALUES:
        raise InputError(f"the goal has {len(set(goal)):,} different values, and may have {MOST_VALUES}")
    if not (isinstance(moves, dict) and 1 <= len(moves) <= MOST_MOVES):
        raise InputError(f'the moves should be from 1 to {MOST_MOVES:,} lists by name, as in {{"swap": [1, 0]}}')
    moves = {name: _permutation(name, move, len(goal)) for name, move in moves.items()}
    if all([goal[place] for place in move] == goal for move in moves.values()):
        raise InputError("no move changes the goal, so there is nothing to solve")
    return goal, moves


def _permutation(name: str, given: Any, n: int) -> list[int]:
    if not re.fullmatch(r"[^\s,;]+", name):
        raise InputError(f"the move {name!r} needs a name without spaces, commas or semicolons, for use in scrambles")
    move = _whole_numbers(f"the move {name!r}", given)
    if len(move) != n:
        raise InputError(f"the move {name!r} has {len(move)} entries, and the goal has {n}")
    if missing := sorted(set(range(n)) - set(move)):
        hint = "; places count from 0" if sorted(move) == list(range(1, n + 1)) else ""
        raise InputError(f"the move {name!r} is no permutation of 0 to {n - 1}: {missing[0]} is missing{hint}")
    return move


def _whole_numbers(what: str, values: Any) -> list[int]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple):
        raise InputError(f"{what} should be a list of whole numbers, not {values!r:.40}")
    for value in values:
        if isinstance(value, bool | str | list) or value not in range(LARGEST_VALUE + 1):
            raise InputError(f"{what} holds {value!r:.40}, and should hold whole numbers from 0 to {LARGEST_VALUE}")
    return [int(value) for value in values]
