"""The evidence upper bound (EUBO): the mean log importance weight of episodes of the exact policy.

It exceeds log Z by the divergence of the guide's policy from the exact one, and so grows with a mode that is missed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zdeep.core.errors import InputError
from zdeep.grade.earned import half_width, mean_and_stderr
from zdeep.infer.guide import Guide, at
from zdeep.protocol.paths import action_indices, as_observations
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import taken
from zdeep.protocol.spaces import brief


class Eubo(NamedTuple):
    log_z: float
    stderr: float
    n: int

    @property
    def interval(self) -> tuple[float, float]:
        """95%, for the bound itself."""
        margin = half_width(self.stderr, self.n)
        return self.log_z - margin, self.log_z + margin


def eubo(guide: Guide, paths: Sequence[tuple[Any, Any]]) -> Eubo:
    """`paths` holds whole episodes as (states, actions), with a state for each action and perhaps the last one too."""
    problem, ensemble = guide.problem, guide.ensemble
    if not problem.deterministic or ensemble.gamma < 1:
        raise InputError("paths bound log Z only where it is a sum over them: with deterministic steps and gamma=1")
    if len(paths) < 2:
        raise InputError("paths needs at least two episodes")
    states, actions = zip(*(_read(problem, number, path) for number, path in enumerate(paths)), strict=True)
    lengths = torch.tensor([len(one) for one in actions])
    state, action, owner = torch.cat(states), torch.cat(actions), torch.arange(len(paths)).repeat_interleave(lengths)
    last = torch.zeros(len(state), dtype=torch.bool).index_fill_(0, lengths.cumsum(0) - 1, True)

    def require(holds: Tensor, complaint: str) -> None:
        if not holds.all():
            raise InputError(f"paths[{int(owner[~holds][0])}] {complaint}, at the state {brief(state[~holds][0])}")

    require(taken(problem.legal(state), action) & ~problem.terminal(state), "takes an action that is not legal")
    landed, reward = problem.step(state, action, torch.Generator())
    require(last | torch.isclose(landed, state.roll(-1, 0)).all(1), "does not go where its action leads")
    require(~last | problem.terminal(landed), "stops before the episode ends")
    reward = reward.double() + torch.where(last, problem.final_reward(landed), 0.0)
    log_policy = guide.log_z_sa(state, at(ensemble.beta, state)).double().log_softmax(1)
    log_prior = problem.log_prior(state)
    surprise = taken(-log_policy if log_prior is None else log_prior - log_policy, action)
    gain = ensemble.beta * reward + ensemble.mu + surprise
    return Eubo(*mean_and_stderr(torch.zeros(len(paths), dtype=torch.float64).index_add_(0, owner, gain)), len(paths))


def objection(bound: Eubo, high: float, tolerance: float) -> tuple[str, ...]:
    """To `close`, if the bound lies clearly above a sampled interval that ends at `high`."""
    if not math.isfinite(high) or bound.interval[0] <= high + tolerance:
        return ()
    return (
        f"the given paths put log Z at up to {bound.log_z:.4f}: the policy is {bound.log_z - high:.3g} nats from "
        "theirs, so it may miss a mode that the sampled interval misses too",
    )


def _read(problem: Problem, number: int, path: tuple[Any, Any]) -> tuple[Tensor, Tensor]:
    try:
        observations, given = path
    except (TypeError, ValueError):
        raise InputError(f"paths[{number}] should be a pair, (states, actions)") from None
    state = problem.observe(as_observations(problem, observations))[0]
    action = action_indices(problem, given, len(state))
    if not len(action):
        raise InputError(f"paths[{number}] has no action")
    return problem.complete(state[: len(action)], torch.arange(len(action))), action
