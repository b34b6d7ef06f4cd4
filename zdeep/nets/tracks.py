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

    def forward(self, state: Tensor, count: Tensor) -> Tensor:
        """[B, F]."""
        given, length = state[:, self.entries].float(), len(self.entries)
        shown = torch.where(self.value < 0, (given - self.mean) / self.spread, (given == self.value).float())
        shown = functional.pad(shown, (0, 0, BEHIND, AHEAD + 1))
        near = count.clamp(max=length)[:, None] + torch.arange(BEHIND + 1 + AHEAD, device=count.device)
        window = shown.gather(1, near[..., None].expand(-1, -1, shown.shape[2]))
        spans = torch.cat([shown[:, first : first + length] for first in range(SPAN)], dim=2)
        to_come = (torch.arange(length, device=count.device) >= count[:, None]) / length**0.5
        hidden = functional.hardswish(self.shared(spans))
        usual = functional.hardswish(self.shared.bias)
        return torch.cat([window.flatten(1), (to_come[:, None] @ (hidden - usual))[:, 0]], dim=1)
