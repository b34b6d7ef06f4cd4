"""Tables of transitions, as CSV, TSV or .npz."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from zdeep.core import limits
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools, Floats
from zdeep.core.tables import SUM_TOLERANCE, RowError, Rows, absorbing, floats, pack
from zdeep.formats.cells import TRUTH, Column, find_label, plain, read_labels, read_numbers
from zdeep.formats.delimited import ROW_NUMBERS, Sheet, read_sheet
from zdeep.formats.headers import Names, key_of
from zdeep.formats.rounding import unrounded
from zdeep.formats.rows import SAMPLE
from zdeep.formats.text import PathLike, counted, doubt, fault, read_bytes, read_lines, say_read
from zdeep.formats.twins import say_twins, say_typos

__all__ = ["read_table"]

END = "(end)"
NAMES = {
    "state": ("s", "from", "from_state"),
    "action": ("a",),
    "next_state": ("s'", "s2", "next", "to", "to_state"),
    "reward": ("r",),
    "prob": ("p", "probability"),
    "done": ("terminal", "terminated", "is_done", "is_terminal", "dones", "terminals", "terminations", "ended"),
}
_REQUIRED = list(NAMES)[:4]
_ENDING = re.compile(  # a heading that means `done` if true and false stand below it
    r"(next(state)?|episode|game)?(is|has)?(episode|game)?"
    r"(final|done|terminal|terminate[sd]|absorbing|end(s|ed)?|finish(e[sd])?|over|last)(state|step|flag|(of)?episode)?"
)


def read_table(path: PathLike, start: int | str | None = None) -> TabularMDP:
    """Read the columns state, action, next_state, reward and, optionally, prob and done.

    Args:
        path: A CSV, TSV or .npz file. Without `prob` each row is certain. Without `done`, episodes end in the states
            that have no rows, or only rows that stay and pay nothing.
        start: A label; by default the first state listed.

    Returns:
        The problem, with the file's labels.

    Raises:
        InputError: If the file cannot be read, a column is missing, or probabilities do not sum to 1.
    """
    if Path(path).suffix.lower() == ".npz":
        mdp = _read_npz(path, start)
        say_read(path, _counts(mdp))
        return mdp
    read = partial(read_sheet, path, read_lines(path), required=len(_REQUIRED), need_header=True)
    return table_of(path, with_ending(path, read), start)


def with_ending(path: PathLike, read: Callable[[Names], Sheet]) -> Sheet:
    """The columns that `read` finds by a table's names, where `done` may have a heading such as is_final."""
    sheet = read(NAMES)
    if "done" not in sheet.columns and (heading := _done_among(path, sheet.unused)):
        with warnings.catch_warnings(action="ignore"):  # the first reading gave them
            return read(NAMES | {"done": (heading,)})
    return sheet


def table_of(path: PathLike, sheet: Sheet, start: int | str | None, pays: Bools | bool = False) -> TabularMDP:
    """With no column of rewards, each is 0. A row that `pays` in some other way does not mark an end by staying."""
    columns = sheet.columns
    numeric = [name for name in ("prob", "reward") if name in columns]
    numbers = dict(zip(numeric, read_numbers([columns[name] for name in numeric], sheet.delimiter), strict=True))
    prob, reward = numbers.get("prob"), numbers.get("reward", 0.0)
    if prob is None:
        for heading, cells in sheet.unused.items():
            if any(re.fullmatch(r"0?[.,]\d+|\d+/\d+|[\d.,]+ ?%", cell) for cell in cells):
                doubt(path, None, f"each row is certain, and {heading!r} is ignored; name it 'prob' if it is that")
    done = columns["done"].flags() if "done" in columns else None
    try:
        mdp = _build(path, columns, prob, reward, done, start, pays)
    except RowError as error:
        raise fault(path, columns["state"].lines[error.row], str(error)) from None
    say_read(path, _counts(mdp), sheet.describe())
    return mdp


def _done_among(path: PathLike, unused: Mapping[str, Sequence[str]]) -> str | None:
    """The heading of a column such as is_final. Other columns that could mark the ends are pointed out."""
    flags = [
        heading
        for heading, cells in unused.items()
        if key_of(heading) not in ROW_NUMBERS and any(cells) and all(plain(cell).lower() in TRUTH for cell in cells)
    ]
    endings = [heading for heading in unused if _ENDING.fullmatch(key_of(heading))]
    if len(endings) == 1 and (endings[0] in flags or not any(unused[endings[0]])):
        doubt(path, None, f"the column {endings[0]!r} is read as 'done'; rename it if it is not that")
        return endings[0]
    worded = [heading for heading, cells in unused.items() if any(_ENDING.fullmatch(key_of(cell)) for cell in cells)]
    for heading in dict.fromkeys(endings + flags + worded):
        doubt(path, None, f"the column {heading!r} is ignored; if it ends episodes, name it 'done' and use yes or no")
    return None


def _counts(mdp: TabularMDP) -> str:
    states = f"{counted(mdp.n_states, 'state')} ({mdp.terminal.sum():,} terminal)"
    return f"{states}, {counted(mdp.n_actions, 'action')}, {counted(len(mdp.prob), 'transition')}"


