"""The map recipe's code: learned features of each place on a map. It is about as large as a table."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from zdeep.nets.encoder import Code
from zdeep.protocol.problem import Problem

SPACINGS = (16, 8, 4, 2)  # in cells
GAIN = 5.0  # a node is in few batches, so it must move faster than a weight
NARROW = 0.2  # of the moves are blocked on a map of corridors, whose neighbouring cells have little in common


class Grids(Code):
    """Grids with a few numbers at each node, read bilinearly (Takikawa et al., 2021; Müller et al., 2022)."""

    reaches: Tensor  # [grids, 2], the cells that each spans
    extent: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        extent, features = problem.leaves[0].sizes, 8 if _blocked(problem) > NARROW else 4
        self.shapes = [(1, features, *(n // spacing + 2 for n in extent)) for spacing in SPACINGS]
        reaches = torch.tensor(SPACINGS)[:, None] * (torch.tensor([shape[2:] for shape in self.shapes]) - 1)
        self.register_buffer("reaches", reaches.float(), persistent=False)
        self.register_buffer("extent", torch.tensor(extent).float(), persistent=False)
        self.nodes = nn.ParameterList(torch.zeros(math.prod(shape)) for shape in self.shapes)  # flat: for plain Adam

    def forward(self, problem: Problem, state: Tensor) -> Tensor:
        cell, read = state.float().to(self.extent.device), []
        for nodes, shape, reach in zip(self.nodes, self.shapes, self.reaches, strict=True):
            place = (2 * cell / reach - 1).flip(1)  # from -1 to 1, the column first
            read.append(functional.grid_sample(nodes.view(shape), place[None, None], align_corners=True)[0, :, 0])
        return torch.cat([4 * cell / self.extent - 2, GAIN * torch.cat(read).T], dim=1)


def _blocked(problem: Problem) -> float:
    """The share of random moves that stay in place."""
    generator = torch.Generator().manual_seed(0)
    cell = problem.training_start(4096, generator)
    landed = problem.step(cell, torch.arange(len(cell)) % problem.n_actions, generator)[0]
    return float((landed == cell).all(1).float().mean())
