"""What all heads share: log Z(s) with its boundary condition, and log Z(s, a) from it through the model.

Shapes: B states, A actions, K outcomes; `beta` is [B]. A head takes states on the device of its problem, and answers
there. Its layers may be on another. The few numbers that take no gradient, such as `dead_end`, stay on the host.
"""

import contextlib
import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from zdeep import functional as zf
from zdeep.core.ensemble import Ensemble
from zdeep.nets.encoder import Code, check_encoder, encode
from zdeep.nets.trunk import NetSettings, Trunk
from zdeep.protocol.devices import CPU, Movable, moved
from zdeep.protocol.env import Outcomes
from zdeep.protocol.listing import distinct
from zdeep.protocol.problem import Problem

BetaRange = tuple[float, float] | None
ILLEGAL = -1e30  # in place of -inf, whose log-sum-exp has NaN gradients
BACKUP_POWERS = {"variational": 0.0, "averaged": 1.0}  # of the mean over the landing states
FEW = 128  # rows that are not worth merging
CHUNK = 1024  # rows whose activations stay in the processor's cache


def model_backup(log_z_next: Tensor, outcomes: Outcomes, beta: Tensor, ensemble: Ensemble) -> Tensor:
    """The ensemble's backup, from log Z of the landing states [B, A, K] to log Z(s, a) [B, A]."""
    prob = outcomes.prob.float() if log_z_next.shape[2] > 1 else None
    x = zf.backup(
        log_z_next,
        outcomes.reward.float(),
        prob,
        beta=beta[:, None, None],
        mu=ensemble.mu,
        gamma=ensemble.gamma,
        power=BACKUP_POWERS[ensemble.backup],
    )
    return x[..., 0] if prob is None else x


def log_policy_of(logits: Tensor, legal: Tensor) -> Tensor:
    """[B, A], `ILLEGAL` where the action is."""
    illegal = ~legal
    return logits.masked_fill(illegal, ILLEGAL).log_softmax(1).masked_fill(illegal, ILLEGAL)


