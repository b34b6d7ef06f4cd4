"""The chance recipe's automatic numbers. They follow from what a round costs, as random play shows the problem."""

from typing import Any

import torch

from zdeep.config.environments import wrapped
from zdeep.config.schema import TrainConfig
from zdeep.config.short_runs import FEWEST_ROUNDS, updates_within
from zdeep.core.limits import MOST_TRIED
from zdeep.learn.draw_backup import A_STATE
from zdeep.learn.draws import AN_EVALUATION, drawing_cost, lists_outcomes
from zdeep.nets.chance import chance_layout
from zdeep.nets.coding import Coder
from zdeep.protocol.problem import Problem

CHAINS, UNROLL, UPDATES = 128, 16, 12
# Microseconds on one ordinary core, with the default network. They are fixed, so that a run does not depend on a clock.
BUDGET = 40e6
A_CHAIN_STEP, A_GRADIENT_STEP, AN_INPUT_TRAINED = 700.0, 3000.0, 6.0


def chance_budget(config: TrainConfig, given: Problem) -> dict[str, Any]:
    problem = wrapped(given, config)
    layout, some = chance_layout(problem, config.gamma), problem.start(1, torch.Generator().manual_seed(0))
    inputs = Coder(layout, waved=False)(problem, some).shape[1] + 2 * problem.n_actions
    backup = A_STATE
    if lists_outcomes(problem):  # then there are no draws to take fewer of
        prob = problem.outcomes(some).prob[0]
        evaluated = min(problem.n_actions, MOST_TRIED) * prob.shape[1] * (0.25 if problem.discrete else 1.0)
        backup = max(backup, drawing_cost(some) * prob.numel() + AN_EVALUATION * evaluated)
    cost = UNROLL * (A_CHAIN_STEP + CHAINS * backup) + UPDATES * (A_GRADIENT_STEP + inputs * AN_INPUT_TRAINED)
    return {
        "steps": UPDATES * max(5 * FEWEST_ROUNDS, round(BUDGET / cost)),
        "learn.envs": CHAINS,
        "learn.unroll": UNROLL,
        "learn.updates": updates_within(config, UPDATES),
    }
