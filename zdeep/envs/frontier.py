"""How a network sees a half-set Ising lattice: the fields on the unset spins, from where the next one stands."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from zdeep.protocol.devices import Movable

REACHES = (1.0, 2.0, 4.0, 10.0)  # lengths, in sites, over which fields and distances to the edges are summarised
GAPS = (1, 2, 3, 5, 8)


class Frontier(Movable):
    """Removes three symmetries that a network would have to learn: translation, gauge, and flipping every spin.

    The window holds, for each column offset from the next site, the field that the set spin of that column puts on the
    unset one below it. Signs are gauged so that the chain of those unset spins is ferromagnetic.
    """

    def __init__(self, right: Tensor, down: Tensor) -> None:
        height, n = len(right), down.shape[1]
        site, offset = torch.arange(height * n + 1)[:, None], torch.arange(1 - n, n)
        row, col = site // n, site % n
        column, unset_row = (col + offset).clamp(0, n - 1), row + (offset < 0)
        inside = column == col + offset
        above, beside = pad(down, (0, 0, 1, 2)), pad(right, (1, 0, 0, 2))  # by unset site
        # The bond from each unset spin of the chain to the one on its left; the chain steps down a row at offset 0.
        link = beside[row + (offset <= 0), column] * inside
        turn = torch.where(offset == 0, above[row + 1, col], 1.0)
        gauge = torch.where(link * turn < 0, -1.0, 1.0).cumprod(1)
        weight = above[unset_row, column] * inside * gauge * gauge[:, n - 1 : n]
        self.weight = torch.cat([beside[row, col], weight], dim=1)  # first, the bond to the left neighbour
        self.held = torch.cat([torch.zeros(1, dtype=torch.long), (-1 - offset) % n])
        away = torch.cat([torch.zeros(1), offset + 0.5])
        sides = [(-away.abs() / reach).exp() * (side * away > 0) / reach**0.5 for reach in REACHES for side in (-1, 1)]
        self.pooling = torch.stack(sides, dim=1)
        self.vote = (-away.abs() / 3).exp() * (1 + 0.01 * away.sign())  # lopsided, so that it is not tied
        edges = torch.cat([row, height - 1 - row, col, n - 1 - col], dim=1).clamp(min=0)
        place = [4 * site / (height * n) - 2, edges == 0, *((-edges / reach).exp() for reach in REACHES)]
        if len(torch.cat([right.flatten(), down.flatten()]).unique()) > 1:
            place += [row == torch.arange(height), col == torch.arange(n), *_surroundings(above, beside, row, col)]
        self.place = torch.cat([part.float() for part in place], dim=1)
        self.norm = n**-0.5

    def _fields(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """[B, 2 size], and [B, 1]: whether they mostly point down."""
        fields = (2 * state.float().index_select(1, self.held) - 1) * self.weight[state[:, -1]]
        return fields, (fields @ self.vote < 0)[:, None]

    def features(self, state: Tensor) -> Tensor:
        fields, flipped = self._fields(state)
        fields = fields * (1 - 2 * flipped)
        window = fields[:, 1:]
        pairs = [(window[:, gap:] * window[:, :-gap]).sum(1) for gap in GAPS if gap < window.shape[1]]
        totals = torch.stack([*pairs, window.sum(1).abs()], dim=1) * self.norm
        return torch.cat([fields, fields @ self.pooling, totals, self.place[state[:, -1]]], dim=1)

    def action_order(self, state: Tensor) -> Tensor:
        flipped = self._fields(state)[1]
        return torch.cat([flipped, ~flipped], dim=1).long()


def _surroundings(above: Tensor, beside: Tensor, row: Tensor, col: Tensor) -> list[Tensor]:
    """What no gauge removes from a glass near the next site: the strengths of the bonds, and the frustrated squares."""
    above, beside = pad(above, (4, 4, 0, 4)), pad(beside, (4, 4, 0, 4))
    r, c = (part.flatten() for part in torch.meshgrid(torch.arange(3), torch.arange(-3, 4), indexing="ij"))
    r, c = row + r, col + c + 4
    square = beside[r, c] * beside[r + 1, c] * above[r + 1, c] * above[r + 1, c - 1]
    return [square.sign(), beside[r, c].abs(), above[r + 1, c].abs()]
