"""The built-in problems."""

from zdeep.envs.catalogue import GymView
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

__all__ = [
    "Cube",
    "Fleet",
    "GymView",
    "Hanoi",
    "Hypergrid",
    "Ising",
    "Lattice",
    "LostSales",
    "Maze",
    "Permutation",
    "Puzzle",
    "Tree",
]
