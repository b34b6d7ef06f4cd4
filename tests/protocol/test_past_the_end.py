import pytest
import torch
from gymnasium import spaces

import zdeep


class Diary(zdeep.Env):
    observation_space, n_actions, acyclic = spaces.Discrete(6), 2, True

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return state + 1, torch.ones(5)[state[:, 0]]

    def terminal(self, state):
        return state[:, 0] == 5


def test_a_step_that_fails_only_after_the_end_is_told_why_it_was_called_there():
    with pytest.raises(
        zdeep.InputError, match="step raised IndexError.* also gets illegal actions and terminal states"
    ):
        zdeep.check_env(Diary())
