"""An environment that knows its exact log Z at beta 1, and what follows from that."""

import math

import torch
from torch import Generator, Tensor

import zdeep

CHUNK = 512  # states whose exact answers are computed at once
MOST_STATES = 4000


class Solved(zdeep.Env):
    """zdeep sees the required methods only. The exact answers share no code with it, and are computed when asked."""

    @property
    def mu(self) -> float:
        """What mu=auto comes to, given that no problem with cycles has a positive step reward."""
        return 0.0 if self.acyclic else -math.log(self.n_actions) - 0.1

    def solve(self, state: Tensor) -> Tensor:
        """`exact_log_z` of a batch of at most CHUNK states."""
        raise NotImplementedError

    def exact_log_z(self, state: Tensor) -> Tensor:
        """Float64 [B] at any reachable states [B, D]; -inf where no episode can be finished."""
        return torch.cat([self.solve(part) for part in state.split(CHUNK)])

    def exact_action_values(self, state: Tensor) -> Tensor:
        """[B, A]: r + mu + log Z(s') for each legal action, and -inf for the rest."""
        row, action = (self.legal(state) & ~self.terminal(state)[:, None]).nonzero(as_tuple=True)
        after, reward = self.step(state[row], action, torch.default_generator)
        values = impossible(len(state), self.n_actions)
        values[row, action] = reward.double() + self.mu + self.exact_log_z(after)
        return values

    def exact_policy(self, state: Tensor) -> Tensor:
        """[B, A] probabilities, at states that are neither terminal nor doomed."""
        return self.exact_action_values(state).softmax(1)


def visited_states(env: Solved, episodes: int, seed: int) -> Tensor:
    """The states [N, D] in which the exact policy acts, thinned uniformly to at most MOST_STATES."""
    generator = torch.Generator().manual_seed(seed)
    state, visited = env.start(episodes, generator), []
    while len(state):
        visited.append(state)
        action = torch.multinomial(env.exact_policy(state), 1, generator=generator)[:, 0]
        state = env.step(state, action, generator)[0]
        state = state[~env.terminal(state)]
    states = torch.cat(visited)
    return states[torch.randperm(len(states), generator=generator)[:MOST_STATES]]


def impossible(*shape: int) -> Tensor:
    """The logarithm of an array of zeros."""
    return torch.full(shape, -math.inf, dtype=torch.float64)


def first_passage(log_weight: Tensor, successor: Tensor, goal: Tensor) -> Tensor:
    """The log of the total weight of the walks from each node of a graph to a goal, by iteration in log space.

    Args:
        log_weight: [S, A] of each edge, with the weights out of a node summing to less than 1.
        successor: [S, A] the node that each edge leads to.
        goal: [..., S] true where walks end, for any batch of tasks.
    """
    log_z = impossible(*goal.shape).masked_fill(goal, 0.0)
    while True:
        updated = (log_weight + log_z[..., successor]).logsumexp(-1).masked_fill(goal, 0.0)
        if torch.allclose(updated, log_z, rtol=1e-14, atol=1e-9):
            return updated
        log_z = updated


class Strings(Solved):
    """Write a string from left to right. A state holds 0 where nothing is written yet, else the letter plus 1."""

    acyclic = True
    length: int

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.length, dtype=torch.long)

    def written(self, state: Tensor) -> Tensor:
        """[B], how many letters there are so far."""
        return state.count_nonzero(1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        place = self.written(state)[:, None] % self.length
        return state.scatter(1, place, action[:, None] + 1), torch.zeros(len(state))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] > 0
