"""CayleyPy on one of zdeep's puzzles: its walks, its residual network and its beam search.

It ships no training loop. This one regresses a walk's length, as its papers do, with a network of the size of zdeep's.
"""

import time

import numpy as np
import torch
from cayleypy import CayleyGraph, CayleyGraphDef, Predictor
from cayleypy.models import ModelConfig

from zdeep.envs import Permutation
from zdeep.nets.trunk import has_fast_bfloat16

WALKERS, LENGTH, BATCH, RATE, LONGEST_PLAN = 2000, 24, 1024, 2e-3, 60


class Peer(torch.nn.Module):
    def __init__(self, puzzle: Permutation, seconds: float) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.puzzle, self.halved = puzzle, has_fast_bfloat16(torch.device("cpu"))
        definition = CayleyGraphDef.create(list(puzzle.moves.values()), central_state=puzzle.goal)
        self.graph = CayleyGraph(definition, device="cpu", bit_encoding_width=None, batch_size=4096)
        self.net = ModelConfig("RESMLP", len(puzzle.goal), max(puzzle.goal) + 1, [256] * 4).build_model()
        optimiser, began = torch.optim.Adam(self.net.parameters()), time.perf_counter()
        while (progress := (time.perf_counter() - began) / seconds) < 1:
            optimiser.param_groups[0]["lr"] = RATE * min(1.0, 2 * (1 - progress))
            states, depths = self.graph.random_walks(width=WALKERS, length=LENGTH, mode="bfs")
            for rows in torch.randperm(len(states)).split(BATCH):
                optimiser.zero_grad()
                (self(states[rows]) - depths[rows]).square().mean().backward()
                optimiser.step()

    def forward(self, states: torch.Tensor) -> torch.Tensor:
        """The hidden layers are in bfloat16 where zdeep's are."""
        one_hot = torch.nn.functional.one_hot(states.long(), max(self.puzzle.goal) + 1).flatten(1).float()
        with torch.autocast("cpu", torch.bfloat16, enabled=self.halved):
            hidden = self.net.blocks(one_hot)
        return LENGTH / 2 + self.net.head(hidden.float())[:, 0]

    @torch.no_grad()
    def solve(self, start: np.ndarray, width: int) -> tuple[float, float]:
        """The length of the plan, or inf, and the seconds taken."""
        began, guide = time.perf_counter(), Predictor(self.graph, self)
        found = self.graph.beam_search(
            start_state=start.tolist(), predictor=guide, beam_width=width, max_steps=LONGEST_PLAN, return_path=True
        )
        seconds = time.perf_counter() - began
        if not found.path_found:
            return np.inf, seconds
        for action in found.path:
            start = start[self.puzzle.moves[self.puzzle.action_name(action)]]
        assert start.tolist() == self.puzzle.goal
        return len(found.path), seconds
