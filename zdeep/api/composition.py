"""Agents for separate goals, combined into one for the mixed goal (Todorov, 2009, Eq. 20)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from zdeep.api.agent import Agent, model_of
from zdeep.api.model import Model
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.envs.maze import Maze
from zdeep.grade.examiner import Examiner
from zdeep.nets.heads import SumHead
from zdeep.record.folder import FORMAT, strict


def compose(agents: Sequence[Agent], weights: Sequence[float]) -> Agent:
    """Z = sum_i w_i Z_i, with no further training.

    Args:
        agents: Trained on one maze with the same `env.exits` cells, whose final rewards alone differ.
        weights: One for each agent, none negative and not all 0.

    Returns:
        The agent for the mixed goal. Its `summary` holds the oracle's grade.

    Raises:
        InputError: If the agents differ in more than that, or their Z does not add up. That needs gamma=1, one beta
            above 0, no horizon, prior or mixture of beliefs, and with slip `backup=averaged`.
    """
    w = np.asarray(weights, dtype=np.float64)
    if not len(agents) or w.shape != (len(agents),) or not (np.isfinite(w) & (w >= 0)).all() or not w.any():
        raise InputError(f"give one weight for each of the {len(agents)} agents, none negative and not all 0")
    agents, log_w = [agent for agent, weight in zip(agents, w, strict=True) if weight], np.log(w[w > 0])
    models = [model_of(agent) for agent in agents]
    mazes, ensemble, config = _alike_mazes(models), models[0].head.ensemble, models[0].config
    rewards = np.array([[reward for *_, reward in sorted(maze.exits)] for maze in mazes])
    mixed = np.logaddexp.reduce(log_w[:, None] + ensemble.beta * rewards) / ensemble.beta
    exits = [(row, col, float(reward)) for (row, col, _), reward in zip(sorted(mazes[0].exits), mixed, strict=True)]
    arguments: dict[str, Any] = mazes[0].arguments() | {"exits": exits}
    maze = Maze(**arguments)
    head = SumHead([model.head for model in models], torch.from_numpy(log_w).float(), maze)
    grade = Examiner(head, config.grade, config.seed).grade()
    for doubt in grade.warnings:
        warnings.warn(doubt, ZDeepWarning, stacklevel=2)
    summary = {"format": FORMAT, "status": "composed", "env": "maze", "beta": ensemble.beta, "mu": ensemble.mu}
    parts = tuple((model, agent.summary) for model, agent in zip(models, agents, strict=True))
    return Agent(Model(head, maze, config, parts), strict(summary | grade.summary()))


def _alike_mazes(models: list[Model]) -> list[Maze]:
    """Their mazes, if the sum of their Z solves a maze too."""
    mazes = [model.problem for model in models if isinstance(model.problem, Maze)]
    if len(mazes) < len(models):
        raise InputError("only agents trained on mazes can be composed")
    first, ensemble = mazes[0], models[0].head.ensemble
    for head, maze in zip((model.head for model in models), mazes, strict=True):
        if head.problem is not maze or head.beta_range or ensemble.gamma < 1 or ensemble.beta == 0:
            raise InputError("composition needs gamma=1, one beta above 0, and no horizon, prior or mixture of beliefs")
        if head.ensemble != ensemble:
            raise InputError(f"the agents' ensembles differ: {ensemble} and {head.ensemble}")
        same_moves = (maze.n_actions, maze.slip) == (first.n_actions, first.slip)
        if not (same_moves and np.array_equal(maze.terrain, first.terrain)):
            raise InputError("the agents were trained on different mazes")
        if sorted(cell[:2] for cell in maze.exits) != sorted(cell[:2] for cell in first.exits):
            raise InputError("the agents must share their terminal cells: list all the goals in each one's env.exits")
    if first.slip and ensemble.backup == "variational":
        raise InputError("Z adds up only where its equation is linear; with slip that needs backup=averaged")
    return mazes
