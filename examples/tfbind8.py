"""A GFlowNet for DNA 8-mers that bind a protein. Run: python examples/tfbind8.py SIX6_REF_R1_8mers.txt

The file is from UniPROBE (Barrera et al., 2016); docs/benchmarks.md says where to get it.
"""

import math
import sys
from pathlib import Path

import torch
from gymnasium import spaces
from torch import Generator, Tensor

import zdeep

LETTERS, LENGTH = "ACGT", 8


class TFBind8(zdeep.Env):
    """Actions 0 to 3 append a letter, and 4 to 7 prepend one. A state holds each letter plus 1, and then zeros.

    A string can be built in many ways. The backward policy shares its reward among them, so that episodes end at x in
    proportion to R(x).
    """

    n_actions, acyclic = 8, True
    observation_space = spaces.MultiDiscrete([5] * LENGTH)

    def __init__(self, path: Path) -> None:
        digits, score = str.maketrans(LETTERS, "0123"), torch.zeros(4**LENGTH)
        for line in path.read_text().splitlines()[1:]:
            forward, reverse_complement, e_score = line.translate(digits).split()[:3]
            score[[int(forward, 4), int(reverse_complement, 4)]] = float(e_score)
        scaled = (score - score.min()) / (score.max() - score.min())
        self.log_reward = (10 * scaled**3).clamp(min=0.001).log()

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, LENGTH, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        letter, length = action[:, None] % 4 + 1, (state > 0).sum(1, keepdim=True)
        appended = state.scatter(1, length.clamp(max=LENGTH - 1), letter)
        prepended = torch.cat([letter, state[:, :-1]], dim=1)
        return torch.where(action[:, None] < 4, appended, prepended), torch.zeros(action.shape)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0

    def final_reward(self, state: Tensor) -> Tensor:
        return self.log_reward[((state - 1).clamp(min=0) * 4 ** torch.arange(LENGTH - 1, -1, -1)).sum(1)]

    def log_prior(self, state: Tensor) -> Tensor:
        """log P_B of the step back: the last letter or the first is taken off, by a coin."""
        return torch.full((state.shape[0], self.n_actions), -math.log(2))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    env = TFBind8(Path(sys.argv[1]))
    agent = zdeep.fit(env, head="state", steps=800)
    print(f"the rewards sum to log Z = {env.log_reward.logsumexp(0):.4f}; some samples:")
    print(*("".join(LETTERS[letter - 1] for letter in path.observations[-1]) for path in agent.sample(5)))
