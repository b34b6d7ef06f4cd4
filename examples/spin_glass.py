"""A spin glass on any graph, with an encoder of its own. Run: python examples/spin_glass.py [edges.txt] [beta]

Each line of the file is `i j J`, with spins numbered from 0. Without a file it makes a random graph of 48 spins.
"""

import sys

import numpy as np
import torch
from gymnasium import spaces
from torch import Generator, Tensor, nn

import zdeep


class SpinGlass(zdeep.Env):
    """Sets the spins in order: 0 is unset, 1 down and 2 up. Each pays J s s' for its bonds to those already set."""

    n_actions, acyclic = 2, True

    def __init__(self, couplings: Tensor) -> None:
        self.couplings = couplings
        self.observation_space = spaces.MultiDiscrete([3] * len(couplings))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, len(self.couplings), dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        site = (state > 0).sum(1).clamp(max=len(self.couplings) - 1)
        field = (spins(state) * self.couplings[site]).sum(1)
        return state.scatter(1, site[:, None], action[:, None] + 1), field * (2 * action - 1)

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0


class Fields(nn.Module):
    """The set spins matter only through their fields on the unset ones, so those are what the network sees."""

    def __init__(self, couplings: Tensor, width: int = 64) -> None:
        super().__init__()
        self.register_buffer("couplings", couplings)
        self.mix = nn.Linear(len(couplings), width)

    def forward(self, state: Tensor) -> Tensor:
        fields = spins(state) @ self.couplings * (state == 0)
        site = (state > 0).sum(1, keepdim=True).clamp(max=len(self.couplings) - 1)
        alone = torch.logaddexp(fields, -fields).sum(1, keepdim=True) - (state.shape[1] * np.log(2))
        return torch.cat([self.mix(fields), fields.gather(1, site), alone / 4], dim=1)


def spins(state: Tensor) -> Tensor:
    return (state == 2).float() - (state == 1).float()


def couplings_of(edges: np.ndarray) -> Tensor:
    """The symmetric matrix of rows (i, j, J)."""
    i, j = edges[:, :2].astype(int).T
    matrix = np.zeros((max(i.max(), j.max()) + 1,) * 2, dtype=np.float32)
    np.add.at(matrix, (i, j), edges[:, 2])
    return torch.from_numpy(matrix + matrix.T)


def random_edges(n: int = 48) -> np.ndarray:
    rng = np.random.default_rng(0)
    pairs = np.array([rng.choice(n, 2, replace=False) for _ in range(2 * n)])
    return np.column_stack([pairs, rng.choice([-1, 1], len(pairs))])


if __name__ == "__main__":
    couplings = couplings_of(np.loadtxt(sys.argv[1], ndmin=2) if sys.argv[1:] else random_edges())
    beta = float(sys.argv[2]) if sys.argv[2:] else 0.7
    agent = zdeep.fit(SpinGlass(couplings), encoder=Fields(couplings), beta=beta, steps=1200)
    lowest = max(agent.sample(1000), key=lambda path: path.total_reward)
    print(
        f"the lowest energy of 1,000 samples is {-lowest.total_reward:g}, at {''.join('-+'[a] for a in lowest.actions)}"
    )
