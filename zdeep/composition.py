"""Agents for separate goals, combined into one for the mixed goal (Todorov, 2009, Eq. 20)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from zdeep.agent import Agent
from zdeep.core.errors import InputError
from zdeep.envs.maze import Maze
from zdeep.infer.grade import find_oracle
from zdeep.nets.heads import SumHead
from zdeep.record.examiner import Examiner
from zdeep.record.folder import FORMAT, strict


def compose(agents: Sequence[Agent], weights: Sequence[float]) -> Agent:
    """Z = sum_i w_i Z_i, with no further training. The result's `summary` holds the oracle's grade.

    The agents must be trained on one maze with the same `env.exits` cells, whose final rewards alone differ.
    """
    w = np.asarray(weights, dtype=np.float64)
    if not len(agents) or w.shape != (len(agents),) or not (np.isfinite(w) & (w >= 0)).all() or not w.any():
        raise InputError(f"give one weight for each of the {len(agents)} agents, none negative and not all 0")
    agents, log_w = [agent for agent, weight in zip(agents, w, strict=True) if weight], np.log(w[w > 0])
    mazes = [agent.env for agent in agents if isinstance(agent.env, Maze)]
    if len(mazes) < len(agents):
        raise InputError("only agents trained on mazes can be composed")
    first, ensemble = mazes[0], agents[0]._head.ensemble
    for agent, maze in zip(agents, mazes, strict=True):
        if agent._head.env is not maze or agent._head.beta_range or ensemble.gamma < 1 or ensemble.beta == 0:
            raise InputError("composition needs gamma=1, one beta above 0, and no horizon, prior or mixture of beliefs")
        if agent._head.ensemble != ensemble:
            raise InputError(f"the agents' ensembles differ: {ensemble} and {agent._head.ensemble}")
        if (maze.n_actions, maze.slip) != (first.n_actions, first.slip) or not np.array_equal(
            maze.terrain, first.terrain
        ):
            raise InputError("the agents were trained on different mazes")
        if sorted(cell[:2] for cell in maze.exits) != sorted(cell[:2] for cell in first.exits):
            raise InputError("the agents must share their terminal cells: list all the goals in each one's env.exits")
    if first.slip and ensemble.backup == "variational":
        raise InputError("Z adds up only where its equation is linear; with slip that needs backup=averaged")
    rewards = np.array([[reward for *_, reward in sorted(maze.exits)] for maze in mazes])
    mixed = np.logaddexp.reduce(log_w[:, None] + ensemble.beta * rewards) / ensemble.beta
    exits = [(row, col, float(reward)) for (row, col, _), reward in zip(sorted(first.exits), mixed, strict=True)]
    arguments: dict[str, Any] = first.arguments() | {"exits": exits}
    env, config = Maze(**arguments), agents[0]._config
    head = SumHead([agent._head for agent in agents], torch.from_numpy(log_w).float(), env)
    examiner = Examiner(head, find_oracle(head, config.grade.max_states), config.seed)
    grade = examiner.by_oracle() | examiner.by_playing(config.grade.samples, config.grade.episodes)
    summary = {"format": FORMAT, "status": "composed", "env": "maze", "beta": ensemble.beta, "mu": ensemble.mu}
    return Agent(head, env, config, strict(summary | grade), tuple(agents))
