"""A problem whose state is hidden: RockSample (Smith & Simmons, 2004).

A rover knows where it is, but not which rocks are good. It can check one from afar, with a sensor that is worse at a
distance. Sampling a good rock pays 10, a bad one costs 10, and leaving to the east pays 10.

    python examples/rock_sample.py        # 4 x 4 cells and 4 rocks, in seconds
    python examples/rock_sample.py large  # 7 x 7 cells and 8 rocks: 12,545 states
"""

import sys

import torch
from gymnasium import spaces
from torch import Generator, Tensor

import zdeep

SMALL = {"size": 4, "rocks": [(3, 1), (2, 1), (1, 3), (1, 0)], "half_distance": 0.7}
LARGE = {"size": 7, "rocks": [(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)], "half_distance": 20.0}
NORTH, SOUTH, WEST, EAST, SAMPLE, CHECK = range(6)  # action CHECK + i checks rock i


class RockSample(zdeep.Env):
    """The state is x, y, and for each rock whether it is good. Observation 1 says that a rock looks good."""

    def __init__(self, size: int, rocks: list[tuple[int, int]], half_distance: float) -> None:
        self.size, self.rocks, self.half_distance = size, torch.tensor(rocks), half_distance
        self.observation_space = spaces.MultiDiscrete([size + 1, size] + [2] * len(rocks))
        self.n_actions = CHECK + len(rocks)
        self.moves = torch.tensor([[0, 1], [0, -1], [-1, 0], [1, 0]] + [[0, 0]] * (1 + len(rocks)))

    def start(self, n: int, generator: Generator) -> Tensor:
        good = torch.randint(2, (n, len(self.rocks)), generator=generator)
        return torch.cat([torch.tensor([0, self.size // 2]).expand(n, 2), good], dim=1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place, good = state[:, :2] + self.moves[action], state[:, 2:]
        sampled = self.at_rock(state) & (action == SAMPLE)[:, None]
        reward = (sampled * (20.0 * good - 10)).sum(1)
        landed, left = torch.cat([place.clamp(0, self.size - 1), good * ~sampled], dim=1), place[:, 0] >= self.size
        landed[left] = 0
        landed[left, 0] = self.size
        return landed, reward + 10 * left

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, 0] == self.size

    def legal(self, state: Tensor) -> Tensor:
        x, y = state[:, 0], state[:, 1]
        legal = torch.ones(len(state), self.n_actions, dtype=torch.bool)
        legal[:, NORTH], legal[:, SOUTH], legal[:, WEST] = y < self.size - 1, y > 0, x > 0
        legal[:, SAMPLE] = self.at_rock(state).any(1)
        return legal

    def observation_probs(self, state: Tensor, action: Tensor) -> Tensor:
        rock = (action - CHECK).clamp(min=0)
        distance = (state[:, :2] - self.rocks[rock]).float().norm(dim=1)
        right = 0.5 + 0.5 * 2 ** (-distance / self.half_distance)
        is_good = state[torch.arange(len(state)), 2 + rock] == 1
        looks_good = torch.where(is_good, right, 1 - right) * (action >= CHECK)
        return torch.stack([1 - looks_good, looks_good], dim=1)

    def at_rock(self, state: Tensor) -> Tensor:
        return (state[:, None, :2] == self.rocks).all(2)


if __name__ == "__main__":
    agent = zdeep.fit(RockSample(**(LARGE if "large" in sys.argv else SMALL)), gamma=0.95)
    tracker = agent.tracker()
    tracker.update(CHECK, 1)
    chance = sum(weight for state, weight in tracker.belief.items() if state[2])
    print(f"rock 0 looks good, and is with probability {chance:.2f}; the next action is {tracker.act()}")
