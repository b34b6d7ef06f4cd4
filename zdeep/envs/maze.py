"""A grid maze, generated or read from a file."""

import math
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from pydantic import Field, FiniteFloat
from torch import Generator, Tensor

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.core.limits import check_states
from zdeep.core.schema import Natural, Share, checked
from zdeep.envs.terrain import MOVES, Cell, carve, largest_component, open_moves, reaching
from zdeep.formats.maze import WALL, read_maze
from zdeep.protocol.env import Outcomes
from zdeep.protocol.problem import Problem

WAVES = 48


class Maze(Problem):
    """The observation is [row, col]. Actions are up, right, down, left, then the diagonals clockwise from up-right.

    A move pays minus its length, blocked or not. Cells that cannot reach a goal are left out, with a warning.

    Args:
        size: The side of a depth-first maze, at least 5.
        seed: Chooses that maze.
        loops: The share of its inner walls that are removed.
        file: A text maze or Moving AI map to use instead.
        moves: 8 adds the diagonals, which do not cut corners.
        slip: The probability that a uniformly drawn action replaces the chosen one.
        start: (row, col), from 0. By default the file's, or the first cell of the largest component.
        goal: Likewise, or the last cell. It has final reward 0.
        exits: Several goals in place of `goal`, each (row, col, final reward).
        starts: Where training episodes begin.
        terrain: [H, W], cells as in a `Grid`, to use in place of a depth-first maze.

    Raises:
        InputError: If the start or a goal is not a free cell, no goal can be reached, or `goal` comes with `exits`.
    """

    max_step_reward = -1.0
    may_trap = False

    @checked
    def __init__(
        self,
        size: Annotated[int, Field(ge=5)] = 21,
        seed: Natural = 0,
        loops: Share = 0.1,
        file: Path | None = None,
        moves: Literal[4, 8] = 4,
        slip: Share = 0.0,
        start: Cell | None = None,
        goal: Cell | None = None,
        exits: Annotated[list[tuple[int, int, FiniteFloat]], Field(min_length=1)] | None = None,
        starts: Literal["anywhere", "fixed"] = "anywhere",
        terrain: np.ndarray | Tensor | None = None,
    ) -> None:
        if goal and exits:
            raise InputError("give env.goal or env.exits, not both")
        if file is not None:
            grid = read_maze(file)
            if grid.start and not (goal or exits or grid.goal):
                raise InputError(f"{file} has a start but no goal: mark one with G, or give env.goal=[row,col]")
            terrain, start, goal = grid.terrain, start or grid.start, goal or grid.goal
        elif terrain is None:
            check_states(int(size**2 * (2 + loops) / 4), f"a maze of size {size}")
            terrain = carve(size, loops, seed)
        self.terrain, self.start_cell, self.exits = _place(np.asarray(terrain, dtype=np.uint8), start, goal, exits)
        self.slip, self.n_actions = slip, moves
        self.deterministic, self.starts_anywhere = slip == 0, starts == "anywhere"
        self.observation_space = spaces.MultiDiscrete(list(self.terrain.shape))
        self.n_states = int((self.terrain != WALL).sum())
        self.max_steps = min(4 * self.n_states + 100, 20_000)
        self._open = torch.from_numpy(open_moves(self.terrain, moves))
        self._moves = self.plane = torch.from_numpy(MOVES[:moves])
        self._pay = -self._moves.double().norm(dim=1)
        self._exit_keys = self.keys(torch.tensor([cell[:2] for cell in self.exits]))
        self._exit_rewards = torch.tensor([cell[2] for cell in self.exits], dtype=torch.float64)
        self._waves = _plane_waves(max(self.terrain.shape))

    def start(self, n: int, generator: Generator) -> Tensor:
        return torch.tensor(self.start_cell).repeat(n, 1)

    def step(self, state: Tensor, action: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        if self.slip:
            slips = torch.rand(len(action), generator=generator) < self.slip
            action = torch.where(slips, torch.randint(self.n_actions, action.shape, generator=generator), action)
        return state + self._moves[action] * self._open[state[:, 0], state[:, 1], action, None], self._pay[action]

    def terminal(self, state: Tensor) -> Tensor:
        return (self.keys(state)[:, None] == self._exit_keys).any(1)

    def final_reward(self, state: Tensor) -> Tensor:
        return ((self.keys(state)[:, None] == self._exit_keys) * self._exit_rewards).sum(1)

    def outcomes(self, state: Tensor) -> Outcomes:
        landed = state[:, None] + self._moves * self._open[state[:, 0], state[:, 1], :, None]
        if not self.slip:
            reward = self._pay[:, None].expand(state.shape[0], -1, -1)
            return Outcomes(landed[:, :, None], torch.ones_like(reward), reward)
        shape = (state.shape[0], self.n_actions, self.n_actions)
        prob = (1 - self.slip) * torch.eye(self.n_actions, dtype=torch.float64) + self.slip / self.n_actions
        return Outcomes(landed[:, None].expand(*shape, 2), prob.expand(shape), self._pay.expand(shape))

    def all_states(self) -> Tensor:
        return torch.as_tensor(np.argwhere(self.terrain != WALL))

    def features(self, state: Tensor) -> Tensor:
        phase = state.float() @ self._waves
        return torch.cat([phase.sin(), phase.cos()], dim=1)

    def refuse_invalid(self, state: Tensor) -> None:
        outside = self.terrain[tuple(state.numpy().T)] == WALL
        if outside.any():
            raise InputError(f"cell {state[outside][0].tolist()} is a wall, or cut off from the goal")

    def render(self, state: Tensor) -> np.ndarray:
        picture = np.array([(45, 45, 55), (240, 240, 235), (150, 190, 230)], dtype=np.uint8)[self.terrain]
        for row, col, _ in self.exits:
            picture[row, col] = (40, 170, 80)
        picture[tuple(state.tolist())] = (225, 70, 50)
        zoom = max(1, 400 // max(self.terrain.shape))
        return picture.repeat(zoom, axis=0).repeat(zoom, axis=1)

    def arguments(self) -> dict[str, Any]:
        return {
            "terrain": torch.from_numpy(self.terrain),
            "moves": self.n_actions,
            "slip": self.slip,
            "start": self.start_cell,
            "exits": self.exits,
            "starts": "anywhere" if self.starts_anywhere else "fixed",
        }


def _plane_waves(extent: int) -> Tensor:
    """Wave vectors [2, WAVES], from half a period across the map up to one period in two cells."""
    length = torch.logspace(math.log10(math.pi / extent), math.log10(math.pi), WAVES)
    angle = torch.arange(WAVES) * math.pi * (3 - math.sqrt(5))
    return length * torch.stack([angle.cos(), angle.sin()])


def _place(
    terrain: np.ndarray, start: Cell | None, goal: Cell | None, exits: list[tuple[int, int, float]] | None
) -> tuple[np.ndarray, Cell, list[tuple[int, int, float]]]:
    """Settle the start and the goals, and wall up the cells that cannot reach a goal."""
    if (terrain != WALL).sum() < 2:
        raise InputError("the maze needs at least two free cells, for a start and a goal")
    if not exits:
        row, col = goal or np.argwhere(largest_component(terrain))[-1].tolist()
        exits = [(row, col, 0.0)]
    goals = [(row, col) for row, col, _ in exits]
    if len(set(goals)) < len(goals):
        raise InputError("env.exits names a cell twice")
    for name, cell in [("goal", cell) for cell in goals] + ([("start", start)] if start else []):
        if not (0 <= cell[0] < terrain.shape[0] and 0 <= cell[1] < terrain.shape[1]):
            raise InputError(f"the {name} {list(cell)} is outside the maze, whose [rows, cols] are {[*terrain.shape]}")
        if terrain[cell] == WALL:
            raise InputError(f"the {name} {list(cell)} is in a wall; cells are [row, col], counted from 0")
    connected = reaching(terrain, goals)
    if start is None:
        first = np.argwhere(largest_component(np.where(connected, terrain, WALL)))[: len(goals) + 1].tolist()
        start = next(((row, col) for row, col in first if (row, col) not in goals), None)
        if start is None:
            raise InputError(f"no other cell can reach the goal {list(goals[0])}")
    if start in goals:
        raise InputError(f"the start {list(start)} is the goal")
    if not connected[start]:
        raise InputError(f"the goal {list(goals[0])} cannot be reached from the start {list(start)}")
    if cut_off := int((terrain != WALL).sum() - connected.sum()):
        warnings.warn(f"{cut_off} cell(s) are cut off from the goal and left out", ZDeepWarning, stacklevel=2)
    return np.where(connected, terrain, WALL).astype(np.uint8), (int(start[0]), int(start[1])), exits
