"""Working out a `Layout` from random play. Shapes: B states of D entries."""

from dataclasses import asdict, replace

import torch
from torch import Tensor

from zdeep.core.limits import MOST_TRIED
from zdeep.nets.layout import FEW_GATES, FEW_VALUES, MANY_VALUES, MAX_COLUMNS, Layout, widths_of
from zdeep.protocol.counter import Counter, find_counter, find_front, find_marks, find_place
from zdeep.protocol.goal import guess_goal
from zdeep.protocol.items import find_items
from zdeep.protocol.labels import find_labels
from zdeep.protocol.preview import find_completions
from zdeep.protocol.probe import Probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.symmetry import are_alike
from zdeep.protocol.view import Viewed, find_view

MAX_ONE_HOT = 256  # values of one entry
MAX_WRITTEN = 1024  # values of an entry that is shown among the latest written
NARROW = 32  # entries
KNOTS = 13
GATE_PACE = 0.3  # beside knots. A count's own gate sees few states, and must move slowly to average their noise
LONG = 256  # counts, beyond which an episode's targets follow a quadratic
MOST_GATES = 3072  # counts with a gate of their own, but for beside a quadratic, whose targets are too noisy for that
MOST_TIMETABLED = 2**19  # logits
SHORTEST_TRACK, MOST_TRACKED = 8, 512  # entries of one, and of all where there are more than a few
MOST_OFFSETS = 64  # pairs of entries
LEAST_CORRELATION = 0.4  # of a signal with itself, one period later


def lay_out(problem: Problem, played: Probe, counter: Counter | None = None) -> Layout:
    """By the step counter, unless another `counter` is given."""
    state, sizes, instance = played.state, played.sizes, played.instance
    counter = counter or find_counter(played)
    written_at = _written_at(played, sizes, counter)
    least = FEW_VALUES if len(sizes) <= NARROW else MANY_VALUES
    spread, mean = torch.std_mean(state.float(), dim=0, correction=0)
    return Layout(
        length=played.length,
        dead_ends=played.dead_ends,
        masked=problem.defines("legal"),
        own_features=problem.defines("features") and not problem.prefers_code,
        sizes=sizes,
        origin=counter.origin,
        clock=(counter.entry, counter.first, counter.tick, counter.size),
        period=_period(problem, played, counter(state)),
        written_at=written_at,
        one_hot=_one_hot(played, sizes, written_at),
        number=(sizes == 0) | ((sizes > least) & (written_at < 0)),
        mean=mean,
        spread=spread.where(spread > 0, (sizes / 4).clamp(min=1.0)),
        knots=KNOTS if counter.size > 4 * KNOTS else 0,
        instance=instance if instance.any() else None,
        uncounted=counter.uncounted,
        offsets=_offsets(played, written_at),
    )


def _offsets(played: Probe, written_at: Tensor) -> Tensor | None:
    """Each entry that moves, with each of the instance that has as many values, if such pairs are few."""
    sizes, moves = played.sizes, (played.next_state != played.state).any(0) & (written_at < 0)
    moving, given = ((kind & (sizes > FEW_VALUES)).nonzero()[:, 0] for kind in (moves, played.instance))
    first, second = (sizes[moving, None] == sizes[given]).nonzero().T
    return torch.stack([moving[first], given[second]], dim=1) if 0 < len(first) <= MOST_OFFSETS else None


def general_layout(given: Problem, as_played: Probe, beta: float = 1.0) -> Layout:
    """With what serves long episodes and final rewards, any goal that was guessed, and any labels or items."""
    view, played = find_view(given, as_played)
    problem = Viewed(given, view)
    counter, front = find_place(played) or find_counter(played), find_front(played)
    layout = lay_out(problem, played, front if front and counter.size == 1 else counter)
    quadratic_in = None if problem.starts_anywhere else _few_numbers(layout, played)
    most_gates = MOST_GATES if quadratic_in is None else FEW_GATES
    layout = replace(
        layout,
        viewed=asdict(view),
        most_gates=most_gates,
        timetabled=FEW_GATES < layout.counter.size <= MOST_TIMETABLED / problem.n_actions,
        quadratic_in=quadratic_in,
        tried=float(problem.legal(played.some).sum(1).clamp(max=MOST_TRIED).float().mean()),
        gate_pace=GATE_PACE if layout.knots else 1.0,
        completions=find_completions(given, view, played, beta) if given.acyclic or layout.counter.size > 1 else None,
    )
    if goal := guess_goal(given, view, played):
        layout = replace(layout, guessed_goal=torch.stack(goal))
    if layout.own_features:
        return layout
    entries = _filled_in(layout, played)
    if (labels := find_labels(problem, played, entries)) is not None:
        one_hot, number = (shown.index_fill(0, entries, False) for shown in (layout.one_hot, layout.number))
        layout = replace(layout, labels=labels, label_entries=entries, one_hot=one_hot, number=number)
    else:
        layout = replace(layout, tallied=_tallied(layout, entries), ordinal=_ordinal(layout, entries))
        items = find_items(problem, played)
        if items and are_alike(problem, played, items, bool((layout.sizes[items.entries] > FEW_VALUES).any())):
            return replace(layout, item_entries=items.entries, item_actions=items.actions)
        layout = _with_marks(layout, played, front)
    return _with_tracks(layout, _tracks(layout, played))


