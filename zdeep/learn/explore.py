"""How training episodes choose actions. This decides what is seen, and never enters a target."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn import functional

from zdeep.learn.algorithm import Algorithm
from zdeep.learn.holders import Holders
from zdeep.learn.leads import regret_and_lead
from zdeep.learn.schedules import held_then_linear
from zdeep.learn.scouts import Scouts
from zdeep.learn.settings import ExploreSettings
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw, taken

STRONGEST_TASTE = 4.0  # nats
ROAMING_EPSILON = 0.03  # or a state that is thought too poor would never be seen again


class Explorer:
    """Follows the policy, with uniform actions mixed in. Some episodes may be scouts, or roamers.

    A uniform action is held for a heavy-tailed number of steps (Dabney et al., 2021), which builds up momentum.
    A roamer keeps one random bias on its actions for a whole episode, which leads it to modes that single steps miss.
    A sharpened policy follows even the faint preference that a far reward leaves.
    """

    def __init__(
        self, problem: Problem, n: int, algorithm: Algorithm, settings: ExploreSettings, generator: Generator
    ) -> None:
        self.settings, self.generator = settings, generator
        self.n_scouts, self.n_roamers = round(algorithm.scouts * n), round(algorithm.roamers * n)
        self.taste, self.boldness = torch.zeros(self.n_roamers, problem.n_actions), 1.0
        self.scouts = Scouts(problem) if self.n_scouts else None
        self.held = torch.zeros((n, len(problem.factors)) if problem.factors else n, dtype=torch.long)
        self.holding = torch.zeros_like(self.held)
        self.epsilon = settings.epsilon
        self.factored, self.least_lead = bool(problem.factors), algorithm.least_lead
        self.holders = Holders(n, generator) if algorithm.hold_when_stuck else None

    def begin_round(self, progress: float) -> None:
        first, final = self.settings.epsilon, self.settings.final_epsilon
        self.epsilon = first + min(1.0, 2 * progress) * (final - first)
        self.boldness = max(0.0, 2 * held_then_linear(progress) - 1)
        if self.scouts:
            self.scouts.plan()

    def act(self, state: Tensor, log_z_sa: Tensor) -> tuple[Tensor, Tensor]:
        """Actions [N], and the probability with which each was taken."""
        legal, greedy = log_z_sa > ILLEGAL, self.settings.rule == "greedy"
        if self.n_roamers:
            log_z_sa = log_z_sa + functional.pad(self.taste, (0, 0, 0, len(state) - self.n_roamers))
        if self.least_lead:
            log_z_sa = _sharpened(log_z_sa, self.least_lead)
        prob = _uniform(log_z_sa == log_z_sa.amax(-1, keepdim=True)) if greedy else log_z_sa.softmax(-1)
        if self.settings.hold > 1:
            prob = self._hold(prob, legal)
        elif self.epsilon:
            prob = prob.lerp(_uniform(legal), self.epsilon)
        if self.n_roamers:
            prob[: self.n_roamers] = prob[: self.n_roamers].lerp(_uniform(legal[: self.n_roamers]), ROAMING_EPSILON)
        if self.scouts:
            prob[: self.n_scouts] = _uniform(self.scouts.choices(state[: self.n_scouts], legal[: self.n_scouts]))
        action = draw(prob, self.generator)
        return action, taken(prob, action)

    def observe(self, state: Tensor, log_z_sa: Tensor, action: Tensor, following: Tensor, cut: Tensor) -> None:
        """`following` is where each slot acts next, which is a new start where the episode was `cut`."""
        if self.settings.hold > 1:
            self.held, self.holding = action, self.holding * ~self._for_each_factor(cut)
        if self.holders and cut.any():
            self.holders.draw(cut)
        if self.n_roamers and len(anew := cut[: self.n_roamers].nonzero()[:, 0]):
            strength = STRONGEST_TASTE * self.boldness * torch.rand(len(anew), 1, generator=self.generator)
            self.taste[anew] = strength * torch.randn(len(anew), self.taste.shape[1], generator=self.generator)
        if self.scouts:
            self.scouts.observe(state, log_z_sa > ILLEGAL, action, following, cut)

    def note_returns(self, returns: Tensor) -> None:
        if self.holders:
            self.holders.note(returns.tolist())

    def _hold(self, prob: Tensor, legal: Tensor) -> Tensor:
        begins, length = torch.rand(2, *self.held.shape, generator=self.generator)
        holds = (self.holding > 0) & taken(legal, self.held)
        begins = (begins < self.epsilon) & ~holds
        extra = length.clamp(min=1 / self.settings.hold).reciprocal().long() - 1  # P(at least n more) = 1 / (n + 1)
        if self.holders:
            extra *= self._for_each_factor(self.holders.chosen)
        self.holding = torch.where(begins, extra, (self.holding - 1) * holds)
        prob = torch.where(begins[..., None], _uniform(legal), prob)
        return torch.where(holds[..., None], self.held[..., None] == torch.arange(prob.shape[-1]), prob)

    def _for_each_factor(self, flags: Tensor) -> Tensor:
        return flags[:, None] if self.factored else flags

    def state_dict(self) -> dict[str, Any]:
        return {
            "scouts": self.scouts and self.scouts.state_dict(),
            "held": self.held,
            "holding": self.holding,
            "taste": self.taste,
            "holders": self.holders and self.holders.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.held, self.holding = saved["held"], saved["holding"]
        if self.holders:
            self.holders.load_state_dict(saved["holders"])
        if self.n_roamers:
            self.taste = saved["taste"]
        if self.scouts:
            self.scouts.load_state_dict(saved["scouts"])


def _sharpened(log_z_sa: Tensor, least_lead: float) -> Tensor:
    """Colder, if need be, so that the best action leads the mean one by so many nats."""
    regret, lead = regret_and_lead(log_z_sa)
    return -regret * (least_lead / lead).clamp(min=1)


def _uniform(mask: Tensor) -> Tensor:
    return mask / mask.sum(-1, keepdim=True)
