"""Which recipe and which power a run gets. `zdeep.config.recipes` has the parts of each recipe."""

from zdeep.config.environments import wrapped
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.core.limits import MOST_TRIED
from zdeep.nets.heads import BACKUP_POWERS
from zdeep.pomdp.hidden import list_hidden
from zdeep.protocol.listing import TooManyStatesError
from zdeep.protocol.problem import Adapter, Problem
from zdeep.protocol.walks import states_within_reach

WALKS_POWER = 0.125  # a mean of logs is too low, and by more with each step from the goal
COUNTLESS = 10**7  # states
LARGE_MAP = 7000  # cells; more than any maze of 81 x 81 has
FEWEST_DRAWN = 10**7  # steps of a simulator; under a smaller budget several draws of each action leave too few rounds


def choose_recipe(config: TrainConfig, problem: Problem) -> str:
    """From what can be seen of the problem, which is the one that was given."""
    plain = problem.deterministic and config.beta_range is None and config.learn.loss != "z"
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
    may_list = may_list and config.learn.loss != "z" and problem.discrete
    if config.recipe == "vectors" and not may_list:
        raise InputError(
            "recipe=vectors needs discrete states, belief.family=mixture, one beta, and no encoder or learn.loss"
        )
    if config.recipe == "chance" and not _may_draw(config, problem):
        raise InputError(
            "recipe=chance needs a zdeep.Env or a table, one beta, no beliefs, and the learn.power of its backup"
        )
    if config.recipe != "auto":
        return config.recipe
    if may_list and problem.hides_state and _can_list(wrapped(problem, config)):
        return "vectors"
    if may_walk:
        return "walks"
    if takes_chance(config, problem):
        return "chance"
    if played:
        return "control"
    if may_map and problem.starts_anywhere and not problem.acyclic and (problem.n_states or 0) > LARGE_MAP:
        return "map"
    is_maze = not problem.acyclic and (problem.plane is not None or problem.starts_anywhere)
    return "general" if may_general and problem.tabular() is None and not is_maze else "standard"


def takes_chance(config: TrainConfig, problem: Problem) -> bool:
    """Whether the run gets the chance recipe. Tables, maps and built-in problems that start anywhere do not."""
    if config.recipe != "auto":
        return config.recipe == "chance"
    unmapped = problem.tabular() is None and problem.plane is None and not problem.starts_anywhere
    wanted = (config.gamma < 1 or not problem.deterministic) and (unmapped or isinstance(problem, Adapter))
    return wanted and _may_draw(config, problem) and (config.env_steps or FEWEST_DRAWN) >= FEWEST_DRAWN


def _may_draw(config: TrainConfig, problem: Problem) -> bool:
    power: float | str = config.learn.power
    plain = config.beta_range is None and config.head != "belief" and config.learn.loss != "z"
    return plain and not problem.truncates and power in ("auto", _chance_power(config, problem))


def _chance_power(config: TrainConfig, problem: Problem) -> float:
    return 0.0 if problem.deterministic else BACKUP_POWERS[config.backup]


def _can_list(problem: Problem) -> bool:
    try:
        return bool(list_hidden(problem))
    except TooManyStatesError:
        return False


def is_countless(problem: Problem) -> bool:
    """Whether it has so many states and actions that more walks teach more than fuller backups do."""
    return problem.n_actions > MOST_TRIED and states_within_reach(problem) > COUNTLESS


def choose_power(config: TrainConfig, problem: Problem, recipe: str) -> float | str:
    """`learn.power`. It stays "auto" under the general recipe, for `beam_budget` to settle.

    Raises:
        InputError: If the power that was given would change which Z is learned, or if it or the loss would do nothing.
    """
    learn = config.learn
    given: float | str = learn.power
    if recipe == "vectors" and (learn.own_loss or given not in ("auto", 0)):
        key = "learn.loss" if learn.own_loss else "learn.power"
        raise InputError(f"{key} needs a regression, and recipe=vectors has none; add recipe=standard")
    if recipe in ("walks", "delta") and learn.loss != "log":
        if given not in ("auto", 0):
            raise InputError(f"recipe={recipe} uses learn.power only in its loss, which learn.loss replaces; give one")
        return 0.0
    if recipe == "chance":
        return _chance_power(config, problem)
    if config.head == "state_action" and not problem.deterministic:
        needed = BACKUP_POWERS[config.backup]
        if given not in ("auto", needed):
            raise InputError(
                f"learn.power={given:g} would change which Z is learned: where steps are random and sampled, "
                f"backup={config.backup} needs a power of {needed:g}. Power 0 is backup=variational, and power 1 is "
                "backup=averaged. With a model, head=state takes any power"
            )
        return needed
    if given != "auto" or recipe == "general":
        return given
    return WALKS_POWER if recipe == "walks" and not is_countless(wrapped(problem, config)) else 0.0
