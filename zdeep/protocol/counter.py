"""Finding a step counter in the state: a reading that every step moves by the same amount.

Shapes: B states of D entries.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from zdeep.protocol.devices import Movable
from zdeep.protocol.probe import Probe

MOVED, TOTAL = -2, -1  # counters that are no single entry: how many entries have left the origin, and their sum
FIRST_UNSET, LAST_SET = -3, -4  # and fronts: the first entry that is still at the origin, or the last that is not
FILLED = -5  # and how many are not 0, as in a list that shrinks or grows at any place, and is padded with zeros
UNSTEADY = 0.01  # of a tick, by which another may differ
LONGEST_STRIDE = 16  # of a place. With longer ones, most of its values would seldom be met
MOSTLY = 0.95  # of a front's strides, which are equal if it only counts the steps
FARTHER = 16  # times as far as random play came, at most


@dataclass(frozen=True)
class Counter(Movable):
    """Reads from a state how far its episode has come. With a `size` of 1 there is no such thing."""

    entry: int  # or one of the readings above
    first: float
    tick: float
    size: int
    origin: Tensor  # [D], the usual start
    uncounted: Tensor | None = None  # [D], true for the entries that those leave out

    def __call__(self, state: Tensor) -> Tensor:
        """[B], from 0 to `size` - 1."""
        return ((self.reading(state) - self.first) / self.tick).round().long().clamp(0, self.size - 1)

    def reading(self, state: Tensor) -> Tensor:
        """[B]."""
        if self.entry >= 0:
            return state[:, self.entry]
        if self.entry in (FIRST_UNSET, LAST_SET):
            return self._cursor(state)
        if self.entry == FILLED:
            return (state != 0).sum(1)
        if self.uncounted is not None:
            state = self.origin.where(self.uncounted, state)
        return (state != self.origin).sum(1) if self.entry == MOVED else state.sum(1)

    def _cursor(self, state: Tensor) -> Tensor:
        """[B], how many of the counted entries lie behind it."""
        assert self.uncounted is not None
        is_set, rank = state != self.origin, (~self.uncounted).cumsum(0).int()
        if self.entry == LAST_SET:
            return (is_set * (rank * ~self.uncounted)).amax(1)
        return torch.where(is_set | self.uncounted, rank[-1], rank - 1).amin(1)


def find_counter(played: Probe) -> Counter:
    """One entry; else all but the instance; else some that move one way, as the visited cities do beside the last.

    Else the length of a list.
    """
    move, none = played.next_state - played.state, Counter(TOTAL, 0.0, 1.0, 1, played.origin)
    candidates = [replace(none, entry=entry) for entry in _is_steady(move).nonzero()[-1:, 0].tolist()]
    for counted in (~played.instance, *_one_way(played, move)):
        uncounted = None if counted.all() else ~counted
        candidates += [replace(none, entry=entry, uncounted=uncounted) for entry in (TOTAL, MOVED)]
    for counter in (*candidates, replace(none, entry=FILLED)):
        ticks = counter.reading(played.next_state) - counter.reading(played.state)
        if _is_steady(ticks):
            return _ranged(counter, float(ticks.float().mean()), played)
    return none


def _one_way(played: Probe, move: Tensor) -> tuple[Tensor, ...]:
    """[D] each: the entries that only rise by one, those that only fall by one, and those that are set once."""
    least, most = move.aminmax(dim=0)
    return (least == 0) & (most == 1), (least == -1) & (most == 0), played.set_once


def find_marks(played: Probe) -> Tensor:
    """[D], true for the entries that are set once, and for those like them that random play never came to."""
    moved = played.set_once & (played.next_state != played.origin).any(0) & (played.sizes > 0)
    like = torch.isin(played.sizes, played.sizes[moved]) & torch.isin(played.origin, played.origin[moved])
    return played.set_once & like


def find_front(played: Probe) -> Counter | None:
    """A cursor that is no entry: each step fills the first place that is empty, or one beyond the last that is full.

    None also if it moves by the same amount in every step, since it then counts the steps.
    """
    marks = find_marks(played)
    for entry in (FIRST_UNSET, LAST_SET) if marks.sum() > LONGEST_STRIDE else ():
        front = Counter(entry, 0.0, 1.0, int(marks.sum()) + 1, played.origin, ~marks)
        ticks = front.reading(played.next_state) - front.reading(played.state)
        if (ticks > 0).all() and ticks.float().median() <= LONGEST_STRIDE:
            return None if (ticks == ticks[0]).float().mean() > MOSTLY else front
    return None


def find_place(played: Probe) -> Counter | None:
    """Where episodes vary in length, an entry that every step moves the same way by a few units, such as a cursor.

    It tells what lies ahead better than the number of steps does. None also if some entry counts those.
    """
    move = played.next_state - played.state
    stride = move.float().mean(0)
    places = (move * stride > 0).all(0) & (played.sizes > 0) & (stride.abs() <= LONGEST_STRIDE)
    if played.mean_length == played.length or not places.any() or _is_steady(move).any():
        return None
    entry = int(places.nonzero()[-1])
    return _ranged(Counter(entry, 0.0, 1.0, 1, played.origin), float(stride[entry].sign()), played)


def _is_steady(ticks: Tensor) -> Tensor:
    """Along the first side."""
    tick = ticks.float().mean(0)
    return ((ticks - tick).abs().amax(0) <= UNSTEADY * tick.abs()) & (tick != 0)


def _ranged(counter: Counter, tick: float, played: Probe) -> Counter:
    """Random play may have stopped short of the last steps, at dead ends or at early ends."""
    reading = counter.reading(played.state).float()
    first = float(reading.min() if tick > 0 else reading.max())
    seen = round(float(((reading - first) / tick).max())) + 2
    if counter.entry == MOVED:
        extreme = counter.origin + (played.sizes != 1)
    else:
        extreme = played.sizes - 1 if tick > 0 else torch.zeros_like(played.sizes)
    possible = round((float(counter.reading(extreme[None])) - first) / tick) + 1
    all_as_long = played.mean_length == played.length and not (played.dead_ends or played.cut_off)
    size = seen if all_as_long and counter.entry < 0 else max(seen, min(possible, FARTHER * seen))
    return replace(counter, first=first, tick=tick, size=size)
