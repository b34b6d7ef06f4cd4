"""One reading of a Gymnasium environment for all ranks.

Each rank tries the environment out by itself, within a time limit, and so may see more of it than another does. Their
networks and recipes follow from what they saw, and must be the same.
"""

import dataclasses

from zdeep.gym.played import GymEnv
from zdeep.gym.tabled import GymTable
from zdeep.learn import ranks
from zdeep.protocol.problem import Problem


def agreed(problem: Problem) -> Problem:
    """A mask counts if any rank saw it, and a table if none found fault with it. Every rank must call this."""
    if ranks.count() == 1 or not isinstance(problem, GymEnv | GymTable):
        return problem
    env = problem.outside if isinstance(problem, GymTable) else problem
    env = dataclasses.replace(
        env,
        leaves=ranks.from_first(env.leaves),
        masked=ranks.any_of(env.masked),
        hides_mask=ranks.any_of(env.hides_mask),
        max_steps=max(ranks.gather(env.max_steps)),
    )
    all_have_tables = all(ranks.gather(isinstance(problem, GymTable)))
    if all_have_tables and isinstance(problem, GymTable):
        return GymTable(problem.mdp, env, always_seen=problem.always_seen)
    return env
