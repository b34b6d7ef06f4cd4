"""The geometry of a maze: carving one, the moves that it allows, and which cells connect."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from zdeep.formats.maze import FLOOR, WALL, WATER

Cell = tuple[int, int]
MOVES = np.array([(-1, 0), (0, 1), (1, 0), (0, -1), (-1, 1), (1, 1), (1, -1), (-1, -1)])


def carve(size: int, loops: float, seed: int) -> np.ndarray:
    """A depth-first maze, with the share `loops` of its inner walls removed."""
    rng = np.random.default_rng(seed)
    n = (size - 1) // 2
    name = rng.permutation(n * n).reshape(n, n)  # the search takes neighbours by name, so in a random order
    one = np.concatenate([name[:, :-1].ravel(), name[:-1].ravel()])
    other = np.concatenate([name[:, 1:].ravel(), name[1:].ravel()])
    graph = sparse.csr_array((np.ones(2 * len(one)), (np.append(one, other), np.append(other, one))))
    _, parent = csgraph.depth_first_order(graph, 0)
    door = (parent[one] == other) | (parent[other] == one)
    walls = np.flatnonzero(~door)
    door[rng.choice(walls, round(loops * len(walls)), replace=False)] = True
    terrain = np.full((size, size), WALL, dtype=np.uint8)
    rooms, between = slice(1, 2 * n, 2), slice(2, 2 * n - 1, 2)
    terrain[rooms, rooms] = FLOOR
    terrain[rooms, between] = np.where(door[: len(door) // 2], FLOOR, WALL).reshape(n, n - 1)
    terrain[between, rooms] = np.where(door[len(door) // 2 :], FLOOR, WALL).reshape(n - 1, n)
    return terrain


def open_moves(terrain: np.ndarray, moves: int) -> np.ndarray:
    """[H, W, moves]. Water is not entered from land, and a diagonal needs both cells beside it."""
    height, width = terrain.shape
    padded = np.pad(terrain, 1, constant_values=WALL)

    def enters(down: int, right: int) -> np.ndarray:
        there = padded[1 + down : 1 + down + height, 1 + right : 1 + right + width]
        return (there == FLOOR) | ((there == WATER) & (terrain == WATER))

    allowed = [enters(d, r) & enters(d, 0) & enters(0, r) & (terrain != WALL) for d, r in MOVES[:moves]]
    return np.stack(allowed, axis=-1)


def largest_component(terrain: np.ndarray) -> np.ndarray:
    """The mask of the largest connected piece of land, or of water if there is no land."""
    labels, _ = ndimage.label(terrain == (FLOOR if (terrain == FLOOR).any() else WATER))
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax()


def reaching(terrain: np.ndarray, goals: list[Cell]) -> np.ndarray:
    """The mask of cells with a way to a goal. Diagonals never cut corners, so they connect nothing new."""
    at_goal = np.zeros(terrain.shape, dtype=bool)
    at_goal[tuple(np.transpose(goals))] = True
    land, _ = ndimage.label(terrain == FLOOR)
    found = np.isin(land, land[at_goal & (land > 0)])
    if (terrain == WATER).any():
        water, _ = ndimage.label(terrain == WATER)
        found |= np.isin(water, water[(at_goal | ndimage.binary_dilation(found)) & (water > 0)])
    return found
