"""Refusing a run that cannot fit in memory, before any of it is taken. Each figure is the least that is needed."""

import psutil

from zdeep.config.schema import TrainConfig
from zdeep.core.errors import InputError
from zdeep.protocol.problem import Problem

BYTES_A_WEIGHT = 24  # float32: itself, its gradient, the optimiser's three buffers, and the best state so far
BYTES_A_UNIT = 8  # what the backward pass keeps of one hidden unit for one row
BYTES_A_STEP = 22  # its action, reward, beta, probability and flags
FULL_BATCHES = ("map", "walks")  # the other recipes' batches are no larger than a round


def check_memory(config: TrainConfig, problem: Problem) -> None:
    """Raise `InputError` if the network, a round or a batch of the resolved `config` outgrows this machine."""
    net, learn = config.net, config.learn
    steps = learn.envs * (1 if config.recipe == "general" else learn.unroll)  # its beams merge states
    needs = {f"a round of learn.envs={learn.envs} and learn.unroll={learn.unroll}": steps * _step_bytes(problem)}
    if config.recipe != "vectors":
        shape = f"net.width={net.width} and net.depth={net.depth}"
        weights = net.width * (net.width * (net.depth - 1) + problem.n_actions)
        needs[f"a network of {shape}"] = weights * BYTES_A_WEIGHT
        batch_bytes = _batch_rows(config, problem, steps) * net.width * net.depth * BYTES_A_UNIT
        needs[f"a batch of learn.batch={learn.batch}, with {shape},"] = batch_bytes
    what, needed = max(needs.items(), key=lambda need: need[1])
    if needed > (memory := psutil.virtual_memory().total):
        raise InputError(
            f"{what} needs at least {needed / 1e9:,.1f} GB of memory, and this machine has {memory / 1e9:,.1f}; "
            "make it smaller"
        )


def _step_bytes(problem: Problem) -> int:
    state = sum(leaf.width * (1 if leaf.bytes else 4) for leaf in problem.leaves)
    return 2 * state + 4 * problem.n_actions + BYTES_A_STEP


def _batch_rows(config: TrainConfig, problem: Problem, steps: int) -> int:
    if config.recipe in FULL_BATCHES:
        return config.learn.batch
    return 1 if problem.discrete else min(config.learn.batch, steps)  # visits to a discrete state may be merged
