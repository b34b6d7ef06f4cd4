"""What an evaluation hands over to be written, and the names that it gives to states and actions."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from zdeep.api.model import Model
from zdeep.envs.permutation import Permutation
from zdeep.record.solution import label, row_name


class Findings(NamedTuple):
    numbers: dict[str, Any]  # for evaluation.json
    lines: list[tuple[str, str]]
    files: dict[str, Callable[[Path], None]]  # how to write each
    last_lines: tuple[tuple[str, str], ...] = ()


def state_name(model: Model, row: Any) -> Any:
    mdp = model.problem.tabular()
    if mdp and mdp.state_labels is not None and model.shows_states:
        return label(mdp.state_labels, int(row[0]))
    return row_name(row) if len(row) <= 256 else ""


def action_names(model: Model, actions: list[Any]) -> list[Any]:
    """The names that the user gave them, and else the actions themselves."""
    if (mdp := model.problem.tabular()) and mdp.action_labels:
        return [mdp.action_labels[action] for action in actions]
    return list(map(model.problem.action_name, actions)) if isinstance(model.problem, Permutation) else actions


def as_cell(names: list[Any]) -> str:
    return json.dumps(names, ensure_ascii=False)
