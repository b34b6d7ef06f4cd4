"""How far a state is from its goal, entry by entry. Shapes: B states of D entries, each with up to V values."""

import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor

from zdeep.protocol.devices import Movable
from zdeep.protocol.goal import Goal
from zdeep.protocol.probe import Probe
from zdeep.protocol.view import View

MOST_PAIRS = 2**20  # D V V


class Distance(Movable):
    """The steps to the goal, if each could move any one entry as random play was seen to.

    So an entry may name a place on a map, or a mark on a dial that turns one way. If those moves do not link all of its
    values, it is taken to move by its stride.
    """

    def __init__(self, goal: Goal, view: View, played: Probe) -> None:
        """The goal and `played` are in the `view`."""
        sizes, before, after = played.sizes, played.state.long(), played.next_state.long()
        most = max([1, *(size for size in sizes.tolist() if len(sizes) * size**2 <= MOST_PAIRS)])
        self.goal, self.view = goal, view
        self.steps = torch.full((len(sizes), most, most), -1.0)  # from one value to another, where that is known
        for entry in (sizes <= most).nonzero()[:, 0]:
            size = int(sizes[entry])
            moves = torch.zeros(size, size)
            moves[before[:, entry], after[:, entry]] = 1.0
            steps = torch.from_numpy(shortest_path(moves.numpy(), unweighted=True))
            if steps.isfinite().all():
                self.steps[entry, :size, :size] = steps

    def __call__(self, state: Tensor) -> Tensor:
        """[B]."""
        state = self.view(state).long()
        wanted, top = self.goal.of(state), self.steps.shape[1] - 1
        known = self.steps[torch.arange(state.shape[1]), state.clamp(max=top), wanted.clamp(max=top)]
        return known.where(known >= 0, ((state - wanted).abs() / self.goal.stride).ceil()).sum(1)