def _build(
    path: PathLike,
    columns: Mapping[str, Column],
    prob: Any,
    reward: Any,
    done: Bools | None,
    start: int | str | None,
    pays: Bools | bool = False,
) -> TabularMDP:
    states, (state, landing) = read_labels(columns["state"], columns["next_state"])
    actions, (action,) = read_labels(columns["action"])
    rows = Rows.checked(state, action, landing, 1.0 if prob is None else prob, reward, states, actions)
    choice = np.unique(state * len(actions) + action, return_inverse=True)[1]
    if prob is None and (repeated := np.bincount(choice)[choice] > 1).any():
        raise rows.refuse(int(repeated.argmax()), "it has several rows, so the table needs a column named prob")
    rows = replace(rows, prob=unrounded(path, rows.prob, choice, SUM_TOLERANCE))
    first = state[0] if start is None else find_label(states, start, "start", path)
    silent = np.bincount(state, minlength=len(states)) == 0
    say_twins(path, "state", states)
    say_twins(path, "action", actions)
    if done is None:
        say_typos(path, *([states[s] for s in np.flatnonzero(mask)] for mask in (silent, ~silent)))
    terminal = silent | absorbing(replace(rows, reward=np.where(pays, 1.0, rows.reward)), len(states))
    if done is not None:
        # `done` belongs to a transition. Its landing state can stand for the end only if nothing goes on from there.
        entered = np.zeros(len(states), bool)
        entered[landing[done]] = True
        entered[landing[~done & (state != landing) & (rows.prob > 0)]] = False
        terminal &= entered
        if (elsewhere := done & ~terminal[landing]).any():
            name = END
            while name in states:
                name = f"({name})"
            rows = replace(rows, next_state=np.where(elsewhere, len(states), landing), state_labels=[*states, name])
            terminal = np.append(terminal, True)
    return TabularMDP(**pack(rows, terminal, first, None, None, None))


def _load_arrays(path: PathLike) -> dict[str, Any]:
    raw = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(raw) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) <= limits.MAX_FILE_BYTES:
                return {
                    member.filename.removesuffix(".npy").lower(): np.lib.format.read_array(archive.open(member))
                    for member in members
                }
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, MemoryError, RuntimeError) as error:
        cause = "it holds Python objects, which are never loaded" if "pickle" in str(error) else error
        raise InputError(f"cannot read {path} as .npz: {cause}; save numbers or strings with numpy.savez") from None
    raise InputError(f"{path} unpacks to more than the limit of {limits.MAX_FILE_BYTES / 2**20:g} MiB")


def _read_npz(path: PathLike, start: int | str | None) -> TabularMDP:
    arrays = _load_arrays(path)
    try:
        if "state" not in arrays and {"p", "r"} <= set(arrays):
            if unused := set(arrays) - {"p", "r", "terminal"}:
                doubt(path, None, f"the arrays {', '.join(sorted(unused))} are not used")
            mdp = TabularMDP.from_arrays(
                _unrounded_matrices(path, floats(arrays["p"], "P")), arrays["r"], arrays.get("terminal")
            )
            labels = [str(s) for s in range(mdp.n_states)]
            first = 0 if start is None else find_label(labels, start, "start", "the file")
            return replace(mdp, start=np.eye(1, mdp.n_states, first)[0], state_labels=labels)
        if missing := [name for name in _REQUIRED if name not in arrays]:
            raise InputError(f"it lacks {', '.join(missing)}; the arrays must be {', '.join(_REQUIRED)}, or P and R")
        if "done" not in arrays and "dones" in arrays:
            arrays["done"] = arrays.pop("dones")
        others = {
            name: [str(value) for value in values[:SAMPLE]]
            for name, values in arrays.items()
            if name not in NAMES and values.ndim == 1 and values.shape == arrays["state"].shape
        }
        if "done" not in arrays and (ending := _done_among(path, others)):
            arrays["done"] = arrays.pop(ending)
        if unused := set(arrays) - set(NAMES):
            doubt(path, None, f"the arrays {', '.join(sorted(unused))} are not used")
        shapes = {name: arrays[name].shape for name in NAMES if name in arrays}
        if len(set(shapes.values())) > 1 or arrays["state"].ndim != 1 or not arrays["state"].size:
            raise InputError(f"the arrays must be equally long lists, and not empty; their shapes are {shapes}")
        columns = {name: _column(name, arrays[name]) for name in shapes if name not in ("prob", "reward")}
        done = columns["done"].flags() if "done" in columns else None
        prob = floats(arrays["prob"], "prob") if "prob" in arrays else None
        return _build("the file", columns, prob, floats(arrays["reward"], "reward"), done, start)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _unrounded_matrices(path: PathLike, P: Floats) -> Floats:
    if P.ndim == 3:
        action, state, landing = P.nonzero()
        P[action, state, landing] = unrounded(path, P[P != 0], action * P.shape[1] + state, SUM_TOLERANCE)
    return P


def _column(name: str, values: Any) -> Column:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"{name} holds {values[~np.isfinite(values)][0]}")
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    texts = [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in distinct[order]]
    return Column(name, texts, np.argsort(order)[codes], f"array {name}", np.arange(1, len(values) + 1))
