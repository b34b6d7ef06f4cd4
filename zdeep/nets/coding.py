"""States as a network's inputs, by their `Layout`.

Most problems build something step by step. An entry that is written at a fixed step is shown by how long ago that was,
so that what is learned at one place holds at the others. Shapes: B states of D entries.
"""

import torch
from torch import Tensor, nn

from zdeep.nets.amounts import Amounts
from zdeep.nets.encoder import Code
from zdeep.nets.layout import Layout
from zdeep.nets.marks import Marks
from zdeep.nets.offsets import Offsets
from zdeep.nets.tracks import Tracks
from zdeep.protocol.counter import Counter
from zdeep.protocol.problem import Problem

LONGEST_AGO = 96  # steps; what was written before that fades no further
FADING = 0.02  # a step, at first
QUICKER = 3.0  # a factor on parameters that are few, or in few batches
MOST_RECENT, RECENT_COLUMNS = 32, 96  # the latest written entries that are shown again
MAX_WAVED = 16  # up to so many numbers are also given as sines
TALLY_UNIT = 3.0  # one more or less can matter, so the inputs are large
FREQUENCIES = (1.0, 2.0, 4.0)


class _Reader(nn.Module):
    """A counter that moves with the network."""

    origin: Tensor
    uncounted: Tensor | None

    def __init__(self, counter: Counter) -> None:
        super().__init__()
        self.clock = counter.entry, counter.first, counter.tick, counter.size
        self.register_buffer("origin", counter.origin, persistent=False)
        self.register_buffer("uncounted", counter.uncounted, persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        return Counter(*self.clock, self.origin, self.uncounted)(state)


class Coder(Code):
    """The categories, faded by their age; the latest of them again, newest first; the numbers; what is off its goal.

    Then any tallies, offsets, tracks, amounts and marks. It takes states as the layout's view shows them.
    """

    origin: Tensor  # [D]
    first_value: Tensor  # [D], where an entry's values begin in `column` and `sign`
    column: Tensor  # of each value, among its entry's own columns
    sign: Tensor  # of each value: 0 for the origin's
    coded: Tensor  # the entries that are categories
    first_column: Tensor  # of each of those
    ago: Tensor  # [counts, coded]
    recent: Tensor  # [counts, R], entries
    numbers: Tensor  # the entries that are numbers
    compared: Tensor  # [M, 2], entries
    tallied: Tensor  # entries
    mean: Tensor
    spread: Tensor
    top: Tensor  # the largest value of each number

    def __init__(self, layout: Layout, waved: bool = True) -> None:
        super().__init__()
        self.waved, self.count = waved, _Reader(layout.counter)
        written, widths = layout.written_at >= 0, layout.widths
        coded, numbers = layout.one_hot.nonzero()[:, 0], layout.number.nonzero()[:, 0]
        counts = torch.arange(layout.counter.size)[:, None]
        self.n_columns = int(widths[coded].sum())
        self.recent_width = int((widths * written).max().clamp(min=1))
        self.whole_numbers = bool((layout.sizes[numbers] > 0).all())
        self.n_tallies = 0 if layout.tallied is None else int(layout.sizes[layout.tallied[0]])
        derived = _values(layout) | {
            "origin": layout.origin,
            "coded": coded,
            "first_column": widths[coded].cumsum(0) - widths[coded],
            "ago": ((counts - layout.written_at[coded]).clamp(0, LONGEST_AGO) * written[coded]).byte(),
            "recent": recent_entries(layout, self.recent_width),
            "numbers": numbers,
            "compared": layout.compared,
            "tallied": numbers[:0] if layout.tallied is None else layout.tallied,
            "mean": layout.mean[numbers],
            "spread": layout.spread[numbers],
            "top": layout.sizes[numbers] - 1.0,
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)
        self.amounts = None if layout.ordinal is None else Amounts(layout, recent_entries(layout, 1))
        self.tracks = None if layout.tracks is None else Tracks(layout)
        self.place = None if layout.front is None else _Reader(layout.place)
        self.marks = None if layout.marked is None else Marks(layout)
        self.offsets = None if layout.offsets is None else Offsets(layout)
        self.fade = nn.Parameter(-FADING / QUICKER * torch.arange(LONGEST_AGO + 1.0), requires_grad=bool(written.any()))

    def forward(self, problem: Problem, state: Tensor) -> Tensor:
        state = state.to(self.origin.device)
        others = [*self._numbers(state), *self._unequal(state), *self._tallies(state)]
        if self.offsets:
            others.append(self.offsets(state))
        if self.tracks or self.amounts or self.marks or self.recent.shape[1]:
            count = self.count(state)
            place = count if self.place is None else self.place(state)
            pieces = (self.tracks, place), (self.amounts, count), (self.marks, place)
            others += [piece(state, where) for piece, where in pieces if piece is not None]
        if not self.recent.shape[1]:
            return torch.cat([self._categories(state), *others], dim=1)
        fade = (QUICKER * self.fade).exp().expand(state.shape[0], -1).gather(1, self.ago.index_select(0, count).long())
        return torch.cat([self._categories(state, fade), self._latest(state, count), *others], dim=1)

    def plain(self, state: Tensor) -> Tensor:
        """[B, P]: the categories, the numbers, what is off its goal and the amounts' sum. Nothing in it is learned."""
        return torch.cat([self._categories(state), self._standardised(state)], dim=1)

    def sparse_plain(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The columns of `plain` that may not be 0, which are one for each entry, and their values."""
        value, numbers = self._value(state), self._standardised(state)
        last = self.n_columns + torch.arange(numbers.shape[1], device=state.device).expand_as(numbers)
        columns = torch.cat([_looked_up(self.column, value) + self.first_column, last], dim=1)
        return columns, torch.cat([_looked_up(self.sign, value), numbers], dim=1)

    def _standardised(self, state: Tensor) -> Tensor:
        numbers = (state.index_select(1, self.numbers) - self.mean) / self.spread
        totals = [] if self.amounts is None else [self.amounts.total(state)]
        return torch.cat([numbers, *self._unequal(state), *totals], dim=1)

    def _unequal(self, state: Tensor) -> list[Tensor]:
        return [(state[:, self.compared[:, 0]] != state[:, self.compared[:, 1]]).float()] if len(self.compared) else []

    def _tallies(self, state: Tensor) -> list[Tensor]:
        """How often each value has been written, beyond an even share. The categories fade, so they count poorly."""
        if not self.n_tallies:
            return []
        value = state.index_select(1, self.tallied).long()
        written = (value != self.origin[self.tallied]).float()
        tally = written.new_zeros(state.shape[0], self.n_tallies).scatter_add_(1, value, written)
        even = tally.sum(1, keepdim=True) / (self.n_tallies - 1)
        is_value = torch.arange(self.n_tallies, device=state.device) != self.origin[self.tallied[0]]
        return [(tally - even) * is_value * (TALLY_UNIT * (self.n_tallies / len(self.tallied)) ** 0.5)]

    def _categories(self, state: Tensor, fade: Tensor | float = 1.0) -> Tensor:
        value = self._value(state)
        if self.n_columns == len(self.coded):  # each entry has one column, as bits and spins do
            return _looked_up(self.sign, value) * fade
        return self._scattered(value, self.first_column, self.n_columns, fade)

    def _value(self, state: Tensor) -> Tensor:
        """[B, coded], places in `column` and `sign`."""
        coded = state if len(self.coded) == state.shape[1] else state.index_select(1, self.coded)
        return (coded.long() + self.first_value[self.coded]).clamp_(0, len(self.sign) - 1)

    def _latest(self, state: Tensor, count: Tensor) -> Tensor:
        entry, slots = self.recent.index_select(0, count), self.recent.shape[1]
        value = (state.gather(1, entry).long() + self.first_value.take(entry)).clamp_(0, len(self.sign) - 1)
        first_column = self.recent_width * torch.arange(slots, device=state.device)
        return self._scattered(value, first_column, self.recent_width * slots, 1.0)

    def _scattered(self, value: Tensor, first_column: Tensor, width: int, factor: Tensor | float) -> Tensor:
        blank = self.sign.new_zeros(value.shape[0], width)
        return blank.scatter_(1, _looked_up(self.column, value) + first_column, _looked_up(self.sign, value) * factor)

    def _numbers(self, state: Tensor) -> list[Tensor]:
        if not len(self.numbers):
            return []
        number = state.index_select(1, self.numbers).float()
        parts = [(number - self.mean) / self.spread]
        if self.waved and len(self.numbers) <= MAX_WAVED:
            angle = torch.cat([frequency * parts[0] for frequency in FREQUENCIES], dim=1)
            parts += [0.3 * angle.sin(), 0.3 * angle.cos()]
        if self.whole_numbers:  # a count of ways changes fastest near the ends of a range
            unit = 2 / self.top.log1p()
            parts += [room.clamp(min=0).log1p() * unit - 1 for room in (number, self.top - number)]
        return parts


def _looked_up(table: Tensor, place: Tensor) -> Tensor:
    """`table[place]`, but faster."""
    return table.index_select(0, place.flatten()).view(place.shape)


def _values(layout: Layout) -> dict[str, Tensor]:
    """One list of all the values of all the entries that are categories, or written."""
    sizes = layout.sizes * (layout.one_hot | (layout.written_at >= 0))
    first_value = sizes.cumsum(0) - sizes
    entry = torch.arange(len(sizes)).repeat_interleave(sizes)
    value, origin, width = torch.arange(len(entry)) - first_value[entry], layout.origin[entry], layout.widths[entry]
    rank = (value - (value > origin).long()) * (value != origin)
    sign = torch.where(rank < width, 1.0, -1.0) * (value != origin)
    column = rank.minimum(width - 1)
    pad = nn.functional.pad
    return {"first_value": first_value, "column": pad(column, (0, 1)), "sign": pad(sign, (0, 1))}


def recent_entries(layout: Layout, width: int) -> Tensor:
    """For each count, the latest written entries, newest first. Before there are enough, the last ones fill in."""
    written = (layout.written_at >= 0).nonzero()[:, 0]
    when, order = layout.written_at[written].sort(stable=True)
    slots = min(len(written), MOST_RECENT, max(2, RECENT_COLUMNS // width))
    so_far = torch.searchsorted(when, torch.arange(layout.counter.size), right=True)
    return written[order][(so_far[:, None] - 1 - torch.arange(slots)) % max(1, len(written))]
