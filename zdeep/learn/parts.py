"""What a recipe is made of, and what its parts hand to each other.

    source -> backup -> multi-step -> interpolate -> level -> regress

Multi-step and interpolate are functions. The other four may hold state, and each is a `Part`. A source's sample is of
any type that the recipe's other parts can read.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zdeep.learn.settings import LearnSettings
from zdeep.nets.heads import Head

State = dict[str, Any]  # of tensors and plain data, which a checkpoint can hold


@dataclass(frozen=True)
class Targets:
    """A regression problem: U states, and for each of W columns a target and a weight."""

    state: Tensor  # [U, D]
    beta: Tensor  # [U]
    log_z: Tensor  # [U, W]
    weight: Tensor  # [U, W]
    extra: tuple[Tensor, ...] = ()  # each [U, ...]: whatever else the recipe's loss reads

    def __getitem__(self, rows: Tensor | slice) -> "Targets":
        extra = tuple(field[rows] for field in self.extra)
        return Targets(self.state[rows], self.beta[rows], self.log_z[rows], self.weight[rows], extra)


@dataclass(frozen=True)
class Residuals:
    """What a backup finds. The learner logs `delta`, and judges the network by it."""

    predicted: Tensor
    delta: Tensor  # of the same shape: the one-step backup minus the prediction

    def metrics(self) -> dict[str, float]:
        rms, mean = self.delta.square().mean().sqrt(), self.delta.mean()
        return {"train/residual_rms": float(rms), "train/residual_mean": float(mean)}


@dataclass(frozen=True)
class Round:
    """All that one round has formed before its regression."""

    progress: float
    sample: Any
    residuals: Any
    targets: Targets


class Network:
    """The head as training queries it. It evaluates equal states once, if they are known to repeat within a round."""

    def __init__(self, head: Head) -> None:
        self.head, self.problem, self.ensemble = head, head.problem, head.ensemble
        self.repeats = False
        self.ceiling = math.inf

    def log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.head.log_z(state, beta, merge=self.repeats).clamp(max=self.ceiling)

    def log_z_sa(self, state: Tensor, beta: Tensor) -> Tensor:
        return self.head.log_z_sa(state, beta, merge=self.repeats)


class Context:
    """What the parts of one learner share. The learner saves it."""

    source: "Source"  # from the time that it is made, which is before the other parts

    def __init__(self, head: Head, settings: LearnSettings, seed: int, device: torch.device) -> None:
        self.device = device  # of the states, and of `head.problem`. The parts run within `on(device)`
        self.host_problem = head.problem  # for a part's set-up in NumPy, within `on(CPU)`
        self.head = head.with_states_on(device)
        self.network, self.settings, self.seed = Network(self.head), settings, seed
        self.generator = torch.Generator().manual_seed(seed)
        self.steps = 0
        self.largest_step = 1.0  # the largest |beta r| + |mu| that the source has seen, which bounds a sound log Z
        self.met_dead_end = False  # whether a finite stand-in for one has entered the targets
        self.caution = 1.0  # a factor on every rate of learning, which falls each time that training goes wrong


class Part:
    """The learner calls each hook on the source, the backup, the level and the regression, in that order.

    Every rank calls every hook. Those about a round, and `finish`, run without gradients.
    """

    def __init__(self, context: Context) -> None:
        self.context, self.network = context, context.network
        self.head: Any = context.head
        self.problem, self.ensemble = context.head.problem, context.head.ensemble

    def before_round(self) -> None:
        """Before the source draws."""

    def before_regression(self, formed: Round) -> None:
        """Once the level has followed the targets."""

    def after_regression(self, formed: Round) -> None:
        """`context.steps` counts the round's steps by now."""

    def finish(self) -> None:
        """Once, when training ends for any reason but a signal, before the last save and the grade."""

    def restart(self) -> None:
        """The head has been given other weights: forget whatever came from those before."""

    def metrics(self) -> dict[str, float]:
        """Numbers to log about the last round."""
        return {}

    def state_dict(self) -> State:
        return {}

    def load_state_dict(self, saved: State) -> None:
        """The head has its saved weights by now."""


class Source(Part, ABC):
    """Chooses the states to learn from. It keeps `counts` and `context.largest_step` up to date."""

    episode_length = 1  # with `settings.unroll`, it tells early stopping how many rounds news takes to travel

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.counts = {"env_steps": 0, "episodes": 0, "ended": 0}  # on this rank

    def may_settle(self, progress: float) -> bool:
        """Whether the run may end early if it is good, although it is still improving."""
        return False

    @property
    def needed_share(self) -> float:
        """Of the budget, where a run may stop early. It must be the same on every rank."""
        return 1.0

    @abstractmethod
    def draw(self, progress: float) -> Any:
        """The sample of one round. `progress` runs from 0 to 1."""

    def proves_infinite_z(self, sample: Any) -> bool:
        """Whether the steps that were taken show that Z is infinite."""
        return False

    def close(self) -> None:
        """Release the environments."""


class Backup(Part, ABC):
    """Takes one step of the Bellman equation. It must leave the head as it is."""

    @abstractmethod
    def residuals(self, sample: Any, progress: float) -> Residuals: ...

    def renew(self, predicted: Tensor, batch: Targets) -> Targets:
        """A batch as one gradient step sees it, given the head's outputs. By default its targets are frozen."""
        return batch


class Level(Part):
    """Keeps what takes no gradient in step with the targets, alike on every rank. This one does nothing."""

    def follow(self, sample: Any, residuals: Any, targets: Targets) -> Targets:
        """Gives the targets, which it may change."""
        return targets


class Regress(Part, ABC):
    """Moves the head towards the targets. Its state must be the same on every rank."""

    @abstractmethod
    def fit(self, formed: Round, backup: Backup, updates: int) -> None: ...

    @abstractmethod
    def reach(self, formed: Round) -> float:
        """After a fit, the largest |log Z| that it aimed at or arrived at. NaN if anything is not finite."""


MultiStep = Callable[[Network, Any, Any, float], Tensor]  # (network, sample, residuals, progress) -> corrections
Interpolate = Callable[[Network, Any, Any, Tensor, float], Targets]  # the same, with the corrections before progress


@dataclass(frozen=True)
class Recipe:
    """One row of parts. `zdeep.config.recipes` has the rows."""

    source: Callable[[Context], Source]
    backup: Callable[[Context], Backup]
    multistep: MultiStep
    interpolate: Interpolate
    level: Callable[[Context], Level]
    regress: Callable[[Context], Regress]
