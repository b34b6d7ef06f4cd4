"""The one place where the algorithm is chosen. docs/architecture.md has the same table in words."""

from dataclasses import replace
from functools import partial

from zdeep.config.environments import wrapped
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.learn.algorithm import Algorithm, Rule
from zdeep.learn.losses import arithmetic_loss, geometric_loss, huber_loss, z_loss
from zdeep.learn.means import ARITHMETIC, GEOMETRIC
from zdeep.learn.residuals import expected_residual, sampled_residual
from zdeep.learn.schedules import SETTLE_FROM, full_step, harmonic_step, held_then_linear
from zdeep.learn.sweeps import Sweeps, swept_actions, swept_states
from zdeep.learn.traces import action_trace, lenient_trace, next_action_trace, tilted_trace
from zdeep.nets.general import GeneralHead
from zdeep.nets.heads import Head
from zdeep.protocol.listing import TooManyStatesError
from zdeep.protocol.pomdp import list_hidden
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import Problem
from zdeep.protocol.walks import states_within_reach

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
ROAMERS = 0.25
LEAST_LEAD, LEAST_LEAD_ON_GRIDS = 2.0, 8.0  # nearly greedy episodes meet the loops that a partial view can cause
GRID_SWEEPS_UNTIL = 0.5  # they leave log Z too high if steps are random, and the trace then brings it down
LONGEST_ROTATED = 256  # for the control recipe, whose inputs can be wide
TABLE_FROM = 0.7  # of a run whose head has a table, which is filled once the network stands still
WALKS_TILT = 0.125  # a mean of logs is too low, and by more with each step from the goal
DISCOUNT_LENGTHS = 3  # times 1 / (1 - gamma), after which a training episode of the vectors recipe is cut off
COUNTLESS = 10**7  # states
LARGE_MAP = 7000  # cells; more than any maze of 81 x 81 has


def choose_recipe(config: TrainConfig, problem: Problem) -> str:
    """From what can be seen of the problem, which is the one that was given."""
    plain = problem.deterministic and config.beta_range is None and config.learn.loss == "log"
    is_map = problem.plane is not None and [leaf.width for leaf in problem.leaves] == [2] and not config.horizon
    may_map = plain and is_map and config.head == "state_action"
    may_general = plain and config.gamma == 1 and config.head != "belief" and problem.has_model
    if config.recipe == "map" and not may_map:
        raise InputError("recipe=map needs the cells of a map, no slip, horizon or beta_range, and head=state_action")
    if config.recipe == "general" and not may_general:
        raise InputError("recipe=general needs a deterministic zdeep.Env, gamma=1, one beta, and no beliefs")
    played = not problem.has_model and problem.truncates and config.head == "state_action"
    if config.recipe == "control" and not played:
        raise InputError("recipe=control needs a Gymnasium environment, and head=state_action")
    may_walk = may_general and problem.walks_back and not config.horizon
    if config.recipe == "walks" and not may_walk:
        raise InputError(
            "recipe=walks needs a deterministic zdeep.Env with walk_start and step_back, gamma=1, one beta, "
            "and no horizon or beliefs"
        )
    if config.recipe == "delta" and (config.head != "belief" or config.belief.family != "product" or config.beta_range):
        raise InputError("recipe=delta needs head=belief, belief.family=product and one beta")
    may_list = config.belief.family == "mixture" and not (config.beta_range or config.net.encoder)
    may_list = may_list and config.learn.loss == "log" and problem.discrete
    if config.recipe == "vectors" and not may_list:
        raise InputError(
            "recipe=vectors needs discrete states, belief.family=mixture, one beta, and no encoder or learn.loss"
        )
    if config.recipe != "auto":
        return config.recipe
    if may_list and problem.hides_state and _can_list(wrapped(problem, config)):
        return "vectors"
    if may_walk:
        return "walks"
    if played:
        return "control"
    if may_map and problem.starts_anywhere and not problem.acyclic and (problem.n_states or 0) > LARGE_MAP:
        return "map"
    unmapped = problem.tabular() is None and problem.plane is None and not problem.starts_anywhere
    return "general" if may_general and unmapped and probe(wrapped(problem, config)).ordered else "standard"


def _can_list(problem: Problem) -> bool:
    try:
        return bool(list_hidden(problem))
    except TooManyStatesError:
        return False


