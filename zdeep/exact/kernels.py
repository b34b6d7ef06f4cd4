"""The solver's compiled loops.

The sweeps move a window of levels outward from the terminal states and sweep it at every position. That costs as much
as `window` plain Gauss-Seidel sweeps. But a plain sweep admits one more backward move per trajectory, so the number
needed grows with the depth of the problem; the window admits a few more at every level.
"""

import math

import numpy as np

from zdeep.core.compiled import compiled_lazily
from zdeep.core.segments import Bools, Floats, Ints


def unsigned(indices: Ints) -> Ints:
    """Numba checks every signed index for a minus sign; it need not check these."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


@compiled_lazily
def spread(
    into_ptr: Ints, into: Ints, owner: Ints, usable: Bools, use_up: bool, need: Ints, queue: Ints, depth: Ints, end: int
) -> int:
    """Walk backwards from `queue[:end]`. A state joins once `need` transitions of its usable choices lead to the queue.

    With `use_up` a choice counts once, and is then no longer usable. Returns the length of the queue.
    """
    head = 0
    while head < end:
        s = queue[head]
        head += 1
        for k in range(into_ptr[s], into_ptr[s + 1]):
            c = into[k]
            if usable[c]:
                usable[c] = not use_up
                source = owner[c]
                need[source] -= 1
                if need[source] == 0:
                    queue[end] = source
                    depth[source] = depth[s] + 1
                    end += 1
    return end


@compiled_lazily
def soft_sweep(
    level_ptr: Ints,
    window: int,
    state_ptr: Ints,
    choice_ptr: Ints,
    landing: Ints,
    prob: Floats,
    gain: Floats,
    gamma: float,
    log_z: Floats,
    policy: Floats,
    residual: Floats,
    update: bool,
) -> None:
    """The variational backup of every state past level 0: into `log_z` if `update`, else into `policy` and `residual`.

    It works on differences of log Z, so that the residual keeps its precision however large log Z is.
    """
    levels = len(level_ptr) - 1
    for front in range(1, levels + window - 1):
        for s in range(level_ptr[max(front - window + 1, 1)], level_ptr[min(front + 1, levels)]):
            own = log_z[s]
            top, total, staying = -math.inf, 0.0, 0.0
            for c in range(state_ptr[s], state_ptr[s + 1]):
                rise, stay = 0.0, 0.0
                for t in range(choice_ptr[c], choice_ptr[c + 1]):
                    rise += prob[t] * (log_z[landing[t]] - own)
                    stay += prob[t] * (landing[t] == s)
                x = gain[c] + gamma * rise
                if not update:
                    policy[c] = x
                if total == 0.0:
                    top, total, staying = x, 1.0, stay
                elif x > top:
                    shrink = math.exp(top - x)
                    top, total, staying = x, total * shrink + 1.0, staying * shrink + stay
                else:
                    weight = math.exp(x - top)
                    total += weight
                    staying += weight * stay
            change = top + math.log(total) - (1.0 - gamma) * own
            if update:  # a Newton step in this state's own value, which settles its self-loops
                log_z[s] = own + change / max(1.0 - gamma * staying / total, 1e-6)
            else:
                residual[s] = change
                for c in range(state_ptr[s], state_ptr[s + 1]):
                    policy[c] = math.exp(policy[c] - top) / total


@compiled_lazily
def linear_sweep(
    level_ptr: Ints, window: int, row_ptr: Ints, column: Ints, weight: Floats, scale: Floats, b: Floats, x: Floats
) -> None:
    """Relax x = b + W x, where `scale` is 1 / (1 - the diagonal of W)."""
    levels = len(level_ptr) - 1
    for front in range(levels + window - 1):
        for s in range(level_ptr[max(front - window + 1, 0)], level_ptr[min(front + 1, levels)]):
            total = b[s] - x[s]
            for t in range(row_ptr[s], row_ptr[s + 1]):
                total += weight[t] * x[column[t]]
            x[s] += total * scale[s]


@compiled_lazily
def improve(
    state_ptr: Ints,
    choice_ptr: Ints,
    landing: Ints,
    prob: Floats,
    reward: Floats,
    gamma: float,
    margin: float,
    value: Floats,
    chosen: Ints,
) -> None:
    """One hard-max sweep, which changes a choice only for one that is better by `margin`."""
    for s in range(len(value)):
        best, pick, kept = -np.inf, -1, -np.inf
        for c in range(state_ptr[s], state_ptr[s + 1]):
            x = reward[c]
            for t in range(choice_ptr[c], choice_ptr[c + 1]):
                x += gamma * prob[t] * value[landing[t]]
            if x > best:
                best, pick = x, c
            if c == chosen[s]:
                kept = x
        if pick >= 0:
            value[s] = kept
            if best - kept > margin:
                value[s], chosen[s] = best, pick
