"""The one place where the algorithm is chosen. docs/architecture.md has the same table in words."""

from dataclasses import replace
from functools import partial

from zdeep.config.schema import TrainConfig
from zdeep.learn.algorithm import Algorithm, Rule
from zdeep.learn.losses import arithmetic_loss, geometric_loss, z_loss
from zdeep.learn.means import ARITHMETIC, GEOMETRIC
from zdeep.learn.residuals import expected_residual, sampled_residual
from zdeep.learn.schedules import SETTLE_FROM, full_step, harmonic_step
from zdeep.learn.sweeps import Sweeps, swept_actions, swept_states
from zdeep.learn.traces import action_trace, next_action_trace, tilted_trace
from zdeep.protocol.problem import Problem

RULES = {
    ("state_action", "variational"): Rule(
        sampled_residual, next_action_trace, swept_actions, GEOMETRIC, geometric_loss
    ),
    ("state_action", "averaged"): Rule(sampled_residual, next_action_trace, swept_actions, ARITHMETIC, arithmetic_loss),
    ("state", "variational"): Rule(expected_residual, action_trace, swept_states, GEOMETRIC, geometric_loss),
    ("state", "averaged"): Rule(expected_residual, tilted_trace, swept_states, GEOMETRIC, geometric_loss),
    ("belief", "variational"): Rule(expected_residual, action_trace, swept_states, GEOMETRIC, geometric_loss),
}
LANDING_MEANS = {"variational": GEOMETRIC, "averaged": ARITHMETIC}


def choose_algorithm(config: TrainConfig, problem: Problem) -> Algorithm:
    """`problem` is the head's own: with the horizon, the prior and the beliefs."""
    learn, explore, random = config.learn, config.explore, not problem.deterministic
    backup = config.backup if random else "variational"  # the two agree where nothing is random
    rule = RULES[config.head, backup]
    noisy = random and config.head == "state_action"
    states_repeat = problem.discrete and config.beta_range is None
    sweeps = Sweeps(learn.sweeps, learn.trace, LANDING_MEANS[backup], until=SETTLE_FROM if random else 1.0)
    may_loop_for_ever = problem.may_trap and not problem.acyclic and config.gamma == 1
    return Algorithm(
        rule=replace(rule, loss=z_loss) if learn.loss == "z" else rule,
        decay=learn.trace,
        sweeps=sweeps if learn.sweeps and states_repeat else None,
        step_size=partial(harmonic_step, final=learn.final_alpha) if noisy and problem.discrete else full_step,
        merge_states=states_repeat,
        count_visits=noisy,
        pin_traps=may_loop_for_ever and problem.discrete and not random,
        episode_limit=min(explore.restart, problem.max_steps) if problem.starts_anywhere else problem.max_steps,
        whole_episodes=not problem.starts_anywhere,
        scouts=explore.scouts if problem.discrete and not problem.starts_anywhere else 0.0,
    )
