"""What the beams compute with: NumPy and the compiled kernels on the host, and their equals in torch on a device.

The two agree to rounding. On a device no values come back, and only a result whose shape depends on them waits.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zdeep.core import beam_kernels
from zdeep.protocol.devices import arrays

Array = Any  # a NumPy array on the host, and a tensor on a device


@dataclass(frozen=True)
class Backend:
    """The last four are the kernels of `core/beam_kernels.py`."""

    xp: ModuleType  # numpy or torch, for the functions that they share. Name a float's dtype: their defaults differ
    from_tensors: Callable[..., list[Array]]
    to_host: Callable[..., list[np.ndarray]]  # in one copy
    grouped: Callable[[Array, int], Any]  # from each row's group, and their number, to the `count` that kernels take
    logsumexp_by: Callable[[Array, Array, int], Array]
    distinct_in_beams: Callable[[Array, Array], tuple[Array, Array]]
    chances: Callable[[Array, Any, Array], Array]
    keep_at_random: Callable[[Array, Any, Array, np.ndarray], Array]


class Groups(NamedTuple):
    """Rows in order of their group, as the cells of a matrix with a line for each group.

    A running sum along a line is as precise as that group's own numbers; one over all the rows would not be.
    """

    group: Tensor
    place: Tensor  # of each row within its group
    sizes: Tensor  # [groups]
    widest: int

    def padded(self, values: Tensor) -> Tensor:
        """[groups, widest], with 0 where there is no row."""
        return values.new_zeros(len(self.sizes), self.widest).index_put_((self.group, self.place), values)


def _grouped(group: Tensor, n: int) -> Groups:
    sizes = group.new_zeros(n).index_add_(0, group, torch.ones_like(group))
    first = sizes.cumsum(0) - sizes
    return Groups(group, torch.arange(len(group)) - first[group], sizes, int(sizes.max()))


def _logsumexp_by(logs: Tensor, group: Tensor, n: int) -> Tensor:
    top = logs.new_full((n,), -math.inf).scatter_reduce_(0, group, logs, "amax")
    terms = torch.where(logs > -math.inf, (logs - top[group]).exp(), 0.0)
    return top + logs.new_zeros(n).index_add_(0, group, terms).log()


def _distinct_in_beams(keys: Tensor, beam: Tensor) -> tuple[Tensor, Tensor]:
    """A stable sort by key leaves the rows of a state in one beam side by side, with the first in front."""
    rows = torch.arange(len(keys))
    ordered, order = keys.sort(stable=True)
    its_beam = beam[order]
    repeats = (ordered == ordered.roll(1)) & (its_beam == its_beam.roll(1))
    front = rows.masked_fill(repeats, 0).cummax(0).values
    first_of = torch.empty_like(rows).scatter_(0, order, order[front])
    is_first = first_of == rows
    return is_first.nonzero()[:, 0], (is_first.cumsum(0) - 1)[first_of]


def _chances(score: Tensor, groups: Groups, room: Tensor) -> Tensor:
    """If the k best rows are certain, c is (room - k) over the others' scores. The right k gives the largest c."""
    score = score + beam_kernels.FLOOR
    others = groups.padded(score).sort(1).values.cumsum(1)
    certain = torch.arange(groups.widest - 1, -1, -1)
    factor = ((room[:, None] - certain) / others).amax(1)
    crowded = groups.sizes > room
    return torch.where(crowded[groups.group], (factor[groups.group] * score).clamp(max=1.0), 1.0)


def _keep_at_random(score: Tensor, groups: Groups, room: Tensor, uniform: np.ndarray) -> Tensor:
    """A row is kept if its chance carries the running sum past a whole number."""
    chance = _chances(score, groups, room)
    certain = chance >= 1
    marks = torch.cat([torch.as_tensor(uniform)[:, None], groups.padded(chance.masked_fill(certain, 0.0))], dim=1)
    passes = marks.cumsum(1).floor().diff(dim=1) > 0
    return torch.where(certain | passes[groups.group, groups.place], chance, 0.0)


HOST = Backend(
    xp=np,
    from_tensors=arrays,
    to_host=lambda *given: list(given),
    grouped=lambda group, n: np.bincount(group, minlength=n),
    logsumexp_by=beam_kernels.logsumexp_by,
    distinct_in_beams=beam_kernels.distinct_in_beams,
    chances=beam_kernels.chances,
    keep_at_random=beam_kernels.keep_at_random,
)
DEVICE = Backend(
    xp=torch,
    from_tensors=lambda *given: list(given),
    to_host=arrays,
    grouped=_grouped,
    logsumexp_by=_logsumexp_by,
    distinct_in_beams=_distinct_in_beams,
    chances=_chances,
    keep_at_random=_keep_at_random,
)


def backend_for(state: Tensor) -> Backend:
    """The one that computes where these states are."""
    return HOST if state.is_cpu else DEVICE
