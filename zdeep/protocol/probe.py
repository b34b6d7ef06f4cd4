"""What random play shows of a deterministic problem, before anything is trained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from zdeep.protocol.env import is_live
from zdeep.protocol.problem import Problem
from zdeep.protocol.sampling import draw

MOST_EPISODES, FEWEST_EPISODES = 128, 4
MAX_ENTRIES = 2**22  # of all the states, if episodes are about as long as a state is wide


@dataclass(frozen=True)
class Probe:
    state: Tensor  # [B, D], all live
    age: Tensor  # [B], the steps that led there
    length: int  # of the longest episode
    dead_ends: bool
    ordered: bool  # no episode can return to a state, or none did and all came to an end


def probe(problem: Problem) -> Probe:
    generator = torch.Generator().manual_seed(0)
    width = sum(leaf.width for leaf in problem.leaves)
    state = problem.start(min(MOST_EPISODES, max(FEWEST_EPISODES, MAX_ENTRIES // width**2)), generator)
    slots, layers, dead_ends, looped = torch.arange(len(state)), [], False, False
    seen: set[tuple[int, int]] = set()
    for _ in range(problem.max_steps * (10 if problem.acyclic else 1)):
        live = is_live(problem, state)
        dead_ends |= bool((~live & ~problem.terminal(state)).any())
        slots, state = slots[live], state[live]
        if not problem.acyclic:
            visits = set(zip(slots.tolist(), problem.keys(state).tolist(), strict=True))
            looped = not seen.isdisjoint(visits)
            seen |= visits
        if looped or not len(slots):
            break
        layers.append(state)
        state = problem.step(state, draw(problem.legal(state).float(), generator), generator)[0]
    age = torch.arange(len(layers)).repeat_interleave(torch.tensor([len(layer) for layer in layers]))
    ordered = problem.acyclic or not (looped or is_live(problem, state).any())
    return Probe(torch.cat(layers), age, len(layers), dead_ends, ordered)
