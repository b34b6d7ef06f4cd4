"""How a beam chooses among its steps. Any choice leaves its sum unbiased.

Shapes: N states, A actions, E steps in order of their state. The arrays are `backend`'s.
"""

import numpy as np
import torch

from zdeep.learn.beam_arrays import Array, Backend

UNIFORM_TRIES = 0.25  # beside the policy's chances, where not all actions are tried
WINDOW = 1.5  # nats
LASTING = 32  # steps that a line of descent lasts without it. In shorter episodes it would only misplace states


def some_actions(
    backend: Backend, legal: Array, policy: Array, most: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """[E] rows, actions, and the logs of their chances: up to `most` of a state's, mostly by its `policy` [N, A]."""
    xp, n = backend.xp, len(legal)
    parent, action = xp.where(legal)
    score = policy[parent, action] + UNIFORM_TRIES / legal.sum(1, dtype=xp.float64)[parent]
    room = xp.full((n,), most, dtype=xp.float64)
    chance = backend.keep_at_random(score, backend.grouped(parent, n), room, rng.random(n))
    (rows,) = xp.where(chance != 0)
    return parent[rows], action[rows], xp.log(chance[rows])


def shuffled_siblings(backend: Backend, parent: Array, rng: np.random.Generator) -> Array:
    """[E], an order of the steps that is random within each state.

    A beam draws its survivors with one random number. In a fixed order, like states would all take the same action.
    """
    (luck,) = backend.from_tensors(torch.as_tensor(rng.random(len(parent))))
    return backend.xp.argsort(parent + luck / 2)


def forgiven(backend: Backend, flow: Array, parent: Array, beam: Array, room: Array) -> Array:
    """[E], what selection takes off each step's log `flow`: its state's excess over an even share, up to `WINDOW`.

    So a state within the window has just one successor, as in the weight windows of particle transport. Were the flow
    evened out in every step, a line of descent would last some tens of steps, however good the guide, and a
    residual could be carried back no further.

    Args:
        backend: Of the arrays.
        flow: [E], the log weight of each step, plus a guess at what follows.
        parent: [E], each step's state.
        beam: [N], each state's beam.
        room: The states that each beam may keep.
    """
    of_states = backend.logsumexp_by(flow, parent, len(beam))
    even = backend.logsumexp_by(of_states, beam, len(room)) - backend.xp.log(room)
    return (of_states[parent] - even.clip(min=-1e300)[beam[parent]]).clip(-WINDOW, WINDOW)