class Head(nn.Module, ABC):
    """log Z as a function of a problem's states. `merge` evaluates equal states once, which pays if many are."""

    architecture = "standard"  # a checkpoint names its network so
    dead_end: Tensor  # stands in for the -inf of a state with no legal action

    def __init__(self, problem: Problem, ensemble: Ensemble, beta_range: BetaRange) -> None:
        super().__init__()
        self.problem, self.ensemble, self.beta_range = problem, ensemble, beta_range

    def over(self, problem: Problem | None = None, ensemble: Ensemble | None = None) -> Self:
        """The same weights, for another view of the problem or another beta of the range."""
        twin = copy.copy(self)
        twin.problem, twin.ensemble = problem or self.problem, ensemble or self.ensemble
        return twin

    def with_states_on(self, device: torch.device) -> Self:
        """The same weights, around a copy of the problem on the device. Use it within `on(device)`."""
        if device == CPU:
            return self
        twin = copy.copy(self)
        vars(twin).update({name: moved(part, device) for name, part in vars(self).items() if isinstance(part, Movable)})
        return twin

    @contextlib.contextmanager
    def halved(self, wanted: bool = True) -> Iterator[None]:
        """A trunk that trains in bfloat16 also answers in it."""
        trunks = [part for part in self.children() if wanted and isinstance(part, Trunk) and not part.training]
        try:
            for trunk in trunks:
                trunk.training = True
            yield
        finally:
            for trunk in trunks:
                trunk.training = False

    def log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        """[B], with the boundary condition at terminal states."""
        return self._in_chunks(self._bounded_log_z, state, beta, merge)

    def log_z_sa(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        """[B, A], `ILLEGAL` where the action is."""
        return self._in_chunks(partial(self.action_log_z, merge=merge), state, beta, merge)

    def true_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        """As users get it: -inf at a dead end, where training has a finite stand-in."""
        dead = ~self.problem.legal(state).any(1) & ~self.problem.terminal(state)
        return self.log_z(state, beta).masked_fill(dead, -torch.inf)

    def policy(self, state: Tensor, beta: Tensor) -> Tensor:
        """[B, A], all zeros where no action is legal."""
        log_z_sa = self.log_z_sa(state, beta)
        return log_z_sa.softmax(-1) * (log_z_sa > ILLEGAL)

    @abstractmethod
    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        """log Z of one chunk. What it gives at terminal states and dead ends is ignored."""

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        """log Z(s, a) of one chunk; unless a head knows better, by one backup of log Z through the model."""
        outcomes, legal = self.problem.outcomes(state), self.problem.legal(state)
        real = legal[..., None] & (outcomes.prob > 0)
        betas = beta[:, None, None].expand(real.shape)
        if torch.compiler.is_exporting():  # shapes must not depend on the data
            landed = torch.where(real[..., None], outcomes.next_state, state[:, None, None])
            log_z_next = self.log_z(landed.flatten(0, 2), betas.flatten()).reshape(real.shape)
        else:
            log_z_landed = self.log_z(outcomes.next_state[real], betas[real], merge)
            log_z_next = log_z_landed.new_zeros(real.shape).masked_scatter(real, log_z_landed)
        log_z_sa = model_backup(log_z_next, outcomes, beta, self.ensemble)
        return self._with_prior(log_z_sa, state).masked_fill(~legal, ILLEGAL)

    def _with_prior(self, log_z_sa: Tensor, state: Tensor) -> Tensor:
        log_prior = self.problem.log_prior(state)
        return log_z_sa if log_prior is None else log_z_sa + log_prior.float()

    def _bounded_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        problem = self.problem
        log_z = torch.where(problem.legal(state).any(1), self.live_log_z(state, beta), self.dead_end)
        return torch.where(problem.terminal(state), beta * problem.final_reward(state).float(), log_z)

    def _in_chunks(
        self, function: Callable[[Tensor, Tensor], Tensor], state: Tensor, beta: Tensor, merge: bool
    ) -> Tensor:
        if torch.compiler.is_exporting() or len(state) <= FEW:
            return function(state, beta)
        inverse: Tensor | slice = slice(None)
        if merge and self.beta_range is None:
            first, inverse = distinct(self.problem.keys(state))
            state, beta = state[first], beta[first]
        chunks = zip(state.split(CHUNK), beta.split(CHUNK), strict=True)
        return torch.cat([function(*chunk) for chunk in chunks])[inverse]


class TrainedHead(Head):
    """A head with a trunk of its own. `forward` gives the columns [B, W] that training regresses.

    The trunk sees the output of a user's `encoder`, or else of the `code`, or else the problem's own features.
    `example` holds states of `observed`, from which the width of those is read. If the head `looks_ahead`, log Z(s, a)
    comes from log Z(s') through the model.
    """

    trunk: Trunk

    def __init__(
        self,
        problem: Problem,
        ensemble: Ensemble,
        beta_range: BetaRange,
        settings: NetSettings,
        example: Tensor,
        encoder: nn.Module | None,
        code: Code | None = None,
        looks_ahead: bool = False,
    ) -> None:
        super().__init__(problem, ensemble, beta_range)
        self.register_buffer("dead_end", torch.tensor(-30.0))
        if encoder is not None:
            check_encoder(encoder, self.observed.observation(example))
        self.encoder, self.code = encoder, code
        self.looks_ahead, self.device, self._example = looks_ahead, CPU, example
        self.build(settings, example)

    @abstractmethod
    def build(self, settings: NetSettings, example: Tensor) -> None:
        """Make `trunk`."""

    @property
    def observed(self) -> Problem:
        """The problem whose states the trunk sees."""
        return self.problem

    def features(self, state: Tensor, beta: Tensor) -> Tensor:
        if self.encoder is not None:
            own = encode(self.encoder, self.observed.observation(state), self.device)
            features = torch.cat([own, self.observed.hidden_features(state).to(own.device)], dim=1)
        elif self.code is not None:
            features = self.code(self.observed, state)
        else:
            features = self.observed.features(state).float()
        if self.beta_range is None:
            return features
        low, high = self.beta_range
        centred_beta = (2 * beta[:, None] - low - high) * 3 / (high - low)  # from -3 to 3
        return torch.cat([features, centred_beta.to(features.device)], dim=1)

    def in_action_order(self, columns: Tensor, state: Tensor) -> Tensor:
        """[B, A], from the order in which the problem's features show the actions."""
        order = self.problem.action_order(state) if self.encoder is None else None
        return columns if order is None else columns.gather(1, order)

    def place(self, device: torch.device, halved: bool) -> None:
        """Only the layers go to the device. With `halved` a trunk that can trains in bfloat16."""
        if self.encoder is not None and device != self.device:
            check_encoder(self.encoder, self.observed.observation(self._example), device)
        self.device = device
        for part in self.children():
            part.to(device)


class SumHead(Head):
    """Z = sum_i w_i Z_i over trained heads, which solves the problem whose final Z is that same sum."""

    log_weights: Tensor

    def __init__(self, parts: list[Head], log_weights: Tensor, problem: Problem) -> None:
        super().__init__(problem, parts[0].ensemble, None)
        self.parts, self._heads = nn.ModuleList(parts), parts
        self.register_buffer("dead_end", parts[0].dead_end, persistent=False)
        self.register_buffer("log_weights", log_weights)

    def live_log_z(self, state: Tensor, beta: Tensor) -> Tensor:
        return self._mix([head.live_log_z(state, beta) for head in self._heads])

    def action_log_z(self, state: Tensor, beta: Tensor, merge: bool = False) -> Tensor:
        return self._mix([head.action_log_z(state, beta, merge) for head in self._heads])

    def _mix(self, parts: list[Tensor]) -> Tensor:
        return (torch.stack(parts, dim=-1) + self.log_weights).logsumexp(-1)
