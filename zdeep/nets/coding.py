"""The general recipe's view of a state, worked out from random play.

Most such problems build something step by step. The cursor says how far that has come, and an entry that is written at
one fixed cursor is shown by how long ago that was, so that what is learned at one place holds at the others.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem

MOVED, TOTAL = -2, -1  # clocks that are no single entry: how many have left the origin, and the sum of all
MAX_CURSORS = 4096
MAX_ONE_HOT, MAX_COLUMNS = 256, 4096  # values of an entry, and of all
MIN_NUMBER = 16  # an entry with more values than this may be a number
MAX_WAVED = 64  # up to so many numbers are also given as sines
WINDOW, LONGEST_AGO = 32, 96


@dataclass(frozen=True)
class Layout:
    """Plain data, so that a checkpoint can hold it. D entries a state, and C columns of code."""

    length: int  # of the longest random episode
    dead_ends: bool
    masked: bool  # the legal actions are inputs
    own_features: bool  # the environment's, in place of the code
    sizes: Tensor  # [D], and 0 for a continuous entry
    origin: Tensor  # [D], the usual start
    clock: int  # the entry that tells the time, or MOVED or TOTAL
    first_tick: float
    tick: float
    n_cursors: int
    columns: Tensor  # [C, 4]: the entry, the values that give +1 and -1, and the cursor at which it is written, or -1
    mean: Tensor  # [D]
    spread: Tensor  # [D]


def cursor_of(state: Tensor, origin: Tensor, clock: int, first_tick: float, tick: float, n_cursors: int) -> Tensor:
    reading = (state != origin).sum(1) if clock == MOVED else state.sum(1) if clock == TOTAL else state[:, clock]
    return ((reading - first_tick) / tick).round().long().clamp(0, n_cursors - 1)


def lay_out(problem: Problem, played: Probe) -> Layout:
    state, own = played.state, [size for leaf in problem.leaves for size in leaf.sizes or [0] * leaf.width]
    sizes = torch.tensor(own + [problem.max_steps + 1] * (state.shape[1] - len(own)))  # a horizon adds the time
    origin = state[played.age == 0].mode(0).values
    clock = _clock(played, sizes, origin)
    columns = _columns(state, sizes, origin, clock[0], cursor_of(state, origin, *clock))
    spread, mean = torch.std_mean(state.float(), dim=0, correction=0)
    facts = (played.length, played.dead_ends, problem.defines("legal"), problem.defines("features"), sizes, origin)
    return Layout(*facts, *clock, columns, mean, spread.where(spread > 0, 1.0))


def _clock(played: Probe, sizes: Tensor, origin: Tensor) -> tuple[int, float, float, int]:
    """Whatever goes best with an episode's age: its index, its lowest reading, one tick, and how many there are."""
    state, age = played.state, played.age.float()
    readings = torch.cat([(state != origin).sum(1, keepdim=True), state.sum(1, keepdim=True), state], dim=1).float()
    match = functional.cosine_similarity(readings - readings.mean(0), (age - age.mean())[:, None], dim=0).abs()
    best = int((match >= match.max() - 1e-3).int().argmax())
    clock, reading = best + MOVED, readings[:, best]
    used = sizes[clock : clock + 1] if clock >= 0 else sizes
    if clock != MOVED and (used == 0).any():
        span = float(reading.max() - reading.min())
        return clock, float(reading.min()), span / max(1, played.length - 1) or 1.0, min(played.length, MAX_CURSORS)
    top = len(sizes) if clock == MOVED else int((used - 1).sum())
    tick = math.ceil((top + 1) / min(MAX_CURSORS, max(len(sizes) + 1, 4 * played.length)))
    return clock, 0.0, float(tick), top // tick + 1


def _columns(state: Tensor, sizes: Tensor, origin: Tensor, clock: int, cursor: Tensor) -> Tensor:
    """One for each value but the origin's. Unset, down and up share one column. Written entries come first."""
    moved = state != origin
    when = torch.where(moved, cursor[:, None], MAX_CURSORS).amin(0)
    written = (moved == (cursor[:, None] >= when)).all(0) & moved.any(0) & (sizes > 2)
    by_size = sizes.argsort(stable=True)
    coded = torch.zeros_like(written).index_put_((by_size,), (sizes[by_size] - 1).cumsum(0) <= MAX_COLUMNS)
    coded = (coded & (sizes <= MAX_ONE_HOT) & (torch.arange(len(sizes)) != clock)) | (sizes <= MIN_NUMBER)
    columns = []
    for entry in when.masked_fill(~written, MAX_CURSORS).argsort(stable=True).tolist():
        values = [value for value in range(sizes[entry]) if value != origin[entry]] if coded[entry] else []
        minus = values.pop() if written[entry] and len(values) == 2 else -1
        columns += [(entry, plus, minus, int(when[entry]) if written[entry] else -1) for plus in values]
    return torch.tensor(columns, dtype=torch.long).reshape(-1, 4)


class Coder(nn.Module):
    """States [B, D] as features: the code, faded by its age; its latest columns; and the numbers."""

    entry: Tensor
    plus: Tensor
    minus: Tensor
    ago: Tensor
    recent: Tensor
    numbers: Tensor
    mean: Tensor
    spread: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        entry, plus, minus, when = layout.columns.T
        written, cursors = when >= 0, torch.arange(layout.n_cursors)[:, None]
        latest = (written & (when <= cursors)).sum(1, keepdim=True) - 1
        widest = int(torch.bincount(entry[written], minlength=1).max())
        window = torch.arange(min(max(WINDOW, 2 * widest), int(written.sum())))
        numbers = ((layout.sizes == 0) | (layout.sizes > MIN_NUMBER)).nonzero()[:, 0]
        derived = {
            "entry": entry.contiguous(),
            "plus": plus.float(),
            "minus": minus.float(),
            "ago": (cursors - when).clamp(0, LONGEST_AGO) * written,
            "recent": (latest - window) % max(1, len(entry)),
            "numbers": numbers,
            "mean": layout.mean[numbers],
            "spread": layout.spread[numbers],
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)
        self.fade = nn.Parameter(-torch.arange(LONGEST_AGO + 1) / 48)  # a third of the log, so that it moves faster

    def forward(self, state: Tensor, cursor: Tensor) -> Tensor:
        x, rows = state.float(), (state.shape[0], -1)
        values = x.gather(1, self.entry.expand(rows))
        code = values.clone().eq_(self.plus).sub_(values.eq_(self.minus))  # in place, which spares three conversions
        fade = (3 * self.fade).exp().expand(rows).gather(1, self.ago.index_select(0, cursor))
        number = (x.index_select(1, self.numbers) - self.mean) / self.spread
        parts = [code * fade, code.gather(1, self.recent.index_select(0, cursor)), number]
        if len(self.numbers) <= MAX_WAVED:
            angle = torch.cat([number, 2 * number, 4 * number], dim=1)
            parts += [0.3 * angle.sin(), 0.3 * angle.cos()]
        return torch.cat(parts, dim=1)
