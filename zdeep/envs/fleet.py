"""Keeping a fleet of machines in repair: a problem with chance whose log Z is known at any size."""

import math
from typing import Annotated, Any

import torch
from gymnasium import spaces
from pydantic import Field
from torch import Generator, Tensor

from zdeep import functional as zf
from zdeep.core.ensemble import Ensemble
from zdeep.core.schema import checked
from zdeep.protocol.env import Outcomes
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

PARTS, BREAKS = 3, 0.25  # of a machine, and the chance that a working one breaks in a job
MENDED, COSTS = (0, 1, PARTS), (0.0, 1.0, 2.0)  # by action


class Fleet(Problem):
    """Machines of three parts take jobs in turn. Before its job a machine has no part mended, one for 1, or all for 2.

    Each working part then breaks with probability 1/4, and the job pays 1 for each that still works. The observation is
    the broken parts of each machine, the next in turn first, and then how many jobs are done.

    Args:
        machines: How many there are, from 1 to 256.
        jobs: The jobs that each does, from 1 to 100.
    """

    n_actions = len(COSTS)
    deterministic = False
    acyclic = True

    @checked
    def __init__(
        self, machines: Annotated[int, Field(ge=1, le=256)] = 8, jobs: Annotated[int, Field(ge=1, le=100)] = 4
    ) -> None:
        self.machines, self.jobs, self.max_steps = machines, jobs, machines * jobs
        self.observation_space = spaces.MultiDiscrete([PARTS + 1] * machines + [self.max_steps + 1])
        self.n_states = sum((PARTS + 1) ** min(done, machines) for done in range(self.max_steps + 1))
        counts = range(PARTS + 1)
        chances = [[[_chance(max(0, old - mended), new) for new in counts] for mended in MENDED] for old in counts]
        self._prob = torch.tensor(chances)  # by the broken parts before, the action, and the broken parts after
        self._reward = PARTS - torch.arange(PARTS + 1) - torch.tensor(COSTS)[:, None]  # by the last two

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.machines + 1, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        broken = draw(self._prob[state[:, 0], action], generator)
        return self._after(state, broken), self._reward[action, broken]

    def outcomes(self, state: Tensor) -> Outcomes:
        prob = self._prob[state[:, 0]]
        landed = self._after(state[:, None, None].expand(*prob.shape, -1), torch.arange(PARTS + 1).expand_as(prob))
        return Outcomes(landed, prob, self._reward.expand_as(prob))

    def terminal(self, state: Tensor) -> Tensor:
        return state[:, -1] == self.max_steps

    def closed_form(self, ensemble: Ensemble) -> float:
        """No machine affects another, so Z is the product of theirs, under either backup."""
        log_z, power = torch.zeros(PARTS + 1, dtype=torch.float64), float(ensemble.backup == "averaged")
        prob, reward = self._prob.double(), self._reward.double().expand_as(self._prob)
        for _ in range(self.jobs):
            log_z = zf.backup(log_z, reward, prob, beta=ensemble.beta, mu=ensemble.mu, power=power).logsumexp(1)
        return self.machines * float(log_z[0])

    def arguments(self) -> dict[str, Any]:
        return {"machines": self.machines, "jobs": self.jobs}

    def _after(self, state: Tensor, broken: Tensor) -> Tensor:
        done = (state[..., -1:] + 1).clamp(max=self.max_steps)
        return torch.cat([state[..., 1:-1], broken[..., None], done], dim=-1)


def _chance(before: int, after: int) -> float:
    """That a job takes the broken parts from one count to the other."""
    if after < before:
        return 0.0
    return math.comb(PARTS - before, after - before) * BREAKS ** (after - before) * (1 - BREAKS) ** (PARTS - after)