def choose_algorithm(config: TrainConfig, head: Head) -> Algorithm:
    standard = _standard(config, head.problem)
    if config.recipe == "vectors":
        limit = round(DISCOUNT_LENGTHS / (1 - config.gamma)) if config.gamma < 1 else head.problem.max_steps
        return replace(standard, episode_limit=limit, stagger=limit, whole_episodes=False)
    if config.recipe == "control":
        return _control(config, head.problem, standard)
    if config.recipe == "walks":
        return _walks(config, head.problem, standard)
    if not isinstance(head, GeneralHead):
        return standard
    limit = head.problem.max_steps * (10 if head.problem.acyclic else 1)  # every episode ends, so none need be cut off
    return replace(
        standard,
        rate=partial(held_then_linear, until=TABLE_FROM if len(head.table) else 1.0),
        episode_limit=limit,
        stagger=min(limit, head.layout.length),
        scouts=0.0,
        roamers=ROAMERS,
    )


def _walks(config: TrainConfig, problem: Problem, standard: Algorithm) -> Algorithm:
    """Where states are countless and actions many, more walks teach more than fuller backups do."""
    countless = problem.n_actions > standard.tried and states_within_reach(problem) > COUNTLESS
    rule = replace(standard.rule, loss=partial(huber_loss, tilt=0.0 if countless else WALKS_TILT))
    walks = replace(standard, rule=rule, rate=held_then_linear, scouts=0.0, longest_rotated=config.net.width)
    return replace(walks, tried=1, wandering=1 / 16) if countless else replace(walks, wandering=0.25)


def _control(config: TrainConfig, problem: Problem, standard: Algorithm) -> Algorithm:
    """Nothing here depends on the size of the rewards, which may be worth a hundredth of a nat or thousands."""
    control = replace(standard, hold_when_stuck=True, longest_rotated=LONGEST_ROTATED)
    if problem.discrete and not problem.factors:
        return control
    lenient = replace(control.rule, trace=lenient_trace) if config.backup == "variational" else control.rule
    control = replace(control, rule=lenient, least_lead=LEAST_LEAD, ceiling=config.gamma < 1)
    on_grids = all(leaf.kind in ("grid", "discrete") for leaf in problem.leaves)
    if not on_grids or problem.factors or config.beta_range:
        return control
    sweeps = Sweeps(config.learn.sweeps, 1.0, LANDING_MEANS[config.backup], until=GRID_SWEEPS_UNTIL)
    return replace(
        control,
        sweeps=sweeps if sweeps.passes else None,
        merge_states=True,
        scouts=config.explore.scouts,
        relative_errors=True,
        least_lead=LEAST_LEAD_ON_GRIDS,
    )


def _standard(config: TrainConfig, problem: Problem) -> Algorithm:
    """`problem` is the head's own: with the horizon, the prior and the beliefs."""
    learn, explore, random = config.learn, config.explore, not problem.deterministic
    backup = config.backup if random else "variational"  # the two agree where nothing is random
    rule = RULES[config.head, backup]
    noisy = random and config.head == "state_action"
    discrete = problem.discrete and not problem.factors  # so that a state and its action are met again
    states_repeat = discrete and config.beta_range is None
    sweeps = Sweeps(learn.sweeps, learn.trace, LANDING_MEANS[backup], until=SETTLE_FROM if random else 1.0)
    may_loop_for_ever = problem.may_trap and not problem.acyclic and config.gamma == 1
    limit = min(explore.restart, problem.max_steps) if problem.starts_anywhere else problem.max_steps
    return Algorithm(
        rule=replace(rule, loss=z_loss) if learn.loss == "z" else rule,
        decay=learn.trace,
        sweeps=sweeps if learn.sweeps and states_repeat else None,
        step_size=partial(harmonic_step, final=learn.final_alpha) if noisy and discrete else full_step,
        merge_states=states_repeat,
        count_visits=noisy,
        pin_traps=may_loop_for_ever and problem.discrete and not random,
        episode_limit=limit,
        stagger=1 if problem.copies else limit,
        early_stop=config.early_stop,
        whole_episodes=not problem.starts_anywhere,
        scouts=explore.scouts if discrete and not problem.starts_anywhere else 0.0,
    )
