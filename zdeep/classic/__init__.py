"""The tabular methods of four papers, each a Z equation in disguise. docs/classic.md is the manual."""

from zdeep.classic.diffusion import Diffusion, car_on_hill
from zdeep.classic.embedding import embed
from zdeep.classic.ground import ground_state, ground_state_policy
from zdeep.classic.inverse import inverse_control
from zdeep.classic.learners import Schedule, lmdp_z_learning, q_learning, z_learning
from zdeep.classic.lmdp import LMDP, backward_filter, compose
from zdeep.classic.lqg import LQGMixture
from zdeep.classic.path import path_gradient, path_programming
from zdeep.classic.planning import boltzmann_policy, power_iteration
from zdeep.classic.trajectories import most_likely_trajectory, path_integral, shortest_paths

__all__ = [
    "LMDP",
    "Diffusion",
    "LQGMixture",
    "Schedule",
    "backward_filter",
    "boltzmann_policy",
    "car_on_hill",
    "compose",
    "embed",
    "ground_state",
    "ground_state_policy",
    "inverse_control",
    "lmdp_z_learning",
    "most_likely_trajectory",
    "path_gradient",
    "path_integral",
    "path_programming",
    "power_iteration",
    "q_learning",
    "shortest_paths",
    "z_learning",
]
