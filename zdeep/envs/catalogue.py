"""The built-in problems by name. A new one is listed here, and gets a file of defaults in conf/env."""

from typing import Any

from zdeep.core.errors import InputError
from zdeep.envs.cube import Cube
from zdeep.envs.fleet import Fleet
from zdeep.envs.hanoi import Hanoi
from zdeep.envs.hypergrid import Hypergrid
from zdeep.envs.ising import Ising
from zdeep.envs.lattice import Lattice
from zdeep.envs.lost_sales import LostSales
from zdeep.envs.maze import Maze
from zdeep.envs.permutation import Permutation
from zdeep.envs.puzzle import Puzzle
from zdeep.envs.tree import Tree
from zdeep.gym.view import View
from zdeep.protocol.env import Env
from zdeep.protocol.problem import Problem

BUILT_IN: dict[str, type[Problem]] = {
    "maze": Maze,
    "tree": Tree,
    "lattice": Lattice,
    "hypergrid": Hypergrid,
    "ising": Ising,
    "puzzle": Puzzle,
    "hanoi": Hanoi,
    "permutation": Permutation,
    "cube": Cube,
    "lost_sales": LostSales,
    "fleet": Fleet,
}


class GymView(View):
    """A `zdeep.Env`, or a built-in problem given by its name and arguments, as a Gymnasium environment.

    Episodes begin where training's do. An illegal action stays in place and pays -1; see `info["action_mask"]`.

    Args:
        env: The environment, or a name such as "maze".
        render_mode: "rgb_array", or None.
        **arguments: Those of the named problem. One that is None keeps its default.

    Raises:
        InputError: If there is no problem of that name.
    """

    def __init__(self, env: Env | str, render_mode: str | None = None, **arguments: Any) -> None:
        if isinstance(env, str):
            if env not in BUILT_IN:  # a saved run can choose these arguments, so none may name code
                raise InputError(f"env={env!r} is none of {', '.join(BUILT_IN)}")
            env = BUILT_IN[env](**{key: value for key, value in arguments.items() if value is not None})
        super().__init__(env, render_mode)
