"""The general recipe's two chances of a table: all steps before training, or a search that the network leads after it.

Each function also gives the steps that it took.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from zdeep.learn.guided_table import GuidedSearch
from zdeep.learn.parts import Context
from zdeep.learn.step_graph import MOST_STEPS
from zdeep.learn.tabular import Exploration, tabulate, tabulate_in_layers
from zdeep.nets.heads import CHUNK
from zdeep.nets.table import Table
from zdeep.protocol.devices import CPU, on


def first_table(context: Context, length: int, env_steps: int | None) -> tuple[Table | None, bool, int]:
    """As `tabulate` gives it. It may take half of a budget of `env_steps`. Random episodes are up to `length` long."""
    problem = context.host_problem
    with on(CPU):
        exploration = Exploration(problem, context.head.ensemble, env_steps // 2 if env_steps else MOST_STEPS)
        table, is_right = tabulate(exploration, context.settings.sweeps)
        if table is None and problem.acyclic and not env_steps:
            table = tabulate_in_layers(exploration, length)
            is_right = table is not None
    return None if table is None else table.to(context.device), is_right, exploration.steps_taken


def last_table(context: Context, length: int, states: int) -> tuple[Table | None, int]:
    """From a search that meets so many `states`, in episodes of about this `length`."""
    guide = partial(_log_z_sa, context)
    search = GuidedSearch(context.host_problem, context.head.ensemble, guide, length, context.settings.sweeps)
    with on(CPU):
        return search.table(states), search.steps_taken


def _log_z_sa(context: Context, state: Tensor) -> np.ndarray:
    """The network's own, of states on the host."""
    head = context.head
    with on(context.device):
        parts = state.to(context.device).split(CHUNK)
        outputs = torch.cat([head(part, torch.full((len(part),), head.ensemble.beta)) for part in parts])
        return (outputs[:, :1] + outputs[:, 1:]).cpu().numpy()