def _with_tracks(layout: Layout, tracks: Tensor | None) -> Layout:
    """If their categories are many, the tracks alone show them."""
    if tracks is None:
        return layout
    others = layout.one_hot.index_fill(0, tracks.flatten(), False)
    many = layout.widths[layout.one_hot & ~others].sum() > MOST_TRACKED
    return replace(layout, tracks=tracks, one_hot=others if many else layout.one_hot)


def _with_marks(layout: Layout, played: Probe, front: Counter | None) -> Layout:
    """Their values count for less than whether they are set, so they are shown as the older amounts are."""
    marks = find_marks(played)
    if marks.sum() <= MANY_VALUES:
        return layout
    if front is None and ((layout.written_at >= 0).any() or (layout.sizes[marks] <= 2).all()):  # plain already
        return layout
    marked = marks.nonzero()[:, 0]
    layout = replace(layout, marked=marked, front=front.entry if front else None)
    return replace(layout, number=layout.number & ~marks, ordinal=_ordinal(layout, marked))


def _few_numbers(layout: Layout, played: Probe) -> Tensor | None:
    """Those beside the counter, if episodes are long and all begin at one count."""
    counter, entries = layout.counter, layout.number.nonzero()[:, 0]
    entries = entries[entries != counter.entry]
    in_step = (counter(played.state) == played.age).all()
    return entries if counter.size > LONG and in_step and 0 < len(entries) <= NARROW else None


def _tracks(layout: Layout, played: Probe) -> Tensor | None:
    """The entries of the instance, if there are a few for each step.

    They may lie track after track, or step after step, so both readings are given.
    """
    if layout.instance is None:
        return None
    in_step = (layout.place(played.state) == played.age).all()
    given, length = layout.instance.nonzero()[:, 0], layout.length if in_step else max(1, layout.place.size - 1)
    n, extra = divmod(len(given), length)
    most = min(MANY_VALUES, max(FEW_VALUES, MOST_TRACKED // length))
    if extra or not 0 < n <= most or length < SHORTEST_TRACK:
        return None
    return torch.cat([given.view(n, -1), given.view(-1, n).T]).unique(dim=0)


def _tallied(layout: Layout, entries: Tensor) -> Tensor | None:
    """Those of the usual size among the `entries`, if they are many and have few values."""
    if len(entries) <= NARROW:
        return None
    size = layout.sizes[entries].mode().values
    return entries[layout.sizes[entries] == size] if size <= MANY_VALUES else None


def _ordinal(layout: Layout, entries: Tensor) -> Tensor | None:
    """Those of the `entries` that have enough values to be amounts."""
    entries = entries[layout.sizes[entries] > FEW_VALUES]
    return entries if len(entries) else None


def _filled_in(layout: Layout, played: Probe) -> Tensor:
    """The written entries, and those like them that random play wrote only as it ended, or never came to."""
    written = layout.written_at >= 0
    blank = (played.state == layout.origin).all(0) & torch.isin(layout.sizes, layout.sizes[written])
    return (written | blank).nonzero()[:, 0]


def _written_at(played: Probe, sizes: Tensor, counter: Counter) -> Tensor:
    count, moved = counter(played.state)[:, None], played.state != counter.origin
    when = torch.where(moved, count, counter.size).amin(0)
    on_time = (moved == (count >= when)).all(0) & moved.any(0)
    stays = ((played.next_state == played.state) | ~moved).all(0)
    return when.where(on_time & stays & (sizes > 2) & (sizes <= MAX_WRITTEN), -1)


def _one_hot(played: Probe, sizes: Tensor, written_at: Tensor) -> Tensor:
    """The entries with the fewest values, as far as there is room. One that creeps over a wide range is a number."""
    longest_move = (played.next_state - played.state).abs().amax(0)
    creeps = (sizes > 2 * MANY_VALUES) & (longest_move > 0) & (longest_move <= sizes / 8) & (written_at < 0)
    wanted = (sizes > 1) & (sizes <= MAX_ONE_HOT) & ~creeps
    widths = widths_of(sizes, written_at) * wanted
    fitting = [size for size in sizes.unique().tolist() if widths[sizes <= size].sum() <= MAX_COLUMNS]
    return wanted & (sizes <= max([MANY_VALUES, *fitting]))


def _period(problem: Problem, played: Probe, count: Tensor) -> int:
    """Of the action masks or, failing that, of which entries a step changes, as when machines take turns."""
    legal = problem.legal(played.state)
    of_masks = _repeats_after(torch.cat([legal, legal.sum(1, keepdim=True)], dim=1), count)
    return of_masks if of_masks > 1 else _repeats_after(played.next_state != played.state, count)


def _repeats_after(signs: Tensor, count: Tensor) -> int:
    """The shortest lag at which the changes in the mean of `signs` [B, K] at each count repeat; 1 if they do not."""
    visits = torch.bincount(count)
    if len(visits) < MANY_VALUES:
        return 1
    sums = torch.zeros(len(visits), signs.shape[1]).index_add_(0, count, signs.float())
    changes = (sums / visits.clamp(min=1)[:, None]).diff(dim=0)
    changes -= changes.mean(0)
    lags = range(2, min(MAX_ONE_HOT, len(changes) // 3))
    correlation = torch.stack([(changes[lag:] * changes[:-lag]).sum() for lag in lags]) / changes.square().sum()
    if not correlation.max() > LEAST_CORRELATION:
        return 1
    return lags[int((correlation > 0.8 * correlation.max()).nonzero()[0])]
