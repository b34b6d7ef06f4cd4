"""`algorithm=`: where each baseline applies, what "auto" stands for under it, and its row of parts.

The recipe still decides the network and the budget.
"""

from typing import Any

import torch

from zdeep.baselines.dqn import dqn
from zdeep.baselines.soft_q import soft_q
from zdeep.baselines.tabular_z import tabular_z
from zdeep.baselines.trajectory_balance import trajectory_balance
from zdeep.config.environments import wrapped
from zdeep.config.presets import baselines
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.learn import ranks
from zdeep.learn.explore import Exploration
from zdeep.learn.parts import Recipe
from zdeep.nets.heads import BACKUP_POWERS, Head
from zdeep.nets.lookup import MOST_ENTRIES
from zdeep.protocol.problem import Problem

ROUND = ("learn.envs", "learn.unroll")


def baseline_settings(config: TrainConfig, problem: Problem) -> dict[str, Any]:
    """The values of "auto" that differ from the recipe's. Gymnasium's steps are dear, so there a round keeps its size.

    Raises:
        InputError: If the baseline does not apply.
    """
    if config.algorithm == "zdeep":
        return {}
    power = 0.0 if problem.deterministic else BACKUP_POWERS[config.backup]
    if reason := _objection(config, wrapped(problem, config), power):
        raise InputError(f"algorithm={config.algorithm} {reason}")
    values = baselines()[config.algorithm] | {"learn.power": power}
    return {key: value for key, value in values.items() if not (problem.truncates and key in ROUND)}


def baseline_recipe(config: TrainConfig, head: Head) -> Recipe:
    """`config` is resolved."""
    problem, explore = head.problem, config.explore
    if config.algorithm == "trajectory_balance":
        return trajectory_balance(explore, config.optim)
    limit = min(explore.restart, problem.max_steps) if problem.starts_anywhere else problem.max_steps
    exploration = Exploration(explore, limit, not problem.starts_anywhere, stagger=1 if problem.copies else limit)
    if config.algorithm == "tabular_z":
        return tabular_z(exploration)
    return (dqn if config.algorithm == "dqn" else soft_q)(exploration, config.optim)


def _objection(config: TrainConfig, problem: Problem, power: float) -> str | None:
    given_power: float | str = config.learn.power
    if config.head == "belief" or problem.hides_state:
        return "needs to see the state, and cannot learn from beliefs"
    if config.head != "state_action":
        return "learns a value for each action from samples; add head=state_action"
    if config.beta_range:
        return "learns at one beta; leave out beta_range"
    if problem.factors:
        return "needs few enough actions to give each its own output"
    if config.learn.loss != "log" or given_power not in ("auto", power):
        return "has its own learning rule; leave out learn.loss and learn.power"
    if config.algorithm == "tabular_z":
        return _objection_to_table(config, problem)
    if config.algorithm == "trajectory_balance":
        return _objection_to_balance(config, problem)
    if power:
        return "takes the mean over random steps, which is backup=variational; algorithm=tabular_z can learn the other"
    if config.algorithm == "dqn" and (config.prior is not None or _has_own_prior(problem)):
        return "maximises the return, in which a prior plays no part; use algorithm=soft_q"
    return None


def _has_own_prior(problem: Problem) -> bool:
    return problem.defines("log_prior") and problem.log_prior(problem.start(1, torch.Generator())) is not None


def _objection_to_balance(config: TrainConfig, problem: Problem) -> str | None:
    if not (problem.deterministic and problem.has_model):
        return "needs a zdeep.Env or a table with no chance in its steps, since it weighs whole episodes; use soft_q"
    if config.gamma < 1:
        return f"needs gamma=1, not {config.gamma:g}: under a discount Z is no sum over episodes; use soft_q"
    if not problem.acyclic:
        return "needs episodes that cannot loop; set a horizon, or acyclic=True if your environment has no loops"
    return None


def _objection_to_table(config: TrainConfig, problem: Problem) -> str | None:
    if not problem.discrete:
        return "needs discrete observations"
    if (problem.n_states or 0) * problem.n_actions > MOST_ENTRIES:
        return f"holds {MOST_ENTRIES // problem.n_actions:,} states of this problem, which has more; use soft_q"
    if ranks.count() > 1:
        return "runs in one process; start it without torchrun"
    return None
