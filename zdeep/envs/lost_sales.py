"""Stock control with lost sales and a lead time (Zipkin, 2008)."""

from typing import Annotated, Any

import torch
from gymnasium import spaces
from pydantic import Field
from torch import Generator, Tensor

from zdeep.core.schema import checked
from zdeep.protocol.problem import Problem


class LostSales(Problem):
    """A simulator that never ends. The action is an order, of up to twice the mean demand, which is Poisson.

    The observation is the stock, and then the orders on their way, oldest first. A step costs 1 for each unit left
    over and `penalty` for each sale that is lost. The shelf holds eight times the mean demand.

    Args:
        lead: The steps that an order takes to arrive, from 1 to 100.
        demand: The mean demand of a step, from 1 to 100.
        penalty: The cost of a lost sale.
    """

    deterministic = False

    @checked
    def __init__(
        self,
        lead: Annotated[int, Field(ge=1, le=100)] = 4,
        demand: Annotated[int, Field(ge=1, le=100)] = 5,
        penalty: Annotated[float, Field(ge=0, le=1e6)] = 4.0,
    ) -> None:
        self.lead, self.demand, self.penalty = lead, demand, penalty
        self.shelf, self.n_actions = 8 * demand, 2 * demand + 1
        self.observation_space = spaces.MultiDiscrete([self.shelf + 1] + [self.n_actions] * (lead - 1))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.zeros(n, self.lead, dtype=torch.long)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        rate = torch.full(action.shape, float(self.demand), device=generator.device)
        left = state[:, 0] - torch.poisson(rate, generator).to(state)
        kept, lost = left.clamp(min=0), (-left).clamp(min=0)
        moved = torch.cat([state[:, 1:], action[:, None]], 1)
        moved[:, 0] = (moved[:, 0] + kept).clamp(max=self.shelf)
        return moved, -(kept + self.penalty * lost)

    def terminal(self, state: Tensor) -> Tensor:
        return torch.zeros(state.shape[0], dtype=torch.bool)

    def arguments(self) -> dict[str, Any]:
        return {"lead": self.lead, "demand": self.demand, "penalty": self.penalty}
