"""The general recipe's network, in units that can follow a run. Shapes: B states, A actions."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from zdeep.nets.find_layout import lay_out
from zdeep.nets.general import GeneralHead
from zdeep.nets.layout import MAX_COLUMNS, Layout
from zdeep.protocol.problem import Problem
from zdeep.protocol.survivors import probe_survivors

QUICK_GATES = 16


def chance_layout(problem: Problem, gamma: float) -> Layout:
    """A lone discrete entry may number the cells of a grid, or anything else, so it is always shown as a category."""
    layout = lay_out(problem, probe_survivors(problem, gamma))
    alone = sum(leaf.width for leaf in problem.leaves) == 1 and 1 < layout.sizes[0] <= MAX_COLUMNS
    return replace(layout, one_hot=layout.one_hot | (alone & (torch.arange(len(layout.sizes)) == 0)), knots=0)


class ChanceHead(GeneralHead):
    """Over a long future states differ far more than a state's actions do, so the policy has a unit of its own."""

    architecture = "chance"
    policy_unit: Tensor  # nats, of the trunk's logits
    action_gap: Tensor  # nats between a state's two best actions, where that is a close call

    def __init__(self, *arguments: Any, **keys: Any) -> None:
        super().__init__(*arguments, **keys)
        self.dead_end.fill_(-30.0)
        # The more gates, the fewer draws each is fitted to, so it must move more slowly to average their noise.
        gates = self.trunk.gates
        assert gates is not None
        gates.unit *= min(1.0, QUICK_GATES / gates.n_gates)
        self.register_buffer("policy_unit", torch.ones(()))
        self.register_buffer("action_gap", torch.ones(()))

    def log_z_at(self, state: Tensor) -> Tensor:
        """[B], at the head's one beta."""
        return self.log_z(state, torch.full((len(state),), self.ensemble.beta))

    @torch.no_grad()
    def change_units(self, centre: float, unit: float, policy_unit: float) -> None:
        """`centre` nats move from the trunk to the level. Every output stays as it is."""
        last = self.trunk.last
        last.bias[0] -= centre / float(self.unit)
        self.level += centre
        factor = torch.full_like(last.bias, float(self.policy_unit) / policy_unit)
        factor[0] = float(self.unit) / unit
        last.weight.mul_(factor[:, None])
        last.bias.mul_(factor)
        self.unit.fill_(unit)
        self.policy_unit.fill_(policy_unit)

    def _network(self, state: Tensor, beta: Tensor, legal: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        out = self._outputs(state, beta, legal, count)
        return self.unit * out[:, 0], self.policy_unit * self.in_action_order(out[:, 1:], state)
