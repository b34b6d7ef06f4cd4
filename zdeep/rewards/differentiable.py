"""`log_likelihood`: the exact likelihood of paths, as a tensor that gradients pass through."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zdeep.core.errors import InputError
from zdeep.rewards.env import EnvModel, one_for_each
from zdeep.rewards.given import MAX_LISTED, is_graph, model_for, options_for, paths_for
from zdeep.rewards.graph import NONE, GraphModel
from zdeep.rewards.model import ListedModel, Observed
from zdeep.rewards.table import TableModel


def log_likelihood(
    problem: Any,
    paths: Any,
    reward: Tensor | Callable[[Tensor, Tensor], Tensor],
    gamma: float = 1.0,
    *,
    horizon: int | None = None,
    max_states: int = MAX_LISTED,
) -> Tensor:
    """The log probability of all the choices in `paths`, under the Z-policy at beta 1 and mu 0.

    Args:
        problem: As for `fit_rewards`. The states must be few enough to list.
        paths: As for `fit_rewards`.
        reward: It is added to the problem's own. A function, such as an `nn.Module`, of states [B, D] and actions [B]
            that gives [B]; for a table, also a tensor [S, A]. For a graph it is a tensor with an entry for each of
            `graph.edges`, or a function of two such indices [B]: the edge before, or -1, and the edge that is taken.
        gamma: The discount, from 0 to 1.
        horizon: Episodes end after so many steps.
        max_states: The most states of an environment that are listed.

    Returns:
        A float64 scalar, which can be differentiated once in whatever `reward` depends on.

    Raises:
        InputError: If a path cannot happen, or the states are too many.
        DivergenceError: If Z is infinite at this reward.
    """
    options, given = options_for(gamma, horizon, max_states, {}), paths_for(problem, paths)
    if is_graph(problem):
        model: Any = GraphModel(problem, {}, options, turns=callable(reward))
    elif not isinstance(model := model_for(problem, {}, options, given), ListedModel):
        raise InputError(
            f"log_likelihood is exact, and the environment has more than max_states={max_states:,} states; "
            "raise that, or use fit_rewards"
        )
    observed, by_choice = model.observe(given), _by_choice(model, reward)
    if not by_choice.isfinite().all():
        raise InputError("the reward holds NaN or infinity")
    return _Likelihood.apply(by_choice, observed)


def _by_choice(model: TableModel | GraphModel | EnvModel, reward: Any) -> Tensor:
    shape: tuple[int, ...] | None = None
    if isinstance(model, EnvModel):
        state, action = model.choices()
    elif isinstance(model, TableModel):
        state, action = torch.from_numpy(model.state).long()[:, None], torch.from_numpy(model.mdp.action).long()
        shape, index = (model.mdp.n_states, model.mdp.n_actions), [state[:, 0], action]
    else:
        state = torch.from_numpy(np.where(model.previous == NONE, NONE, model.edge[model.previous]))
        action = torch.from_numpy(model.edge[model.link])
        shape, index = (model.n_edges,), [action]
    if callable(reward):
        if isinstance(reward, torch.nn.Module) and (weight := next(reward.parameters(), None)) is not None:
            state, action = state.to(weight.device), action.to(weight.device)
        return one_for_each(reward(state, action), len(action), "the reward")
    if not isinstance(reward, Tensor | np.ndarray) or tuple(reward.shape) != shape:
        found = f"shape {tuple(reward.shape)}" if hasattr(reward, "shape") else f"a {type(reward).__name__}"
        raise InputError(
            f"the reward must be a function{f', or a tensor of shape {shape}' if shape else ''}, not {found}"
        )
    return torch.as_tensor(reward)[tuple(index)].double()


class _Likelihood(torch.autograd.Function):
    """The gradient in a choice's reward is how often it was made, less how often the policy would make it."""

    @staticmethod
    def forward(ctx: Any, reward: Tensor, observed: Observed) -> Tensor:
        at = observed.possible(observed.evaluate(reward.detach().cpu().numpy(), observed.features))
        ctx.slope = reward.new_tensor(at.slope)
        return reward.new_tensor(at.log_prob.sum())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.slope, None
