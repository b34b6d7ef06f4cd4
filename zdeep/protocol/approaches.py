"""States from which random play came to an end, in a problem with loops. Shapes: E episodes, states of D entries."""

import torch
from torch import Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.probe import Probe, sizes_of
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

LONG = 256  # steps
SPANS = 14  # powers of 2. The last is the most steps that an episode takes
MOST_PLAYED, FEWEST_PLAYED, MOST_ENTRIES = 512, 32, 2**14  # episodes at once, and the entries of their states
ENOUGH, TOO_FEW = 8, 8  # ends for each episode that is played at once, and in all


def wanders(played: Probe) -> bool:
    """Whether random episodes are long only because they go round and round, so that their lengths vary widely."""
    return played.cut_off or played.length > max(LONG, 2 * played.mean_length)


def find_approaches(problem: Problem, most_steps: int) -> tuple[Tensor | None, int]:
    """[SPANS, E, D], or None if too few episodes ended; and the number of steps that this took.

    Row k has each episode's state from 2^k to 2^(k + 1) steps before its end, or its start if it was shorter.
    Episodes outlast `max_steps`, so they may outgrow the observation space. Those are dropped.
    """
    generator, width = torch.Generator().manual_seed(0), sum(leaf.width for leaf in problem.leaves)
    state = problem.start(min(MOST_PLAYED, max(FEWEST_PLAYED, MOST_ENTRIES // width)), generator)
    state = state[is_live(problem, state)]
    older, newer = state.repeat(SPANS, 1, 1), state.repeat(SPANS, 1, 1)
    found, steps, sizes = [older[:, :0]], 0, sizes_of(problem, state)
    for t in range(1, min(2 ** (SPANS - 1), most_steps // max(1, len(state))) + 1):
        state = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
        inside = torch.where(sizes > 0, (state >= 0) & (state < sizes), state.isfinite()).all(1)
        state = state.where(inside[:, None], newer[0])
        live, steps = inside & is_live(problem, state), steps + len(state)
        if not live.all():
            found.append(older[:, problem.terminal(state)])
            if sum(part.shape[1] for part in found) >= ENOUGH * len(state):
                break
            fresh = problem.start(int((~live).sum()), generator)
            fresh = fresh.where(is_live(problem, fresh)[:, None], older[-1, ~live])
            state = state.index_put((~live,), fresh)
            older[:, ~live] = newer[:, ~live] = fresh
        due = (t & -t).bit_length()  # the powers of 2 that divide t
        older[:due] = newer[:due]
        newer[:due] = state
    approaches = torch.cat(found, dim=1)
    return approaches if approaches.shape[1] >= TOO_FEW else None, steps
