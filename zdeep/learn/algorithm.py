"""What a run does, as one named choice for each part. `zdeep.config.algorithm` makes the choices."""

from dataclasses import dataclass

from zdeep.learn.losses import Loss
from zdeep.learn.means import Mean
from zdeep.learn.residuals import Residual
from zdeep.learn.schedules import Schedule, quadratic_decay
from zdeep.learn.soap import MAX_ROTATED
from zdeep.learn.sweeps import Sweeps, Swept
from zdeep.learn.traces import Trace


@dataclass(frozen=True)
class Rule:
    """The learning rule of one head under one backup."""

    residual: Residual
    trace: Trace
    swept: Swept
    mean: Mean
    loss: Loss


@dataclass(frozen=True)
class Algorithm:
    rule: Rule
    decay: float  # lambda of the trace
    sweeps: Sweeps | None  # replace the trace while they last
    step_size: Schedule
    merge_states: bool  # the visits to a state become one row of the regression
    count_visits: bool  # as the weight of a row, since how often a random step is retried depends on its luck
    pin_traps: bool
    episode_limit: int
    whole_episodes: bool  # training episodes begin where the task does
    scouts: float  # their share of the episodes
    stagger: int = 1  # first episodes are cut short within so many steps, so that not all are at the same stage
    roamers: float = 0.0  # likewise a share
    rate: Schedule = quadratic_decay  # the share of the learning rate
    early_stop: bool = False
    least_lead: float = 0.0  # nats: where the best action leads by less, episodes follow a colder policy
    hold_when_stuck: bool = False  # few episodes hold random actions, unless returns show no progress
    ceiling: bool = False  # targets take no log Z to be above what the discount allows
    relative_errors: bool = False  # a state's errors count by how close its actions are
    tried: int = 8  # actions whose landing states are evaluated, by the recipes that do not evaluate all
    longest_rotated: int = MAX_ROTATED
    wandering: float = 0.0  # the share of the states that come from walks with no end
