"""What the general recipe's rounds have cost, beside what was planned from random play."""

from dataclasses import dataclass

import torch

from zdeep.learn import ranks
from zdeep.learn.settings import LearnSettings

A_DEPTH, A_WALK_STEP, A_STATE_TRAINED = 300, 100, 5  # each costs as much as so many steps that are tried
SLACK = 1.1  # times the planned cost that rounds may have before there are fewer of them
LOOPING_RESERVE = 2  # times the planned rounds are allowed. With loops, the policy's episodes are often far shorter


@dataclass
class RoundCost:
    settings: LearnSettings
    tried: float  # actions in a state of random play
    reserve: int  # times the planned rounds that `steps` allows

    def of_round(self, depths: int, tried: int, walked: float) -> float:
        """In planned rounds, and alike on every rank. `walked` is the length of any walks out of the goal."""
        states = self.settings.envs * self.settings.unroll
        trained = A_STATE_TRAINED * states  # the gradient steps are the same however large the beams are
        planned = A_DEPTH * self.settings.unroll + states * self.tried + trained
        spent = A_DEPTH * depths + tried + trained + A_WALK_STEP * walked
        return float(ranks.average(torch.tensor(spent / planned)))

    def affordable(self, mean_cost: float) -> float:
        """The share of `steps` that fits in the budget, if rounds cost so many planned ones."""
        counted = mean_cost if mean_cost < 1 else max(1.0, mean_cost / SLACK)
        return 1 / max(1.0, self.reserve * counted)


def reserve_for(acyclic: bool) -> int:
    return 1 if acyclic else LOOPING_RESERVE
