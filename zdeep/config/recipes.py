"""Each recipe as a row of parts. docs/training.md describes them.

`config` is resolved, and `head.problem` has the horizon, the prior and the beliefs.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from zdeep import functional as zf
from zdeep.config.algorithm import is_countless
from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.core.limits import MOST_TRIED
from zdeep.learn import multistep, regress
from zdeep.learn.backups import ResidualGradient, StepBackup, expected_residual, sampled_residual
from zdeep.learn.beam_source import Beams
from zdeep.learn.beam_targets import beam_targets, general_objective
from zdeep.learn.blend import BeamBackup, blended_trace
from zdeep.learn.chains import Chains
from zdeep.learn.draw_backup import DrawBackup, chain_trace
from zdeep.learn.draw_targets import ChainLevel, chain_targets, chance_objective
from zdeep.learn.explore import Exploration
from zdeep.learn.interpolate import Pooling, backed_up_targets, factored_targets
from zdeep.learn.level import StateLevel, StepLevel
from zdeep.learn.measured_level import MeasuredLevel
from zdeep.learn.multistep import Retrace, Sweeps, one_step
from zdeep.learn.parts import Level, Recipe
from zdeep.learn.regress import GradientSteps, Loss
from zdeep.learn.schedules import SETTLE_FROM, full_step, harmonic_step, held_then_linear
from zdeep.learn.sources import Listed, Replayed, SampledModel
from zdeep.learn.stand_in import StepsThenStandIn
from zdeep.learn.walks import WalkBackup, Walks, walk_objective, walk_rows
from zdeep.nets.heads import BACKUP_POWERS, Head
from zdeep.pomdp.point_based import PlayedBeliefs, PointBased, belief_rows
from zdeep.protocol.problem import Problem

LEAST_GAP, LEAST_GAP_ON_GRIDS = 2.0, 8.0  # nearly greedy episodes meet the loops that a partial view can cause
GRID_SWEEPS_UNTIL = 0.5  # they leave log Z too high if steps are random, and the trace then brings it down
LONGEST_ROTATED = 256  # for the control recipe, whose inputs can be wide
LONGEST_ROTATED_CODE = 512  # for the general recipe
DISCOUNT_LENGTHS = 3  # times 1 / (1 - gamma), after which a training episode of the vectors recipe is cut off


def standard(config: TrainConfig, head: Head) -> Recipe:
    problem = head.problem
    may_trap = problem.may_trap and not problem.acyclic and config.gamma == 1
    residual = sampled_residual if config.head == "state_action" else expected_residual
    return Recipe(
        source=partial(Replayed, exploration=_exploration(config, problem)),
        backup=partial(StepBackup, residual=residual),
        multistep=_retrace(config, problem),
        interpolate=factored_targets if problem.factors else _pooling(config, problem),
        level=partial(StepLevel, pin_traps=may_trap and problem.discrete and problem.deterministic),
        regress=_gradient_steps(config, regress.sum_of_factors if problem.factors else regress.each_column),
    )


def control(config: TrainConfig, head: Head) -> Recipe:
    """Nothing here depends on the size of the rewards, which may be worth a hundredth of a nat or thousands."""
    problem, row = head.problem, standard(config, head)
    exploration = replace(_exploration(config, problem), adaptive_repeat=True)
    row = replace(row, regress=partial(row.regress, longest_rotated=LONGEST_ROTATED))  # type: ignore[call-arg]
    if _is_tabular(problem):
        return replace(row, source=partial(Replayed, exploration=exploration))
    exploration, retrace = replace(exploration, least_gap=LEAST_GAP), _retrace(config, problem)
    if config.backup == "variational":
        retrace = replace(retrace, trace=multistep.lenient_trace)
    on_grids = all(leaf.kind in ("grid", "discrete") for leaf in problem.leaves)
    if on_grids and not (problem.factors or config.beta_range):
        exploration = replace(exploration, count_based=config.explore.scouts, least_gap=LEAST_GAP_ON_GRIDS)
        sweeps = Sweeps(config.learn.sweeps, 1.0, BACKUP_POWERS[config.backup], until=GRID_SWEEPS_UNTIL)
        retrace = replace(retrace, sweeps=sweeps if sweeps.passes else None)
        row = replace(row, interpolate=replace(_pooling(config, problem), merge_states=True, relative_errors=True))
    return replace(
        row,
        source=partial(Replayed, exploration=exploration),
        backup=partial(StepBackup, residual=sampled_residual, clipped=config.gamma < 1),
        multistep=retrace,
    )


def large_map(config: TrainConfig, head: Head) -> Recipe:
    return replace(
        standard(config, head),
        source=partial(SampledModel, exploration=_exploration(config, head.problem)),
        regress=partial(_gradient_steps(config, regress.mostly_advantages), batches=regress.prioritised),
    )


def general(config: TrainConfig, head: Head) -> Recipe:
    learn = config.learn
    objective = partial(
        general_objective, power=learn.power, loss=_imported_loss(learn.loss) if learn.own_loss else None
    )
    return Recipe(
        source=partial(Beams, explore=config.explore, env_steps=config.env_steps, rounds=config.steps // learn.updates),
        backup=BeamBackup,
        multistep=partial(blended_trace, decay=learn.trace, power=learn.power),
        interpolate=beam_targets,
        level=partial(MeasuredLevel, power=learn.power),
        regress=partial(
            StepsThenStandIn,
            optim=config.optim,
            objective=objective,
            rate=held_then_linear,
            longest_rotated=LONGEST_ROTATED_CODE,
        ),
    )


def chance(config: TrainConfig, head: Head) -> Recipe:
    learn = config.learn
    loss = _imported_loss(learn.loss) if learn.own_loss else zf.z_learning_loss  # the backup has taken the power
    return Recipe(
        source=partial(Chains, explore=config.explore),
        backup=DrawBackup,
        multistep=partial(chain_trace, final_decay=learn.trace),
        interpolate=chain_targets,
        level=ChainLevel,
        regress=partial(
            GradientSteps,
            optim=config.optim,
            objective=partial(chance_objective, loss=loss),
            longest_rotated=LONGEST_ROTATED_CODE,
        ),
    )


def walks(config: TrainConfig, head: Head) -> Recipe:
    countless = is_countless(head.problem)
    exploration = replace(_exploration(config, head.problem), count_based=0.0)
    gradient_steps = _gradient_steps(config, walk_objective, regress.huber_loss)
    return Recipe(
        source=partial(Walks, exploration=exploration, chain_share=1 / 16 if countless else 0.25),
        backup=partial(WalkBackup, tried=1 if countless else MOST_TRIED),
        multistep=one_step,
        interpolate=walk_rows,
        level=StateLevel,
        regress=partial(gradient_steps, rate=held_then_linear, longest_rotated=config.net.width),
    )


def delta(config: TrainConfig, head: Head) -> Recipe:
    return Recipe(
        source=partial(Listed, exploration=_exploration(config, head.problem)),
        backup=ResidualGradient,
        multistep=one_step,
        interpolate=backed_up_targets,
        level=StateLevel,
        regress=_gradient_steps(config, regress.each_column),
    )


def vectors(config: TrainConfig, head: Head) -> Recipe:
    limit = round(DISCOUNT_LENGTHS / (1 - config.gamma)) if config.gamma < 1 else head.problem.max_steps
    exploration = replace(_exploration(config, head.problem), episode_limit=limit, stagger=limit, whole_episodes=False)
    return Recipe(
        source=partial(PlayedBeliefs, exploration=exploration),
        backup=partial(StepBackup, residual=expected_residual),
        multistep=one_step,
        interpolate=belief_rows,
        level=Level,
        regress=PointBased,
    )


RECIPES: dict[str, Callable[[TrainConfig, Head], Recipe]] = {
    "standard": standard,
    "control": control,
    "map": large_map,
    "general": general,
    "chance": chance,
    "walks": walks,
    "delta": delta,
    "vectors": vectors,
}


def _is_tabular(problem: Problem) -> bool:
    """Whether a state and its action are met again."""
    return problem.discrete and not problem.factors


def _exploration(config: TrainConfig, problem: Problem) -> Exploration:
    explore = config.explore
    limit = min(explore.restart, problem.max_steps) if problem.starts_anywhere else problem.max_steps
    return Exploration(
        explore,
        episode_limit=limit,
        whole_episodes=not problem.starts_anywhere,
        stagger=1 if problem.copies else limit,
        count_based=explore.scouts if _is_tabular(problem) and not problem.starts_anywhere else 0.0,
    )


def _retrace(config: TrainConfig, problem: Problem) -> Retrace:
    learn, of_actions = config.learn, config.head == "state_action"
    backup = "variational" if problem.deterministic else config.backup  # the two agree where nothing is random
    of_states = multistep.tilted_trace if backup == "averaged" else multistep.action_trace
    sweeps = None
    if learn.sweeps and _is_tabular(problem) and config.beta_range is None:
        sweeps = Sweeps(learn.sweeps, learn.trace, BACKUP_POWERS[backup], 1.0 if problem.deterministic else SETTLE_FROM)
    trace = multistep.next_action_trace if of_actions else of_states
    return Retrace(trace, learn.trace, learn.power, sweeps, of_actions)


def _pooling(config: TrainConfig, problem: Problem) -> Pooling:
    noisy, tabular = config.head == "state_action" and not problem.deterministic, _is_tabular(problem)
    return Pooling(
        config.learn.power,
        step_size=partial(harmonic_step, final=config.learn.final_alpha) if noisy and tabular else full_step,
        merge_states=tabular and config.beta_range is None,
        count_visits=noisy,
    )


def _gradient_steps(
    config: TrainConfig, objective: Callable[..., Tensor], log_loss: Callable[..., Tensor] = regress.power_loss
) -> Callable[..., GradientSteps]:
    """`objective` takes the loss that the config names, and `log_loss` is what `learn.loss=log` stands for."""
    loss: Loss = partial(log_loss, power=config.learn.power)
    if config.learn.loss != "log":
        loss = _imported_loss(config.learn.loss) if config.learn.own_loss else regress.z_loss
    return partial(GradientSteps, optim=config.optim, objective=partial(objective, loss=loss))


def _imported_loss(name: str) -> Loss:
    """A user's function, which is tried once. It always gets two tensors of one shape."""
    try:
        function = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import learn.loss={name}: {error}") from None
    log_z = torch.linspace(-1, 1, 6).view(3, 2).requires_grad_()
    try:
        with torch.random.fork_rng(devices=[]):
            found = function(log_z, torch.zeros(3, 2))
    except Exception as error:
        raise InputError(f"learn.loss={name} raised {error!r:.200} when called as (log_z, target)") from error
    if not isinstance(found, Tensor) or found.shape != log_z.shape:
        got = list(found.shape) if isinstance(found, Tensor) else type(found).__name__
        raise InputError(f"learn.loss={name} must give a loss for each entry, but for [3, 2] it gave {got}")
    if not found.requires_grad:
        raise InputError(f"learn.loss={name} must be differentiable in log_z")
    return lambda log_z, target: function(*torch.broadcast_tensors(log_z, target))
