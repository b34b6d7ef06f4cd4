"""Tables of transitions, as CSV, TSV or .npz."""

import io
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from zdeep.core import limits
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.core.segments import Bools
from zdeep.core.tables import RowError, Rows, absorbing, floats, pack
from zdeep.formats.cells import Column, find_label, read_labels, read_numbers
from zdeep.formats.delimited import read_sheet
from zdeep.formats.text import PathLike, counted, doubt, fault, read_bytes, read_lines, say_read
from zdeep.formats.twins import say_twins, say_typos

__all__ = ["read_table"]

END = "(end)"
_NAMES = {
    "state": ("s", "from", "from_state"),
    "action": ("a",),
    "next_state": ("s'", "s2", "next", "to", "to_state"),
    "prob": ("p", "probability"),
    "reward": ("r",),
    "done": ("terminal", "terminated", "is_done", "is_terminal", "dones", "terminals", "terminations", "ended"),
}


def read_table(path: PathLike, start: int | str | None = None) -> TabularMDP:
    """Read the columns state, action, next_state, prob, reward and, optionally, done.

    Without `done`, episodes end in the states that have no rows, or only rows that stay and pay nothing.
    `start` is a label, and defaults to the first state listed.
    """
    if Path(path).suffix.lower() == ".npz":
        mdp = _read_npz(path, start)
        say_read(path, _counts(mdp))
        return mdp
    sheet = read_sheet(path, read_lines(path), _NAMES, 5, need_header=True)
    columns = sheet.columns
    prob, reward = read_numbers([columns["prob"], columns["reward"]], sheet.delimiter)
    done = columns["done"].flags() if "done" in columns else None
    try:
        mdp = _build(path, columns, prob, reward, done, start)
    except RowError as error:
        raise fault(path, columns["state"].lines[error.row], str(error)) from None
    say_read(path, _counts(mdp), sheet.describe())
    return mdp


def _counts(mdp: TabularMDP) -> str:
    states = f"{counted(mdp.n_states, 'state')} ({mdp.terminal.sum():,} terminal)"
    return f"{states}, {counted(mdp.n_actions, 'action')}, {counted(len(mdp.prob), 'transition')}"


def _build(
    path: PathLike, columns: Mapping[str, Column], prob: Any, reward: Any, done: Bools | None, start: int | str | None
) -> TabularMDP:
    states, (state, landing) = read_labels(columns["state"], columns["next_state"])
    actions, (action,) = read_labels(columns["action"])
    rows = Rows.checked(state, action, landing, prob, reward, states, actions)
    first = state[0] if start is None else find_label(states, start, "start", path)
    silent = np.bincount(state, minlength=len(states)) == 0
    say_twins(path, "state", states)
    say_twins(path, "action", actions)
    if done is None:
        say_typos(path, *([states[s] for s in np.flatnonzero(mask)] for mask in (silent, ~silent)))
    terminal = silent | absorbing(rows, len(states))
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
    arrays, required = _load_arrays(path), list(_NAMES)[:5]
    try:
        if "state" not in arrays and {"p", "r"} <= set(arrays):
            mdp = TabularMDP.from_arrays(arrays["p"], arrays["r"], arrays.get("terminal"))
            labels = [str(s) for s in range(mdp.n_states)]
            first = 0 if start is None else find_label(labels, start, "start", "the file")
            return replace(mdp, start=np.eye(1, mdp.n_states, first)[0], state_labels=labels)
        if missing := [name for name in required if name not in arrays]:
            raise InputError(f"it lacks {', '.join(missing)}; the arrays must be {', '.join(required)}, or P and R")
        if "done" not in arrays and "dones" in arrays:
            arrays["done"] = arrays.pop("dones")
        if unused := set(arrays) - set(_NAMES):
            doubt(path, None, f"the arrays {', '.join(sorted(unused))} are not used")
        shapes = {name: arrays[name].shape for name in _NAMES if name in arrays}
        if len(set(shapes.values())) > 1 or arrays["state"].ndim != 1 or not arrays["state"].size:
            raise InputError(f"the arrays must be equally long lists, and not empty; their shapes are {shapes}")
        columns = {name: _column(name, arrays[name]) for name in shapes if name not in ("prob", "reward")}
        done = columns["done"].flags() if "done" in columns else None
        prob, reward = (floats(arrays[name], name) for name in ("prob", "reward"))
        return _build("the file", columns, prob, reward, done, start)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _column(name: str, values: Any) -> Column:
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(f"{name} holds {values[~np.isfinite(values)][0]}")
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    texts = [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in distinct[order]]
    return Column(name, texts, np.argsort(order)[codes], f"array {name}", np.arange(1, len(values) + 1))
