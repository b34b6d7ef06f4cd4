"""Inputs for a start that holds something for each step of its episode, such as a signal to label or a list of prices.

Shapes: B states of D entries; M tracks of T entries, one for each step; C columns for a step.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.nets.layout import MANY_VALUES, Layout

BEHIND, AHEAD = 1, 8  # steps that are shown beside the present one
HIDDEN, SPAN = 16, 3  # units that each step gets, and the steps that they see


class Tracks(nn.Module):
    """The steps around the present one, and a sum over those to come of a small layer that all steps share."""

    entries: Tensor  # [T, C]
    value: Tensor  # [C], which a column marks, or -1 if it shows a number
    mean: Tensor  # [C]
    spread: Tensor  # [C]

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        assert layout.tracks is not None
        sizes = layout.sizes[layout.tracks].amax(1).tolist()
        columns = [(track, -1) for track, size in enumerate(sizes) if not 0 < size <= 2]
        columns += [(track, value) for track, size in enumerate(sizes) if size <= MANY_VALUES for value in range(size)]
        track, value = torch.tensor(columns).T
        entries = layout.tracks[track].T
        derived = {
            "entries": entries.contiguous(),
            "value": value.clone(),
            "mean": layout.mean[entries].mean(0),
            "spread": layout.spread[entries].mean(0),
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)
        self.shared = nn.Linear(SPAN * len(columns), HIDDEN)

    def forward(self, state: Tensor, place: Tensor) -> Tensor:
        """[B, F]. `place` [B] is the present step."""
        given, row = _without_repeats(state.index_select(1, self.entries.flatten()))
        given, length = given.float().unflatten(1, self.entries.shape), len(self.entries)
        shown = torch.where(self.value < 0, (given - self.mean) / self.spread, (given == self.value).float())
        shown = functional.pad(shown, (0, 0, BEHIND, AHEAD + 1))
        place = place.clamp(max=length)
        window = shown[row[:, None], place[:, None] + torch.arange(BEHIND + 1 + AHEAD, device=place.device)]
        spans = torch.cat([shown[:, first : first + length] for first in range(SPAN)], dim=2)
        hidden = functional.hardswish(self.shared(spans))
        if not torch.compiler.is_exporting() and len(given) < len(state):
            to_come = functional.pad(hidden.flip(1).cumsum(1), (0, 0, 1, 0))[row, length - place]
        else:
            to_come = ((torch.arange(length, device=place.device) >= place[:, None]).float()[:, None] @ hidden)[:, 0]
        usual = (length - place)[:, None] * functional.hardswish(self.shared.bias)
        return torch.cat([window.flatten(1), (to_come - usual) / length**0.5], dim=1)


def _without_repeats(given: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that differ from the one before, and the place of each row among those. A beam's states share theirs."""
    if torch.is_grad_enabled() or torch.compiler.is_exporting() or given.device.type != "cpu":
        return given, torch.arange(given.shape[0], device=given.device)
    new = functional.pad((given[1:] != given[:-1]).any(1), (1, 0), value=True)[: len(given)]
    return given[new], new.cumsum(0) - 1
