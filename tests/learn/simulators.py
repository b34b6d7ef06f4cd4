"""A table behind `step` alone, whose answer the exact solver knows."""

import numpy as np
import torch
from gymnasium import spaces

import zdeep


class Hidden(zdeep.Env):
    """Random rewards and three random outcomes for each action. With `ends` the last state is terminal, and pays 2."""

    deterministic = False

    def __init__(self, actions=3, ends=False, scale=1.0, masked=False, outcomes=3, states=8):
        rng, shape = np.random.default_rng(0), (states, actions, outcomes)
        self.observation_space, self.n_actions, self.ends = spaces.Discrete(states), actions, ends
        self.deterministic, self.final = outcomes == 1, 2 * scale
        self.lands = torch.tensor(rng.integers(states, size=shape))
        self.odds = torch.tensor(rng.dirichlet(np.full(outcomes, 3.0), shape[:2]))
        self.pay = torch.tensor(-scale * rng.uniform(0, 2, shape)).float()
        self.allowed = torch.tensor(rng.random(shape[:2]) < (0.6 if masked else 1)) | (torch.arange(actions) == 1)

    def start(self, n, generator):
        return torch.randint(2, (n, 1), generator=generator)

    def step(self, state, action, generator):
        luck = torch.rand(len(state), 1, generator=generator)
        taken = state[:, 0], action, (luck > self.odds[state[:, 0], action].cumsum(1)[:, :-1]).sum(1)
        return self.lands[taken][:, None], self.pay[taken]

    def terminal(self, state):
        return (state[:, 0] == len(self.lands) - 1) & self.ends

    def final_reward(self, state):
        return torch.full((len(state),), self.final)

    def legal(self, state):
        return self.allowed[state[:, 0]]

    def table(self):
        n = len(self.lands)
        taken = self.allowed[: n - self.ends, :, None].expand(-1, -1, self.odds.shape[2]).nonzero(as_tuple=True)
        columns = [column.numpy() for column in (*taken[:2], self.lands[taken], self.odds[taken], self.pay[taken])]
        terminal = {n - 1: self.final} if self.ends else {}
        return zdeep.TabularMDP.from_transitions(*columns, terminal, start=np.repeat([0.5, 0], [2, n - 2]))


class Listed(Hidden):
    def outcomes(self, state):
        return zdeep.Outcomes(self.lands[state[:, 0], :, :, None], self.odds[state[:, 0]], self.pay[state[:, 0]])
